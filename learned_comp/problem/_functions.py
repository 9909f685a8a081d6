"""The built-in functions, and `Function`, which whatever a user gives as `task.function` becomes."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from learned_comp._base import Array, InputError, brief, generator, import_object, unknown
from learned_comp.problem._crowd import Crowd, of_active
from learned_comp.readers import read_truth_table

MAX_TABLE = 2**20  # the most inputs that are ever listed one by one
IMPORT_PATH = re.compile(r"[\w.]+:[\w.]+")


class Builtin(NamedTuple):
    """A symmetric function of values [N, K] -> [N].

    Where it is the sum, product, max or min of term(levels, K) over the nodes, `reduction` says which. That form gives
    exact moments and error at any K.
    """

    apply: Callable[[Array], Array]
    reduction: str | None = None
    term: Callable[[Array, int], Array] = lambda levels, nodes: levels
    of_nobody: float = np.nan  # its value where no node takes part


def _majority(values: Array) -> Array:
    """The most common value; the lowest of them in a tie."""
    ordered = np.sort(values, -1)
    place = np.arange(values.shape[-1])
    begins = np.diff(ordered, axis=-1, prepend=np.nan) != 0
    run = place - np.maximum.accumulate(np.where(begins, place, 0), -1)
    return np.take_along_axis(ordered, run.argmax(-1)[..., None], -1)[..., 0]


def _by_node(values: Array) -> Array:
    """NumPy reduces over a short last axis ten times as fast where each node's values lie together."""
    return np.asfortranarray(values) if values.shape[-1] <= 32 else values


def count_at(level: float) -> Builtin:
    """One column of a histogram."""
    return Builtin(lambda s: 1.0 * (s == level).sum(-1), "sum", lambda s, k: 1.0 * (s == level), 0.0)


BUILTINS = {
    "sum": Builtin(lambda s: s.sum(-1), "sum", of_nobody=0.0),
    "mean": Builtin(lambda s: s.mean(-1), "sum", lambda s, k: s / k),
    "product": Builtin(lambda s: s.prod(-1), "product"),
    "max": Builtin(lambda s: _by_node(s).max(-1), "max"),
    "min": Builtin(lambda s: _by_node(s).min(-1), "min"),
    "median": Builtin(lambda s: np.median(s, -1)),
    "majority": Builtin(_majority),
    "variance": Builtin(lambda s: s.var(-1)),
    "range": Builtin(lambda s: np.ptp(s, -1)),
    "sum_of_squares": Builtin(lambda s: (s * s).sum(-1), "sum", lambda s, k: s * s, 0.0),
    "geometric_mean": Builtin(lambda s: (s ** (1 / s.shape[-1])).prod(-1), "product", lambda s, k: s ** (1 / k)),
    "count": Builtin(lambda s: np.ones_like(s).sum(-1), "sum", lambda s, k: np.ones_like(s), 0.0),
}
HISTOGRAM = "histogram"  # the one that has a column for each level
FUNCTION_NAMES = (*BUILTINS, HISTOGRAM)


@dataclass(frozen=True, eq=False)
class Function:
    """f, ready to evaluate on level indices [N, K] -> [N]."""

    name: str
    on_indices: Callable[[Array], Array] | None  # None: a stored codebook names code, which loading never imports
    on_values: Callable[[Array], Array] | None = None  # on unquantised readings, where f is defined there
    symmetric: bool = False  # proved, for every input
    seems_symmetric: bool = False  # no counter-example found; only chooses the default of `link.shared`
    reduction: str | None = None  # f is the sum, product, max or min over the nodes of `terms`
    terms: Array | None = None  # [1 or K, q]
    table: Array | None = None  # [q] * K, for a user's function small enough to list
    classes: tuple[str, ...] | None = None  # names of the outputs 0, 1, ... of a class-valued function
    of_size: "Callable[[int], Function] | None" = None  # in a changing crowd: the built-in f of exactly so many nodes


@dataclass(frozen=True)
class HistogramColumn:
    """Stands for the number of nodes at the level of this index."""

    index: int


def tabulable(nodes: int, levels: int) -> bool:
    return nodes <= 20 and levels**nodes <= MAX_TABLE


def all_inputs(nodes: int, levels: int) -> Array:
    """Level indices [q^K, K], the first node varying slowest."""
    return np.indices((levels,) * nodes, dtype=np.int16).reshape(nodes, -1).T


def resolve(spec: Any, nodes: int, levels: Array, weights: Array | None, crowd: Crowd | None = None) -> Function:
    if isinstance(spec, Function):
        return spec
    if isinstance(spec, HistogramColumn):
        return _builtin(HISTOGRAM, count_at(levels[spec.index]), levels, weights, crowd, nodes)
    if isinstance(spec, str) and (name := spec.strip().lower()) in BUILTINS:
        return _builtin(name, BUILTINS[name], levels, weights, crowd, nodes)
    if weights is not None:
        raise InputError(f"task.weights goes with sum, mean or sum_of_squares, not with {brief(spec)}")
    if callable(spec):
        name = f"{getattr(spec, '__module__', 'python')}:{getattr(spec, '__qualname__', type(spec).__name__)}"
        return _from_callable(name, spec, nodes, levels, crowd)
    if isinstance(spec, str) and IMPORT_PATH.fullmatch(spec):
        return _from_callable(spec, import_object(spec, "task.function"), nodes, levels, crowd)
    if isinstance(spec, Path) or (isinstance(spec, str) and Path(spec).suffix):
        if crowd is not None:
            raise InputError("a truth table is for a fixed number of nodes; beside task.active use module:callable")
        if not tabulable(nodes, len(levels)):
            rows = f"{len(levels)}^{nodes}"
            raise InputError(f"a truth table of {rows} rows is past the limit of {MAX_TABLE:,}; use module:callable")
        return from_table(Path(spec).name, *read_truth_table(spec, nodes, levels))
    raise unknown("task.function", spec, FUNCTION_NAMES)


