"""Baselines that recover every input and then compute f: on separate resources, or separated by the antennas."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from learned_comp._base import Array, NotApplicable, checked, from_axes
from learned_comp.baselines._design import Design, Problem, assemble, check_uses
from learned_comp.baselines.parts import _lattice
from learned_comp.channels import Channel, for_separating
from learned_comp.codebook import Codebook, Traced, nearest, take
from learned_comp.problem import Link, Stream, Task, all_inputs, tabulable

CENTRES = (0.0, 0.0), (0.2, 0.0), (0.5, 0.0), (0.5, 0.29)  # of a hexagonal packing: on a point, an edge or a hole
MAX_USES = 256
_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "sum": operator.add, "product": operator.mul, "max": Traced.maximum, "min": Traced.minimum,
}  # fmt: skip


@checked
def orthogonal(task: Task, channel: Channel | None = None, link: Link | None = None, *, seed: int = 0) -> Codebook:
    """Each node has its own uses: K times as many in all, at the same energy per node. The better of QAM and PAM."""
    uses = task.nodes * (link or Link()).uses
    if uses > MAX_USES:
        raise NotApplicable(f"it would take {uses} channel uses per result; the limit is {MAX_USES}")
    if channel is not None and channel.fading is not None and channel.fading.mode.separates:
        raise NotApplicable(f"with csi: {channel.fading.csi}, `separate` does it in one use")

    def build(problem: Problem) -> Design:
        fading = None if channel is None else channel.fading
        if channel is not None and fading is not None and fading.mode.informs_receiver:
            # Alone on the air, a node meets no interference and has the whole array's gain.
            problem.law = problem.law.at(min(channel.point + 10 * np.log10(fading.rx_antennas), 120))
        return _best(problem, ("pam",) if problem.law.intensity else ("qam", "pam"))

    return assemble("orthogonal", build, task, channel, link, seed, apart=True)


@checked
def separate(task: Task, channel: Channel, link: Link | None = None, *, seed: int = 0) -> Codebook:
    """All nodes send QAM, PAM or a hexagonal packing at once, and Sionna's LMMSE equaliser pulls them apart.

    It needs `csi: receiver` or `full`, or pilots. Each node then gets its own, which are counted in the uses.
    """
    channel = for_separating(channel)
    if channel.fading is None or not channel.fading.mode.separates:
        raise NotApplicable("separating the nodes needs fading with csi: pilots, receiver or full")
    check_uses(channel, task, (link or Link()).uses)

    def build(problem: Problem) -> Design:
        problem.law = problem.law.shifted(10 * np.log10(task.nodes))  # one node's noise, not the sum's
        best = _best(problem, ("hexagonal", "qam", "pam"))
        return replace(best, symbols=best.symbols[:1, :, : problem.link.uses])

    return assemble("separate", build, task, channel, link, seed, apart=True)


def _best(problem: Problem, grids: tuple[str, ...]) -> Design:
    """The first of the grids with the least error."""
    compute = _computer(problem.task)
    return min((_design(problem, grid, compute) for grid in grids), key=problem.error)


def _computer(task: Stream) -> Callable[[list[Traced]], Traced]:
    """f from each node's level index."""
    reduction, terms, q = task.function.reduction, task.function.terms, len(task.levels)
    if reduction is not None and terms is not None:
        return lambda found: functools.reduce(
            _REDUCTIONS[reduction], (take(terms[k % len(terms)], i) for k, i in enumerate(found))
        )
    if not tabulable(task.nodes, q):
        raise NotApplicable(f"its decoder would list {q}^{task.nodes} inputs")
    table = task.evaluate(all_inputs(task.nodes, q))
    return lambda found: take(table, functools.reduce(lambda index, digit: index * q + digit, found))


def _alphabet(grid: str, q: int) -> Array:
    """Points [q, 2] in rows that run back and forth, so that neighbouring levels stay neighbours."""
    if grid == "hexagonal":
        side = np.arange(-math.isqrt(q) - 1, math.isqrt(q) + 2)
        lattice = np.stack(np.meshgrid(side, side), -1).reshape(-1, 2) @ _lattice.BASES[grid]
        discs = (lattice[np.argsort(np.hypot(*(lattice - centre).T), kind="stable")[:q]] for centre in CENTRES)
        points = min(discs, key=lambda disc: disc.var(0).sum())
    else:
        ranks = np.arange(q)
        points = _lattice.coordinates(ranks, grid, (1, _lattice.square_side(ranks))).astype(np.float64)
    rows = np.unique(points[:, 1], return_inverse=True)[1]
    if grid == "qam":  # a last, short row starts where the one before it ended
        return np.column_stack([np.where(rows % 2, points[:, 0].max() - points[:, 0], points[:, 0]), points[:, 1]])
    return points[np.lexsort((points[:, 0] * (-1) ** rows, rows))]


def _design(problem: Problem, grid: str, compute: Callable[[list[Traced]], Traced]) -> Design:
    task, uses, axes = problem.task, problem.link.uses, 1 if problem.law.intensity else 2
    points = _alphabet(grid, len(task.levels))[None, np.argsort(np.argsort(task.levels))]
    own: Array = problem.place(from_axes(points))[0][0]  # [q, 1]
    symbols = np.repeat(np.eye(task.nodes), uses, 1)[:, None] * own

    def decode(y: Traced) -> Traced:
        slots = (problem.average(y[:, k * uses * axes : (k + 1) * uses * axes], uses) for k in range(task.nodes))
        return compute([nearest(slot, np.column_stack([own.real, own.imag])[:, :axes]) for slot in slots])

    return Design(symbols, decode, info={"grid": grid})
