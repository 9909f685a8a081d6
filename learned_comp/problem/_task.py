"""What is computed: the function, its inputs' law and the cost of a wrong answer."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from learned_comp._base import Array, InputError, check_choice, check_count, check_kind, numbers
from learned_comp.problem._crowd import Crowd
from learned_comp.problem._functions import HISTOGRAM, Function, HistogramColumn
from learned_comp.problem._quantiser import FittedQuantiser, Readings
from learned_comp.problem._target import Target

MAX_NODES, MAX_LEVELS, MAX_OUTPUTS = 10_000, 1024, 64
DRAWN_AT_ONCE = 2**24  # level indices; drawing them takes several times their own memory
MAX_RESULTS = 256  # that are read from one signal
LOSSES = ("squared", "absolute", "zero_one")

FunctionSpec = str | Path | Callable[..., Any] | Function


class Task:
    """K nodes each hold one of q levels, and the receiver wants f of them.

    Args:
        function: A built-in name, a callable, "module:callable" or a CSV truth table; or a list, one per output.
        nodes: K.
        levels: A count (the values 0..q-1) or the values.
        prior: q weights, or K rows of them. Uniform if absent.
        loss: "squared", "absolute", "zero_one", or `cost[true][decided]` over f's distinct values, ascending.
        outputs: Parallel results, one per spatial stream.
        weights: K factors that make `sum`, `mean` or `sum_of_squares` a weighted one.
        readings: Rows to train and score on, from `read_readings`. They set the levels' values and the prior.
        active: [fewest, most] nodes that take part, any count being equally likely. f is of those alone, and the
            receiver is not told. A silent node has the level index -1.
        also: Further functions of the same inputs, read from the same signal. Decisions gain a column for each.

    >>> Task("max", nodes=2, levels=[0, 5, 9]).evaluate([[0, 1], [2, 0]]).tolist()
    [5.0, 9.0]
    """

    def __init__(
        self,
        function: FunctionSpec | Sequence[FunctionSpec],
        nodes: int,
        levels: int | Sequence[float] | Array,
        prior: Sequence[Any] | Array | None = None,
        loss: str | Sequence[Any] | Array = "squared",
        outputs: int = 1,
        *,
        weights: Sequence[float] | Array | None = None,
        readings: Readings | None = None,
        active: Sequence[int] | None = None,
        also: FunctionSpec | Sequence[FunctionSpec] | None = None,
    ) -> None:
        check_count("task.nodes", nodes, 1, MAX_NODES)
        check_count("task.outputs", outputs, 1, MAX_OUTPUTS)
        if readings is not None:
            check_kind("readings", readings, Readings)
        self.nodes = int(nodes)
        self.outputs = int(outputs)
        self.readings = readings
        self.levels = _levels(levels)
        if readings is not None:
            self.levels, prior = self._from_readings(readings, prior)
        self.prior = _prior(prior, self.nodes, len(self.levels))  # [1 or K, q]
        self.weights = None if weights is None else numbers("task.weights", weights)
        if self.weights is not None and self.weights.shape != (nodes,):
            raise InputError(f"task.weights has {self.weights.size} numbers, but task.nodes is {nodes}")
        self.loss = _loss(loss)
        self.active = Crowd.of(active, self.nodes)
        self.specs = _listed(function), _listed([] if also is None else also)  # internal: the functions as given
        self._check_combination()
        self.resolve(None if readings is None else readings.quantiser.indices(readings.train))

    def resolve(self, rows: Array | None) -> None:
        """Internal: set `results`, one for each column of a decision, and `streams`, the first of each output."""
        main, further = self.specs
        columns = [column for spec in main + further for column in _columns(spec, len(self.levels))]
        if len(columns) > MAX_RESULTS:
            raise InputError(f"the task has {len(columns)} results, a histogram's columns included; {MAX_RESULTS} fit")
        each = [
            Target(f, self.nodes, self.levels, self.prior, self.loss, self.weights, rows, self.active) for f in columns
        ]
        self.results = tuple(each * (self.outputs // len(main)))
        self.streams = self.results[: self.outputs]

    @property
    def joint(self) -> bool:
        """Internal: whether several results are read from one signal."""
        return len(self.results) > self.outputs

    def results_of(self, output: int) -> tuple[Target, ...]:
        """Internal: all that is read from the signal of one output."""
        return self.results if self.joint else (self.streams[output],)

    def by_output(self) -> list[tuple[int, Target]]:
        """Internal: each result, with the output whose signal it is read from."""
        return [(output, each) for output in range(self.outputs) for each in self.results_of(output)]

    @property
    def functions(self) -> list[Function]:
        """Internal: that of each output, then the further ones. A histogram's first column stands for all."""
        firsts = [each for each in self.results if not (isinstance(each.spec, HistogramColumn) and each.spec.index)]
        return [each.function for each in firsts]

    @property
    def also(self) -> list[str]:
        """The names of the further functions."""
        return [function.name for function in self.functions[self.outputs :]]

    @property
    def function(self) -> str | list[str]:
        """The function's name, or a name for each output where they differ."""
        names = [target.function.name for target in self.streams]
        return names[0] if len(set(names)) == 1 else names

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The names of the outputs 0, 1, ... of a class-valued function."""
        return self.streams[0].function.classes

    def evaluate(self, indices: Any) -> Array:
        """f on level indices: [..., K] -> [...], or with several outputs [..., L, K] -> [..., L].

        With `also` or a histogram, [..., K] -> [..., columns].
        """
        indices = np.asarray(indices)
        if indices.dtype.kind not in "iub" or indices.shape[-1:] != (self.nodes,):
            raise InputError(f"expected whole level indices [..., {self.nodes}], got {indices.dtype} {indices.shape}")
        if self.outputs > 1:
            return np.stack([s.evaluate(indices[..., i, :]) for i, s in enumerate(self.streams)], -1)
        if self.joint:
            return np.stack([each.evaluate(indices) for each in self.results], -1)
        return self.streams[0].evaluate(indices)

    def __deepcopy__(self, memo: dict[int, Any]) -> Task:
        """A task never changes, so copies share it and what it has worked out."""
        return self

    def __repr__(self) -> str:
        further = f", active={list(self.active)}" if self.active else ""
        further += f", also={self.also}" if self.also else ""
        return f"Task({self.function!r}, nodes={self.nodes}, levels={len(self.levels)}{further})"

    def _check_combination(self) -> None:
        main, further = self.specs
        if len(main) not in (1, self.outputs):
            hint = "; task.also reads further functions from one signal" if self.outputs == 1 else ""
            raise InputError(f"task.function lists {len(main)} functions, but task.outputs is {self.outputs}{hint}")
        streams = {"task.outputs": self.outputs > 1}
        for key, is_set, others in (
            (
                "task.active",
                self.active is not None,
                streams | {"task.weights": self.weights is not None, "readings": self.readings is not None}
                | {"a task.prior for each node": len(self.prior) > 1},
            ),
            (
                "task.also" if further else HISTOGRAM,
                further or any(map(_is_histogram, main)),
                streams | {"a cost matrix": not isinstance(self.loss, str)},
            ),
        ):  # fmt: skip
            if is_set and any(others.values()):
                raise InputError(f"{key} cannot be combined with {next(name for name in others if others[name])}")

    def _from_readings(self, readings: Readings, prior: Any) -> tuple[Array, Array]:
        levels = readings.quantiser.levels
        if prior is not None:
            raise InputError("task.prior is fitted from the readings; give one or the other")
        if readings.train.shape[1] != self.nodes:
            mismatch = f"the readings have {readings.train.shape[1]} columns, but task.nodes is {self.nodes}."
            raise InputError(" ".join([mismatch, *readings.notes]))
        if len(levels) != len(self.levels):
            raise InputError(f"the quantiser has {len(levels)} levels, but task.levels has {len(self.levels)}")
        columns = readings.quantiser.indices(readings.train).T
        return levels, np.stack([np.bincount(column, minlength=len(levels)) + 0.5 for column in columns])


def _listed(specs: Any) -> list[Any]:
    return list(specs) if isinstance(specs, list | tuple) else [specs]


def _is_histogram(spec: Any) -> bool:
    return isinstance(spec, str) and spec.strip().lower() == HISTOGRAM


def _columns(spec: Any, levels: int) -> list[Any]:
    return [HistogramColumn(index) for index in range(levels)] if _is_histogram(spec) else [spec]


def _levels(levels: Any) -> Array:
    if not isinstance(levels, list | tuple | range | np.ndarray):
        check_count("task.levels", levels, 2, MAX_LEVELS)
        return np.arange(levels, dtype=np.float64)
    values = numbers("task.levels", levels)
    if values.ndim != 1 or not 2 <= len(values) <= MAX_LEVELS:
        raise InputError(f"task.levels must be a flat list of 2 to {MAX_LEVELS} values, got shape {values.shape}")
    if len(np.unique(values)) < len(values):
        raise InputError("task.levels lists a value twice")
    return values


def _prior(prior: Any, nodes: int, levels: int) -> Array:
    weights = np.ones((1, levels)) if prior is None else np.atleast_2d(numbers("task.prior", prior))
    if weights.shape[-1] != levels:
        raise InputError(f"task.prior has {weights.shape[-1]} weights, but task.levels has {levels} values")
    if weights.ndim > 2 or len(weights) not in (1, nodes):
        raise InputError(f"task.prior has {len(weights)} rows, but task.nodes is {nodes}")
    if weights.min() < 0 or weights.sum(-1).min() <= 0:
        raise InputError("task.prior needs weights of at least 0, and one above 0 for each node")
    total = weights.sum(-1, keepdims=True)
    weights = weights / np.where(np.abs(total - 1) < 1e-12, 1, total)  # a stored prior comes back bit for bit
    return weights[:1] if (weights == weights[0]).all() else weights


def _loss(loss: Any) -> str | Array:
    if isinstance(loss, str):
        check_choice("task.loss", loss, LOSSES)
        return loss
    cost = numbers("task.loss", loss)
    if cost.ndim != 2 or cost.shape[0] != cost.shape[1]:
        raise InputError(f"task.loss must be a name or a square cost matrix, got shape {cost.shape}")
    if cost.min() < 0 or cost.diagonal().any() or not cost.any():
        raise InputError("task.loss needs costs of at least 0, zeros on the diagonal, and one cost above 0")
    return cost


def with_law(task: Task, prior: Array, rows: Array | None = None) -> Task:
    """The same function and loss for inputs of another law: a prior, and rows of indices if the nodes are dependent."""
    other = copy.copy(task)
    other.prior = _prior(prior, task.nodes, len(task.levels))
    other.resolve(rows)
    return other


def with_quantiser(task: Task, quantiser: FittedQuantiser) -> Task:
    """The same function of the same readings, behind another quantiser that stays as it is."""
    assert task.readings is not None
    readings = replace(task.readings, quantiser=quantiser, learns=False)
    main, further = task.specs
    own: dict[str, Any] = {"weights": task.weights, "readings": readings, "also": further}
    return Task(main, task.nodes, quantiser.levels, None, task.loss, task.outputs, **own)


def draw_inputs(task: Task, count: int, rng: np.random.Generator) -> Array:
    """Level indices [count, L, K]."""
    inputs = np.empty((count * task.outputs, task.nodes), np.int64)
    rows = max(1, DRAWN_AT_ONCE // task.nodes)
    for piece in (inputs[start : start + rows] for start in range(0, len(inputs), rows)):
        piece[:] = task.streams[0].sample(len(piece), rng)
    return inputs.reshape(count, task.outputs, task.nodes)
