"""What is computed: the function, its inputs' law and the cost of a wrong answer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from learned_comp._base._arrays import Array, generator, group, numbers
from learned_comp._base._errors import InputError, check_choice, check_count
from learned_comp.problem._functions import Function, resolve
from learned_comp.problem._quantiser import Readings
from learned_comp.problem._states import States, enumerate_states
from learned_comp.problem._statistics import Statistics, output_values, statistics

MAX_NODES, MAX_LEVELS, MAX_OUTPUTS = 10_000, 1024, 64
LOSSES = ("squared", "absolute", "zero_one")
UNSEEN = 0.02  # with readings: the share of training inputs drawn from the priors, so that unseen rows decode

FunctionSpec = str | Path | Callable[..., Any] | Function


class Task:
    """K nodes each hold one of q levels, and the receiver wants f of them.

    Args:
        function: A built-in name, a callable, "module:callable" or a CSV truth table; or a list, one per output.
        nodes: K.
        levels: A count (the values 0..q-1) or the values.
        prior: q weights, or K rows of them. Uniform if absent.
        loss: "squared", "absolute", "zero_one", or cost[true][decided] over f's distinct values in ascending order.
        outputs: Parallel results, one per spatial stream.
        weights: K factors that make `sum`, `mean` or `sum_of_squares` a weighted one.
        readings: Rows to train and score on, from `read_readings`. They set the levels' values and the prior.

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
    ) -> None:
        check_count("task.nodes", nodes, 1, MAX_NODES)
        check_count("task.outputs", outputs, 1, MAX_OUTPUTS)
        self._arguments: Any = (
            (function, nodes, levels, prior, loss, outputs),
            {"weights": weights, "readings": readings},
        )
        self.nodes, self.outputs, self.readings = int(nodes), int(outputs), readings
        self.levels = _levels(levels)
        if readings is not None:
            self.levels, prior = self._from_readings(readings, prior)
        self.prior = _prior(prior, self.nodes, len(self.levels))  # [1 or K, q]
        self.weights = None if weights is None else numbers("task.weights", weights)
        if self.weights is not None and self.weights.shape != (nodes,):
            raise InputError(f"task.weights has {self.weights.size} numbers, but task.nodes is {nodes}")
        self.loss = _loss(loss)
        specs: list[Any] = list(function) if isinstance(function, list | tuple) else [function]
        if len(specs) not in (1, outputs):
            raise InputError(f"task.function lists {len(specs)} functions, but task.outputs is {outputs}")
        self._states: dict[bool, States | None] = {}
        self._streams: tuple[Task, ...] = (self,)
        if outputs > 1:
            given = None if readings else self.prior
            each = [Task(f, nodes, self.levels, given, loss, weights=weights, readings=readings) for f in specs]
            self._streams = tuple(each * (outputs // len(each)))
            self._function: Function = each[0]._function
        else:
            self._function = resolve(specs[0], self.nodes, self.levels, self.weights)
            if self._function.on_indices is not None:
                self._check()

    @property
    def function(self) -> str | list[str]:
        """The function's name, or a name for each output where they differ."""
        names = [stream._function.name for stream in self._streams]
        return names[0] if len(set(names)) == 1 else names

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The names of the outputs 0, 1, ... of a class-valued function."""
        return self._function.classes

    def evaluate(self, indices: Any) -> Array:
        """f on level indices: [..., K] -> [...], or with several outputs [..., L, K] -> [..., L]."""
        indices = np.asarray(indices)
        if self.outputs > 1:
            return np.stack([s.evaluate(indices[..., i, :]) for i, s in enumerate(self._streams)], -1)
        if self._function.on_indices is None:
            raise InputError(f"loading a codebook never imports {self._function.name}; give the task that defines it")
        with np.errstate(over="ignore", invalid="ignore"):
            return self._function.on_indices(indices.reshape(-1, self.nodes)).reshape(indices.shape[:-1])

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies, and processes that Lightning spawns, build the task again."""
        return partial(Task, **self._arguments[1]), self._arguments[0]

    def __repr__(self) -> str:
        return f"Task({self.function!r}, nodes={self.nodes}, levels={len(self.levels)})"

    @property
    def _squared(self) -> bool:
        return isinstance(self.loss, str) and self.loss == "squared"

    @property
    def _identical(self) -> bool:
        """Whether the nodes are independent and follow one prior."""
        return self.readings is None and len(self.prior) == 1

    @cached_property
    def _statistics(self) -> Statistics:
        return statistics(self)

    @cached_property
    def _values(self) -> Array | None:
        """f's distinct values, ascending, or None where they cannot be listed."""
        return output_values(self)

    def _enumerated(self, shared: bool) -> States | None:
        """Every input that a shared or per-node codebook tells apart, or None where they are too many."""
        if shared not in self._states:
            self._states[shared] = enumerate_states(self, shared)
        return self._states[shared]

    def _sample(self, count: int, rng: np.random.Generator) -> Array:
        """Level indices [count, K] for training. With readings they come from the training rows."""
        uniform = rng.random((count, self.nodes))
        edges = np.cumsum(self.prior, -1)
        edges = (edges / edges[:, -1:])[:, :-1]
        if len(edges) == 1:
            drawn = np.searchsorted(edges[0], uniform, side="right")
        else:
            drawn = np.stack([np.searchsorted(e, u, side="right") for e, u in zip(edges, uniform.T, strict=True)], 1)
        if self.readings is None:
            return drawn
        rows = self.readings.quantiser.indices(self.readings.train[rng.integers(len(self.readings.train), size=count)])
        return np.where(rng.random((count, 1)) < UNSEEN, drawn, rows)

    def _cost(self, true: Array, decided: Array) -> Array:
        """L(true, decided), elementwise. A discrete loss reads a decision as the nearest output value."""
        if isinstance(self.loss, str) and self.loss != "zero_one":
            return np.square(true - decided) if self.loss == "squared" else np.abs(true - decided)
        true, decided = self._place(true), self._place(decided)
        return (true != decided).astype(np.float64) if isinstance(self.loss, str) else self.loss[true, decided]

    def _place(self, outputs: Array) -> Array:
        """The index of the nearest of `_values`."""
        assert self._values is not None
        return np.searchsorted((self._values[1:] + self._values[:-1]) / 2, outputs)

    def _from_readings(self, readings: Readings, prior: Any) -> tuple[Array, Array]:
        levels = readings.quantiser.levels
        if prior is not None:
            raise InputError("task.prior is fitted from the readings; give one or the other")
        if readings.train.shape[1] != self.nodes:
            raise InputError(f"the readings have {readings.train.shape[1]} columns, but task.nodes is {self.nodes}")
        if len(levels) != len(self.levels):
            raise InputError(f"the quantiser has {len(levels)} levels, but task.levels has {len(self.levels)}")
        columns = readings.quantiser.indices(readings.train).T
        return levels, np.stack([np.bincount(column, minlength=len(levels)) + 0.5 for column in columns])

    def _check(self) -> None:
        name = self._function.name
        probe = self.evaluate(self._sample(64, generator("probe")))
        if self._function.fold or len(group(probe)[0]) == 1:
            spread = self._statistics
            if not np.isfinite(spread).all() or spread.high - spread.low > 1e150:
                raise InputError(f"{name} of {self.nodes} such values overflows; rescale task.levels")
            if spread.variance <= 1e-300 or len(group(np.array([spread.low, spread.high]))[0]) == 1:
                raise InputError(f"{name} is constant on these levels and this prior, so there is nothing to compute")
        discrete = not isinstance(self.loss, str) or self.loss == "zero_one"
        if self.classes and not discrete:
            raise InputError(f"{name} returns classes, so task.loss must be zero_one or a cost matrix")
        if discrete and self._values is None:
            raise InputError(f"{name} takes too many distinct values for this task.loss; use squared or absolute")
        if self._values is not None and not isinstance(self.loss, str) and len(self.loss) != len(self._values):
            size = len(self.loss)
            raise InputError(f"task.loss is {size} x {size}, but {name} takes {len(self._values)} distinct values")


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
