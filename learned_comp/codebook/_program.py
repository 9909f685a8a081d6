"""A decoder as a straight-line program, so that one stored form runs in NumPy and exports to any language.

Every register is a real matrix with a row per result. Register 0 is the receiver's input, register 1 the operating
point (SNR in dB, or photons) as one column, and step i writes register i + 2. The last register is the decision.
Elementwise steps broadcast a one-column register across columns and a constant across rows.
"""

import math
import os
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from learned_comp._base import Array, InputError, brief
from learned_comp.codebook._tree_search import SURVIVORS, tree_search

UNARY: dict[str, Callable[..., Array]] = {
    "exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs, "floor": np.floor,
}  # fmt: skip
BINARY: dict[str, Callable[..., Array]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide,
    "maximum": np.maximum, "minimum": np.minimum,
}  # fmt: skip
NEGLIGIBLE = -30.0  # the logarithm of a softmax weight that may be left out: 1e-13 of the largest
TINY = {"float64": -300.0, "float32": -60.0}  # smaller ones are raised to this, as denormals are very slow
PIECE_BYTES = 2**20  # of the widest register
NARROW = 16  # columns, up to which NumPy reduces a row slowly
SPARSE = 0.12  # the share of the weights below which it pays to pick them out
SAMPLED = 16  # that share is judged by one row in so many


class Step(NamedTuple):
    """One operation on earlier registers. Beside `UNARY` and `BINARY`:

    const    `data` [n] as one row
    matmul   x @ `data` [n, m]
    columns  x[:, `data`]
    take     `data`[x] for whole numbers x, which are clipped to the table
    concat   the inputs side by side
    softmax  along a row
    inverse  of each row, as a square matrix
    product  of two registers, each row as a matrix. The first one has `data`[0] rows
    tree     `tree_search` with the alphabets `data`
    argmax   along a row, as one column; the first of equals
    """

    op: str
    inputs: tuple[int, ...] = ()
    data: Any = None


