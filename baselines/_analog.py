"""Analog over-the-air computation: φ(s) as an amplitude, and ψ of the received sum."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from learned_comp._base import Array, checked
from learned_comp.baselines._design import Design, Problem, assemble
from learned_comp.channels import Channel
from learned_comp.codebook import Codebook, Traced, trace
from learned_comp.problem import Link, Task
from learned_comp.search import main_effects

Compander = tuple[str, Array, Callable[[Traced], Traced]]  # name, φ [T, q], ψ


@checked
def analog(task: Task, channel: Channel | None = None, link: Link | None = None, *, seed: int = 0) -> Codebook:
    """The identity for sums, a logarithm for products, an exponential for max and min, each tuned to the channel.

    Any other function sends its best additive fit. Several uses repeat the amplitude.
    """
    return assemble("analog", _build, task, channel, link, seed)


def _build(problem: Problem) -> Design:
    companders = list(_companders(problem))
    if problem.law.intensity:  # counts are cleanest in the dark, so it matters which end of φ is sent as zero
        companders += [(name, -phi, _negated(psi)) for name, phi, psi in companders]
    return min((_design(problem, *compander) for compander in companders), key=problem.error)


def _negated(psi: Callable[[Traced], Traced]) -> Callable[[Traced], Traced]:
    return lambda total: psi(0 - total)


def _companders(problem: Problem) -> Iterator[Compander]:
    task = problem.task
    reduction, terms = task.function.reduction, task.function.terms
    if reduction == "sum" and terms is not None and len(terms) <= problem.tables:
        yield "identity", terms, lambda total: total
        return
    if reduction in ("max", "min"):
        unit = (task.levels - task.levels.min()) / np.ptp(task.levels)
        for rate in np.geomspace(min(8 * len(unit), 300), 1, 14):  # where errors are too rare to see, the steepest wins
            phi = np.exp(rate * (unit - 1 if reduction == "max" else -unit))[None]
            for floor in (0.3, 0.03, 0.003, 0.0):
                lowest = task.nodes * phi.min() + floor
                yield f"exponential {rate:.3g}", phi, lambda total, lowest=lowest: total.clamp(min=lowest).log()  # type: ignore[misc]
    if reduction == "product" and terms is not None and terms.min() >= 0:
        smallest = terms[terms > 0].min()
        for floor in smallest * np.geomspace(1e-4, 4, 14):
            phi = np.log(terms.clip(floor) / terms.max())
            yield f"logarithm from {floor:.3g}", phi, lambda total: total.clamp(-600, 0).exp()
    yield "additive fit", main_effects(task, problem.tables), lambda total: total


def _design(problem: Problem, name: str, phi: Array, psi: Callable[[Traced], Traced]) -> Design:
    uses, spread = problem.link.uses, problem.task.statistics
    symbols, factor, offset = problem.place(np.repeat(phi[..., None], uses, -1).astype(np.complex128))

    def expand(y: Traced, point: Any = None) -> Traced:
        return psi((problem.average(y, uses)[:, 0:1] - offset[0]) / factor)

    slope, intercept = 1.0, 0.0
    if name != "identity":  # a straight line through the trial, with the noise's outliers cut at the noiseless range
        y = problem.receive(symbols)
        expanded = trace(expand, y.shape[1])(y)[:, 0]
        expanded = expanded.clip(*np.quantile(expanded, [0.01, 0.99])) if problem.law.heavy else expanded
        centred = expanded - expanded.mean()
        slope = centred @ (problem.values - problem.values.mean()) / (centred @ centred + 1e-300)
        intercept = problem.values.mean() - slope * expanded.mean()
    return Design(
        symbols, lambda y: (expand(y) * slope + intercept).clamp(spread.low, spread.high), True, {"compander": name}
    )
