"""The built-in noise laws as the compiled kernels take them. Other laws, and other devices, use plain torch."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array
from learned_comp.channels import (
    TABLE_STEP,
    AdditiveLaw,
    LaplaceVariate,
    Law,
    Normal,
    PoissonLaw,
    StudentVariate,
    distance_table,
)
from learned_comp.problem import Target
from learned_comp.risk import _kernels

FINE = 1.5  # nodes per noise scale from which a window covers the law's tail, and not only its core
GAUSSIAN_REACH = 5.5, 7.0  # in noise scales, coarse and fine: enough for risks of 1e-6 and 1e-10
LAPLACE_REACH = 9.0, 16.0
HEADROOM = 1.2  # by which the worst pairs' ratios are expected to grow at most, from one table to the next
DENSE_BLOCK = 2**16  # logits at a time, which stay in the cache


class Coded(NamedTuple):
    """A law's number in `_kernels`, and its two parameters."""

    law: int
    scale: float
    shape: float = 0.0


def coded(law: Law) -> Coded | None:
    if isinstance(law, PoissonLaw):
        return Coded(_kernels.POISSON, float(law.photons), float(law.rate(0.0)))
    assert isinstance(law, AdditiveLaw)
    if isinstance(law.variate, StudentVariate):
        return Coded(_kernels.STUDENT, law.scale, float(law.variate.dof))
    number = {Normal: _kernels.GAUSSIAN, LaplaceVariate: _kernels.LAPLACE}.get(type(law.variate))
    return None if number is None else Coded(number, law.scale)


def windows_on(law: Coded, points: Array, axes: Sequence[tuple[Array, Array]], resolution: float) -> list[Any]:
    """The kernels' `windows` for rows and for columns. A single axis is the columns of one row."""
    fine = resolution >= FINE
    reach = (LAPLACE_REACH if law.law == _kernels.LAPLACE else GAUSSIAN_REACH)[fine]
    found = [_windows(law, x.copy(), *axis, reach) for x, axis in zip(points.T, axes, strict=True)]
    single = np.zeros(len(points), np.int64), np.ones((len(points), 1)), np.zeros((len(points), 1))
    return found if len(found) == 2 else [single, *found]


def _windows(law: Coded, x: Array, nodes: Array, log_weights: Array, reach: float) -> tuple[Array, Array, Array]:
    """The first node of each point's window, its likelihoods and their derivatives."""
    if law.law == _kernels.STUDENT:
        first, width, log_weights = np.zeros(len(x), np.int64), len(nodes), np.exp(log_weights)
    elif law.law == _kernels.POISSON:
        rates = x.clip(0) * law.scale + law.shape
        first = np.searchsorted(nodes, rates - reach * np.sqrt(rates))
        width = int((np.searchsorted(nodes, rates + reach * (np.sqrt(rates) + 2)) - first).max())
    else:
        step = nodes[1] - nodes[0]
        width = min(len(nodes), 4 * math.ceil(reach * law.scale / step / 2))  # a whole number of vector lengths
        first = ((x - nodes[0]) / step + (1 - width / 2)).astype(np.int64)
    first = np.minimum(np.maximum(first, 0), len(nodes) - width)
    like, slope = _kernels.windows(*law, x, nodes, log_weights, first, width)
    return first, like, slope


def dense_squared_risk(rows: Any, columns: Any, weights: Array, g: Array, precision: type) -> tuple[float, Array]:
    """As the kernels' `squared_risk`, by matrix products: a heavy tail reaches every node."""
    a, da, b, db = (part.astype(precision) for part in (*rows[1:], *columns[1:]))
    weights, g = weights.astype(precision)[:, None], g.astype(precision)[:, None]
    weighted = b * weights
    decided = (a.T @ (weighted * g)) / (a.T @ weighted + np.finfo(precision).tiny)
    across = b @ (decided * decided).T - 2 * g * (b @ decided.T)  # the loss less g², summed along each row
    down = a @ (decided * decided) - 2 * g * (a @ decided)
    risk = weights[:, 0] @ ((a * across).sum(1, dtype=np.float64) + g[:, 0] ** 2)
    return float(risk), weights * np.stack([(da * across).sum(1), (db * down).sum(1)], 1).astype(np.float64)