def from_table(
    name: str, table: Array, classes: tuple[str, ...] | None = None, on_values: Callable[[Array], Array] | None = None
) -> Function:
    """A function listed in full. One swap and one rotation generate every permutation, so two checks prove symmetry."""
    moved = [table.swapaxes(0, 1), np.moveaxis(table, 0, -1)] if table.ndim > 1 else []
    slack = 1e-12 * np.median(np.abs(table))
    symmetric = all(np.allclose(table, other, rtol=1e-12, atol=slack) for other in moved)
    return Function(name, partial(_look_up, table), on_values, symmetric, symmetric, table=table, classes=classes)


def _look_up(table: Array, indices: Array) -> Array:
    return table[tuple(indices.T)]


def _builtin(
    name: str, builtin: Builtin, levels: Array, weights: Array | None, crowd: Crowd | None, nodes: int
) -> Function:
    if name == "geometric_mean" and levels.min() < 0:
        raise InputError(f"geometric_mean needs task.levels of at least 0, got {levels.min():g}")
    if crowd is not None:
        if not crowd.fewest and np.isnan(builtin.of_nobody):
            raise InputError(f"{name} of no nodes is not defined; let task.active begin at 1")
        on_indices = partial(of_active, builtin.apply, builtin.of_nobody, levels)
        return Function(
            name, on_indices, None, True, True, of_size=partial(_builtin, name, builtin, levels, None, None)
        )
    terms = builtin.term(levels, nodes)[None] if builtin.reduction else None
    if weights is None:
        on_values = None if name == HISTOGRAM else builtin.apply  # a reading has no level until it is quantised
        return Function(name, lambda s: builtin.apply(levels[s]), on_values, True, True, builtin.reduction, terms)
    if builtin.reduction != "sum" or terms is None or name in ("count", HISTOGRAM):
        raise InputError(f"task.weights goes with sum, mean or sum_of_squares, not with {name!r}")

    def weighted(values: Array) -> Array:
        return builtin.term(values, nodes) @ weights

    equal = bool(np.ptp(weights) == 0)
    terms = terms * weights[: 1 if equal else nodes, None]
    return Function(name, lambda s: weighted(levels[s]), weighted, equal, equal, "sum", terms)


def _from_callable(name: str, call: Callable[..., Any], nodes: int, levels: Array, crowd: Crowd | None) -> Function:
    nodes = nodes if crowd is None else crowd.most
    rng = generator("probe")
    probe = rng.integers(len(levels), size=(nodes + 255, nodes))
    raw = _batched(name, call, levels[probe])

    def on_values(values: Array) -> Array:
        out = raw(values)
        if out.dtype.kind not in "iufb" or out.shape != (len(values),):
            raise InputError(f"{name} must return one real number for an input, got {brief(out[0])}")
        if not np.isfinite(out).all():
            raise InputError(f"{name} returned NaN or infinity for {brief(values[~np.isfinite(out)][0].tolist())}")
        return out.astype(np.float64)

    if crowd is None and tabulable(nodes, len(levels)):
        inputs, shape = levels[all_inputs(nodes, len(levels))], (len(levels),) * nodes
        if raw(inputs[:1]).dtype.kind == "U":
            names, codes = np.unique(raw(inputs), return_inverse=True)
            return from_table(name, codes.reshape(shape).astype(np.float64), tuple(map(str, names)))
        return from_table(name, on_values(inputs).reshape(shape), None, on_values)
    seems = np.allclose(on_values(levels[probe]), on_values(levels[rng.permuted(probe, axis=1)]), rtol=1e-9)
    if crowd is None:
        return Function(name, lambda s: on_values(levels[s]), on_values, seems_symmetric=bool(seems))
    if not (seems and crowd.fewest):
        raise InputError(f"beside task.active, {name} must not depend on its values' order, and needs one at least")
    for size in crowd:
        on_values(levels[probe[:, :size]])  # it must take any number of them
    return Function(name, partial(of_active, on_values, np.nan, levels), seems_symmetric=True)


def _batched(name: str, call: Callable[..., Any], probe: Array) -> Callable[[Array], Array]:
    """`call` over rows. It may take the K values as one array or as K arguments; it gets a whole batch if, on the
    probe, that agrees with calling it row by row."""
    try:
        parameters = inspect.signature(call).parameters.values()
        spread = sum(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters) > 1
    except (TypeError, ValueError):
        spread = False

    def by_row(values: Array) -> Array:
        try:
            return np.array([call(*row) if spread else call(row) for row in values.copy()])
        except Exception as error:
            raise InputError(f"{name} failed: {type(error).__name__}: {error}") from error

    def at_once(values: Array) -> Array:
        return np.asarray(call(*values.T.copy()) if spread else call(values.copy()))

    try:
        whole = at_once(probe)
    except Exception:  # written for one row
        return by_row
    if whole.shape != (len(probe),) or whole.dtype.kind not in "iufb":
        return by_row
    try:
        rows = by_row(probe)
    except InputError:  # written for batches only
        return at_once
    return at_once if rows.shape == whole.shape and np.allclose(rows, whole, rtol=1e-12) else by_row