@dataclass(frozen=True, eq=False)
class Program:
    width: int  # columns of register 0
    steps: tuple[Step, ...]
    smooth: bool = False  # continuous in its input, so quadrature gives its error exactly
    precision: str = "float64"  # in which NumPy runs it

    @cached_property
    def widths(self) -> list[int]:
        """The columns of every register. Checks the steps on the way, for they may come from a file."""
        widths = [self.width, 1]
        for number, step in enumerate(self.steps):
            known = all(isinstance(i, int) and 0 <= i < len(widths) for i in step.inputs)
            width = _width(step, [widths[i] for i in step.inputs]) if known else None
            if not width or width > 2**20:
                raise InputError(f"decoder step {number} ({brief(step.op)}) does not fit its inputs")
            widths.append(width)
        return widths

    @property
    def work(self) -> int:
        """About the operations for one result."""
        searched = sum(len(step.data) for step in self.steps if step.op == "tree")
        sources = [{0}, {1}]  # of each register: the features, the point, both, or neither
        for step in self.steps:
            sources.append(set[int]().union(*(sources[i] for i in step.inputs)))
        once = sum(width for width, own in zip(self.widths[2:], sources[2:], strict=True) if own == {1})
        return sum(self.widths) - once + 10 * SURVIVORS * searched

    @property
    def reads_point(self) -> bool:
        return any(1 in step.inputs for step in self.steps)

    def __call__(self, features: Array, point: float = 0.0) -> Array:
        """Decisions [N, outputs] for features [N, width], in cache-sized pieces."""
        out = np.empty((len(features), self.widths[-1]))
        inverts = any(step.op == "inverse" for step in self.steps)  # among thousands of steps on narrow registers
        steps = self._merged
        widest = max(self.width, *(width for step, width in zip(steps, self.widths[2:], strict=True) if step))
        piece = _rows_in_cache(widest, self.precision) * (3 if inverts else 1)
        last_read = {i: number for number, step in enumerate(steps) if step for i in step.inputs}

        def decide(start: int) -> None:
            x = np.asarray(features[start : start + piece], dtype=self.precision)
            registers: list[Any] = [x, np.full((1, 1), float(point), self.precision)]
            for number, step in enumerate(steps):
                registers.append(step and _run(step, [registers[i] for i in step.inputs], len(x), self.precision))
                for i in step.inputs if step else ():
                    if last_read[i] == number:
                        registers[i] = None
            out[start : start + piece] = registers[-1]

        starts = range(0, len(features), piece)
        if len(starts) > 1 and inverts:  # which LAPACK does on one thread
            with ThreadPoolExecutor(os.cpu_count()) as threads:
                list(threads.map(decide, starts))
        else:
            list(map(decide, starts))
        return out

    def in_single_precision(self) -> "Program":
        """The same program in float32, as the exports run it. A wide decoder is then about twice as quick."""
        steps = (
            step if step.data is None or step.op == "columns" else Step(step.op, step.inputs, step.data.astype("f4"))
            for step in self.steps
        )
        return replace(self, steps=tuple(steps), precision="float32")

    @cached_property
    def _merged(self) -> list[Step | None]:
        """The steps as NumPy runs them. Wide decoders spend their time in softmax(x @ A + b) @ V, which is much faster
        as one step, `posterior`. So are its halves, `affine` and `average`. A step that another took in is None."""
        steps: list[Any] = list(self.steps)
        readers = Counter(i for step in self.steps for i in step.inputs)

        def sources(step: Step) -> list[Any]:
            return [steps[i - 2] if i >= 2 and readers[i] == 1 else None for i in step.inputs]

        for number, step in enumerate(self.steps):
            while True:
                earlier = sources(step)
                kinds = (step.op, *(source and source.op for source in earlier))
                if kinds == ("matmul", "softmax"):
                    merged = Step("average", earlier[0].inputs, step.data)
                elif kinds == ("add", "matmul", "const") and earlier[0].data.shape[1] == len(earlier[1].data):
                    merged = Step("affine", earlier[0].inputs, np.vstack([earlier[0].data, earlier[1].data]))
                elif kinds == ("average", "affine"):
                    merged = Step("posterior", earlier[0].inputs, (earlier[0].data, step.data))
                else:
                    break
                for i in step.inputs:
                    steps[i - 2] = None
                steps[number] = step = merged
        return steps

    def to_document(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The steps as JSON, and their arrays by name."""
        steps = [[step.op, list(step.inputs)] for step in self.steps]
        arrays = {f"decoder.{i}": step.data for i, step in enumerate(self.steps) if step.data is not None}
        return {"width": self.width, "smooth": self.smooth, "steps": steps}, arrays

    @classmethod
    def from_document(cls, document: dict[str, Any], arrays: dict[str, Array]) -> "Program":
        listed = enumerate(document["steps"])
        steps = tuple(Step(op, tuple(inputs), arrays.get(f"decoder.{i}")) for i, (op, inputs) in listed)
        program = cls(int(document["width"]), steps, bool(document["smooth"]))
        if len(program.widths) < 3:
            raise InputError("the decoder has no steps")
        return program


def _width(step: Step, widths: list[int]) -> int | None:
    op, data = step.op, step.data
    if op in BINARY:
        return max(widths) if len(widths) == 2 and (widths[0] == widths[1] or 1 in widths) else None
    if op == "concat":
        return sum(widths)
    if op == "inverse" and widths and math.isqrt(widths[0]) ** 2 != widths[0]:
        return None
    if op in UNARY or op in ("softmax", "inverse", "argmax"):
        return (1 if op == "argmax" else widths[0]) if len(widths) == 1 else None
    if data is None or not data.size or not np.isfinite(data).all() or data.ndim != 1 + (op in ("matmul", "tree")):
        return None
    if op == "product":
        rows = max(int(data[0]), 1)
        inner = max(widths[0] // rows, 1) if len(widths) == 2 else 0
        fits = inner and data[0] * inner == widths[0] and widths[1] % inner == 0
        return rows * widths[1] // inner if fits else None
    if op == "const" or len(widths) != 1:
        return len(data) if op == "const" and not widths else None
    if op == "matmul":
        return data.shape[1] if len(data) == widths[0] else None
    if op == "tree":
        uses = max(data.shape[1] // 2, 1)
        streams = max(math.isqrt(widths[0] // uses) - 1, 1)
        fits = (uses * (streams + 1) ** 2, 2 * uses + 1, 0) == (widths[0], data.shape[1], len(data) % streams)
        return len(data) if fits else None
    if op == "columns":
        return len(data) if data.dtype.kind == "i" and data.min() >= 0 and data.max() < widths[0] else None
    return widths[0] if op == "take" else None


def _run(step: Step, inputs: list[Array], rows: int, precision: str) -> Array:
    op, data = step.op, step.data
    if op == "const":
        return data[None].astype(precision)
    if op in UNARY or op in BINARY:
        out = (UNARY.get(op) or BINARY[op])(*inputs)
        # A guard against outliers is mostly zero in all rows. What follows from it is then worked out for one.
        return out[:1] if op == "maximum" and out.shape[1] == 1 and not out.any() else out
    if op == "concat":
        return np.concatenate([x if len(x) == rows else x.repeat(rows, 0) for x in inputs], 1)
    if op == "product":
        first = inputs[0].reshape(len(inputs[0]), int(data[0]), -1)
        out = first @ inputs[1].reshape(len(inputs[1]), first.shape[2], -1)
        return out.reshape(len(out), -1)
    (x,) = inputs
    if op == "matmul":
        return x @ data
    if op == "columns":
        return x.take(data, 1)
    if op == "tree":
        return tree_search(x, data)
    if op == "inverse":
        return np.linalg.inv(x.reshape(len(x), math.isqrt(x.shape[1]), -1)).reshape(x.shape)
    # A hard decision must not turn NaN into a value, which might pass for right.
    if op == "take":
        return np.where(np.isnan(x), np.nan, data[np.fmax(x, 0).clip(max=len(data) - 1).astype(np.intp)].astype(float))
    if op == "argmax":
        places = x.argmax(1)[:, None]
        return np.where(np.isnan(np.take_along_axis(x, places, 1)), np.nan, places)
    if op == "affine":
        return _with_ones(x) @ data
    if op == "posterior":
        (matrix, values), x = data, _with_ones(x)
        size = _rows_in_cache(len(values), precision)
        return np.concatenate([_average(x[start : start + size] @ matrix, values) for start in range(0, len(x), size)])
    if op == "average":
        return _average(x, data)
    weights = _weights(x, x.max(1))
    return weights / weights.sum(1, keepdims=True)


def _rows_in_cache(width: int, precision: str) -> int:
    return max(16, PIECE_BYTES // np.dtype(precision).itemsize // width)


def _with_ones(x: Array) -> Array:
    return np.concatenate([x, np.ones((len(x), 1), x.dtype)], 1)


def _weights(logits: Array, top: Array) -> Array:
    shifted = logits - top[:, None]
    return np.exp(shifted.clip(TINY[shifted.dtype.name], 0, out=shifted), out=shifted)


def _average(logits: Array, values: Array) -> Array:
    """softmax(logits) @ values. At a useful SNR only a few weights of a row count."""
    is_narrow = logits.shape[1] <= NARROW
    top = (np.asfortranarray(logits) if is_narrow else logits).max(1)
    least = (top + NEGLIGIBLE)[:, None]
    counting = logits[::SAMPLED] >= least[::SAMPLED]
    is_dense = np.count_nonzero(counting) * values.shape[1] > SPARSE * counting.size
    if is_narrow or is_dense or not np.isfinite(top).all():
        weights = _weights(logits, top)
        return weights @ values / (weights @ np.ones((len(values), 1), weights.dtype))
    places = np.flatnonzero(logits >= least)
    rows = places // logits.shape[1]
    weights = np.exp(logits.ravel()[places] - top[rows])
    starts = np.searchsorted(rows, np.arange(len(logits)))
    totals = np.add.reduceat(weights[:, None] * values[places - rows * logits.shape[1]], starts)
    return totals / np.add.reduceat(weights, starts)[:, None]