def bilinear_risk(
    terms: Array, rows: Array, shares: Array, g: Array, classes: Array, costs: Array
) -> tuple[float, Array, Array, int]:
    """The mean of the kernels' `posterior_risk` for logits terms [N, M] @ rows [M, P], its derivatives by both, and
    the states visited. It works in blocks that stay in the cache."""
    states = np.ascontiguousarray(rows.T)
    risk, visited, by_terms, by_states = 0.0, 0, np.zeros(terms.shape), np.zeros(states.shape)
    size = max(16, 2**15 // len(states))
    for block in (slice(start, start + size) for start in range(0, len(terms), size)):
        logits, slopes = terms[block] @ rows, (by_terms[block], by_states)
        tops, factors = logits.max(1), (terms[block], states)
        part, count = _kernels.posterior_risk(logits, tops, shares[block], factors, slopes, g, classes, costs)
        risk, visited = risk + part, visited + count
    return risk / len(terms), by_terms / len(terms), by_states.T / len(terms), visited


def dense_bilinear_risk(terms: Array, rows: Array, shares: Array, g: Array) -> tuple[float, Array, Array]:
    """As `bilinear_risk` for squared loss, by matrix products in single precision. That is quicker where many states
    share in a posterior, as under fading, and resolves risks down to about 1e-6. Observations come in the order of
    the states that were sent, so most states are unlikely throughout a block."""
    powers = np.vander(g, 3, increasing=True)
    states = np.vstack([np.ones(len(g)), rows]).T
    summands = (powers[:, :, None] * states[:, None]).reshape(len(g), -1).astype(np.float32)
    risk, by_terms, by_powers = 0.0, np.empty(terms.shape), np.zeros((len(g), 3, len(rows)))
    size = max(16, DENSE_BLOCK // len(g))
    for block in (slice(start, start + size) for start in range(0, len(terms), size)):
        logits = terms[block] @ rows
        likely, weights = _kernels.likely_logits(logits, logits.max(1))
        sums = (np.exp(weights, out=weights) @ summands[likely]).reshape(len(weights), 3, -1).astype(np.float64)
        factors, loss = _kernels.loss_slopes(sums, shares[block], by_terms[block])
        pulls = (factors[:, :, None] * terms[block, None]).reshape(len(weights), -1).astype(np.float32)
        by_powers[likely] += (weights.T @ pulls).reshape(-1, 3, len(rows))
        risk += loss
    return risk / len(terms), by_terms / len(terms), np.einsum("pj,pjm->mp", powers, by_powers) / len(terms)


class PairKernels:
    """The worst pairs of a set of states, and their soft maximum."""

    def __init__(self, values: Array, task: Target | None, law: Coded | None) -> None:
        self.law = law
        self._ceiling = 1e300  # a guess from the last table: it rules most pairs out early, and changes no result
        self.loss = _kernels.SQUARED, values, np.empty((0, 0))
        if task is not None and not isinstance(task.loss, str):
            self.loss = _kernels.LISTED, task.place(values).astype(np.float64), np.maximum(task.loss, task.loss.T)
        elif task is not None and task.loss == "zero_one":
            distinct, classes = np.unique(task.place(values), return_inverse=True)
            self.loss = _kernels.LISTED, classes.astype(np.float64), 1 - np.eye(len(distinct))
        elif task is not None and task.loss == "absolute":
            self.loss = _kernels.ABSOLUTE, values, np.empty((0, 0))
        self.distance = _kernels.GAUSSIAN, np.empty(0), TABLE_STEP  # the squared gap, of scaled points
        if law is not None and law.law in (_kernels.LAPLACE, _kernels.STUDENT):
            self.distance = law.law, distance_table(law.shape) if law.shape else np.empty(0), TABLE_STEP

    def worst(self, points: Array, count: int, slack: float) -> tuple[Array, Array]:
        """Up to `count` pairs [n, 2] of least (D + slack) / L, and those ratios, ascending."""
        for ceiling in self._ceiling, 1e300:
            ratios, codes = np.full(count, ceiling), np.full(count, -1)
            self._fill(points, float(slack), ratios, codes)
            order = np.lexsort((codes, ratios))[: np.count_nonzero(codes >= 0)]
            if len(order) == count or ceiling == 1e300:
                break
        self._ceiling = min(HEADROOM * ratios[0], 1e300)
        return np.array(np.divmod(codes[order], len(points))).T, ratios[order]

    def penalty(
        self, points: Array, count: int, slack: float, sharpness: float, floor: float = 0.0
    ) -> tuple[float, Array]:
        """The value, and its derivatives by the points [P, axes]."""
        pairs, ratios = self.worst(points, count, slack)
        if not len(pairs):
            return 0.0, np.zeros_like(points)
        floored = np.square(np.sqrt(ratios) + floor) if floor else ratios
        weights = (floored / floored[0]) ** -sharpness
        gradient = self._slopes(points, pairs, weights / weights.sum() * np.sqrt(ratios / floored), float(slack))
        return math.log(weights.sum()) / sharpness - math.log(floored[0]), -gradient

    def _fill(self, points: Array, slack: float, ratios: Array, codes: Array) -> None:
        _kernels.worst_pairs(self._scaled(points)[0], self.distance, self.loss, slack, ratios, codes)

    def _slopes(self, points: Array, pairs: Array, weights: Array, slack: float) -> Array:
        scaled, slope = self._scaled(points)
        return _kernels.log_distance_slopes(scaled, self.distance, pairs, weights, slack).T * slope

    def _scaled(self, points: Array) -> tuple[Array, Any]:
        """Coordinates [axes, P] in which the distance depends on the gap alone, and their derivative."""
        law = self.law
        if law is not None and law.law == _kernels.POISSON:
            root = np.sqrt((points * law.scale + law.shape) / 2)
            return np.ascontiguousarray(root.T), law.scale / (4 * root)
        factor = 1.0 if law is None else 1 / law.scale / (math.sqrt(8) if law.law == _kernels.GAUSSIAN else 1)
        return np.ascontiguousarray(points.T * factor), factor


class BlindPairKernels(PairKernels):
    """The worst pairs under blind combining. `terms` are the nodes, and the factors of the distance's two terms."""

    def __init__(self, values: Array, task: Target, terms: tuple[float, float, float]) -> None:
        super().__init__(values, task, None)
        self.terms = terms

    def _fill(self, points: Array, slack: float, ratios: Array, codes: Array) -> None:
        _kernels.worst_blind_pairs(np.ascontiguousarray(points.T), self.terms, self.loss, slack, ratios, codes)

    def _slopes(self, points: Array, pairs: Array, weights: Array, slack: float) -> Array:
        return _kernels.blind_log_distance_slopes(np.ascontiguousarray(points.T), self.terms, pairs, weights, slack).T


def by_autograd(function: Callable[[Tensor], Tensor], x: Array) -> tuple[float, Array]:
    """The value and the gradient of a torch function."""
    with torch.inference_mode(False), torch.enable_grad():
        tensor = torch.tensor(x, requires_grad=True)
        value = function(tensor)
        return value.item(), torch.autograd.grad(value, tensor)[0].numpy()


def attached(value: float, *pairs: tuple[Tensor, Array]) -> Tensor:
    """A value that was worked out elsewhere, as a tensor with the given gradients by the given tensors."""
    return sum(
        (((x - x.detach()) * torch.as_tensor(slope)).sum() for x, slope in pairs),
        torch.tensor(value, dtype=torch.float64),
    )
