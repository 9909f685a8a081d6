"""The inner loops of the risk and the criterion, compiled by numba and cached. `_compiled` prepares their arguments.

The optimal decision needs no gradient: to first order the risk does not change with it. So each risk is one pass that
finds the decisions, and one that gathers the slope of the likelihoods under them.
"""

import math
from typing import Any

import numpy as np

from learned_comp._base import Array, compiled

GAUSSIAN, LAPLACE, STUDENT, POISSON = range(4)
SQUARED, ABSOLUTE, LISTED = range(3)  # how a pair's loss follows from its two values
NEGLIGIBLE = 15.0  # a log weight this far below the largest adds under 1e-6 to a posterior
LEAST_LOGIT = -40.0
ROUNDING = 1 + 1e-9  # so that a bound never decides between pairs that tie


@compiled
def _gaussian_window(u: float, step: float, scale: float, like: Array, score: Array) -> None:
    """On even nodes each likelihood follows from the last by two products, in place of an exponential."""
    value, ratio, shrink = math.exp(-u * u / 2), math.exp(-u * step - step * step / 2), math.exp(-step * step)
    for i in range(len(like)):
        like[i], score[i] = value, (u + i * step) / scale
        value *= ratio
        ratio *= shrink


@compiled
def _laplace_window(u: float, step: float, scale: float, like: Array, score: Array) -> None:
    for i in range(len(like)):
        like[i] = math.exp(-math.sqrt(2) * abs(u + i * step))
        score[i] = math.copysign(math.sqrt(2), u + i * step) / scale


@compiled
def _student_window(
    x: float, scale: float, dof: float, nodes: Array, weights: Array, like: Array, score: Array
) -> None:
    for i in range(len(like)):
        u = (nodes[i] - x) / scale
        like[i] = 1 / (1 + u * u / dof)
        score[i] = (dof + 1) / dof * u * like[i] / scale
    for i in range(0 if dof == 1 else len(like)):
        like[i] = like[i] ** ((dof + 1) / 2)
    for i in range(len(like)):
        like[i] *= weights[i]


@compiled
def _poisson_window(rate: float, photons: float, nodes: Array, log_weights: Array, like: Array, score: Array) -> None:
    log_rate = math.log(rate)
    for i in range(len(like)):
        like[i] = math.exp(max(nodes[i] * log_rate - rate + log_weights[i], -200.0))
        score[i] = (nodes[i] / rate - 1) * photons


@compiled
def windows(
    law: int, scale: float, shape: float, x: Array, nodes: Array, weights: Array, first: Array, width: int
) -> tuple[Array, Array]:
    """Each point's likelihoods [P, width] on the nodes from its `first` on, which add up to 1, and their derivatives.
    For counts, `scale` is the photons and `shape` the background. The weights of counts are logarithms."""
    step = (nodes[1] - nodes[0]) / scale
    like, slope = np.empty((len(x), width)), np.empty((len(x), width))
    for p in range(len(x)):
        start = first[p]
        if law == GAUSSIAN:
            _gaussian_window((nodes[start] - x[p]) / scale, step, scale, like[p], slope[p])
        elif law == LAPLACE:
            _laplace_window((nodes[start] - x[p]) / scale, step, scale, like[p], slope[p])
        elif law == STUDENT:
            _student_window(x[p], scale, shape, nodes, weights, like[p], slope[p])
        else:
            _poisson_window(max(x[p], 0.0) * scale + shape, scale, nodes[start:], weights[start:], like[p], slope[p])
        total, mean = 0.0, 0.0
        for i in range(width):
            total += like[p, i]
            mean += like[p, i] * slope[p, i]
        for i in range(width):
            like[p, i] /= total
            slope[p, i] = like[p, i] * (slope[p, i] - mean / total)
    return like, slope


@compiled
def squared_risk(rows: Any, columns: Any, shape: tuple[int, int], weights: Array, g: Array) -> tuple[float, Array]:
    """The least mean squared error of g, and its derivatives [P, 2], from each axis's `windows`."""
    (top, a, da), (left, b, db) = rows, columns
    mass, decided = np.zeros(shape[0] * shape[1]), np.zeros(shape[0] * shape[1])
    width = np.uint64(b.shape[1])  # unsigned indices need no test for a negative one, so the loops vectorise
    for p in range(len(g)):
        for i in range(a.shape[1]):
            share, cell = weights[p] * a[p, i], np.uint64((top[p] + i) * shape[1] + left[p])
            moment = share * g[p]
            for j in range(width):
                mass[cell + j] += share * b[p, j]
            for j in range(width):
                decided[cell + j] += moment * b[p, j]
    for k in range(len(mass)):
        decided[k] /= mass[k] + 1e-300
    risk, gradient = 0.0, np.empty((len(g), 2))
    for p in range(len(g)):
        value, own, down, across = g[p], 0.0, 0.0, 0.0
        for i in range(a.shape[1]):
            cell, loss, moved = np.uint64((top[p] + i) * shape[1] + left[p]), 0.0, 0.0
            for j in range(width):
                error = decided[cell + j] - value
                loss += error * error * b[p, j]
                moved += error * error * db[p, j]
            own += a[p, i] * loss
            down += da[p, i] * loss
            across += a[p, i] * moved
        risk += weights[p] * own
        gradient[p, 0], gradient[p, 1] = weights[p] * down, weights[p] * across
    return risk, gradient


@compiled
def discrete_risk(
    rows: Any, columns: Any, shape: tuple[int, int], weights: Array, classes: Array, costs: Array
) -> tuple[float, Array]:
    """As `squared_risk`, for costs[true class, decision]."""
    (top, a, da), (left, b, db) = rows, columns
    masses = np.zeros((shape[0], shape[1], len(costs)))
    for p in range(len(classes)):
        for i in range(a.shape[1]):
            for j in range(b.shape[1]):
                masses[top[p] + i, left[p] + j, classes[p]] += weights[p] * a[p, i] * b[p, j]
    decided, kinds, chance = np.zeros(shape, np.int64), np.empty(len(costs), np.int64), np.empty(len(costs))
    for i in range(shape[0]):
        for j in range(shape[1]):
            present = 0
            for true in range(len(costs)):
                if masses[i, j, true] > 0:
                    kinds[present], chance[present] = true, masses[i, j, true]
                    present += 1
            decided[i, j] = _cheapest(chance[:present], kinds, costs) if present else 0
    risk, gradient = 0.0, np.zeros((len(classes), 2))
    for p in range(len(classes)):
        for i in range(a.shape[1]):
            for j in range(b.shape[1]):
                loss = weights[p] * costs[classes[p], decided[top[p] + i, left[p] + j]]
                risk += loss * a[p, i] * b[p, j]
                gradient[p, 0] += loss * da[p, i] * b[p, j]
                gradient[p, 1] += loss * a[p, i] * db[p, j]
    return risk, gradient


@compiled
def _cheapest(chance: Array, classes: Array, costs: Array) -> int:
    """The decision of least expected cost, for weights on true classes."""
    choice, lowest = 0, 1e300
    for other in range(costs.shape[1]):
        expected = 0.0
        for k in range(len(chance)):
            expected += chance[k] * costs[classes[k], other]
        if expected < lowest:
            choice, lowest = other, expected
    return choice


@compiled
def posterior_risk(
    logits: Array, tops: Array, shares: Array, factors: Any, slopes: Any, g: Array, classes: Array, costs: Array
) -> Any:
    """The optimal decision's loss, summed by their `shares` over observations with log posteriors [N, P].

    Their largest are `tops`. They are the products of two `factors` [N, M] and [P, M], and the derivatives by those are
    added to `slopes`. The loss is squared in g where `costs` is empty. Only the likely states are visited, and their
    number comes second.
    """
    (terms, states), (by_terms, by_states) = factors, slopes
    size, risk, visited = logits.shape[1], 0.0, 0
    near, kinds, chance, losses = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size), np.empty(size)
    for n in range(len(logits)):
        kept, least = 0, tops[n] - NEGLIGIBLE
        for p in range(size):
            near[kept] = p
            kept += logits[n, p] > least
        total, mean, loss = 0.0, 0.0, 0.0
        for k in range(kept):
            chance[k] = math.exp(logits[n, near[k]] - tops[n])
            total += chance[k]
            mean += chance[k] * g[near[k]]
            kinds[k] = classes[near[k]] if len(costs) else 0
        choice = _cheapest(chance[:kept], kinds, costs)
        for k in range(kept):
            losses[k] = costs[kinds[k], choice] if len(costs) else (g[near[k]] - mean / total) ** 2
            loss += chance[k] / total * losses[k]
        for k in range(kept):
            pull, state = shares[n] * chance[k] / total * (losses[k] - loss), np.uint64(near[k])
            for m in range(terms.shape[1]):
                by_terms[n, m] += pull * states[state, m]
                by_states[state, m] += pull * terms[n, m]
        risk += shares[n] * loss
        visited += kept
    return risk, visited


@compiled
def likely_logits(logits: Array, tops: Array) -> tuple[Array, Array]:
    """The states that are likely in any row; and their logits less each row's largest, in single precision.

    Very low values are raised, as denormal numbers are slow.
    """
    highest = np.full(logits.shape[1], LEAST_LOGIT)
    for n in range(len(logits)):
        row, top = logits[n], tops[n]
        for p in range(np.uint64(len(row))):
            gap = row[p] - top
            highest[p] = gap if gap > highest[p] else highest[p]
    likely = np.flatnonzero(highest > -NEGLIGIBLE).astype(np.uint64)
    shifted = np.empty((len(logits), len(likely)), np.float32)
    for n in range(len(logits)):
        row, top = logits[n], tops[n]
        for k in range(np.uint64(len(likely))):
            gap = row[likely[k]] - top
            shifted[n, k] = gap if gap > LEAST_LOGIT else LEAST_LOGIT
    return likely, shifted


@compiled
def loss_slopes(sums: Array, shares: Array, by_terms: Array) -> tuple[Array, float]:
    """From each observation's weighted sums [N, 3, 1 + M] of (1, g, g²) times (1, a state's factors).

    The loss's slope by a state's logit is its weight times a quadratic in its g. This gives that quadratic's
    coefficients [N, 3] and the summed loss, and fills `by_terms`.
    """
    factors, risk = np.empty((len(sums), 3)), 0.0
    for n in range(len(sums)):
        total = sums[n, 0, 0]
        mean, scale = sums[n, 1, 0] / total, shares[n] / total
        loss = max(sums[n, 2, 0] / total - mean * mean, 0.0)
        constant, linear = (mean * mean - loss) * scale, -2 * mean * scale
        factors[n, 0], factors[n, 1], factors[n, 2] = constant, linear, scale
        for m in range(by_terms.shape[1]):
            by_terms[n, m] = constant * sums[n, 0, m + 1] + linear * sums[n, 1, m + 1] + scale * sums[n, 2, m + 1]
        risk += shares[n] * loss
    return factors, risk


@compiled
def _axis_distance(law: int, u: float, table: Array, step: float) -> tuple[float, float]:
    """The distance at a gap u, and its derivative. Student's comes from its table over log(1 + |u|)."""
    if law == LAPLACE:
        v = abs(u) / math.sqrt(2)
        return (v - math.log1p(v) if v > 1e-4 else v * v * (0.5 - v / 3)), u / (2 * (1 + v))
    if law == STUDENT:
        place = math.log1p(abs(u)) / step
        index = min(int(place), len(table) - 2)
        rise = table[index + 1] - table[index]
        ratio, growth = table[index] + rise * min(place - index, 1.0), math.log1p(u * u)
        return growth * ratio, 2 * u / (1 + u * u) * ratio + growth * rise / step * np.sign(u) / (1 + abs(u))
    return u * u, 2 * u


@compiled
def _pair_losses(kind: int, values: Array, costs: Array, p: int, losses: Array) -> None:
    """L between state p and each later one."""
    own, after = values[p], np.uint64(p + 1)
    for k in range(np.uint64(len(values) - p - 1)):
        gap = own - values[after + k]
        losses[k] = gap * gap if kind == SQUARED else abs(gap)
    for k in range(len(values) - p - 1 if kind == LISTED else 0):
        losses[k] = costs[int(own), int(values[p + 1 + k])]


@compiled
def _any_close(bound: Array, losses: Array, count: int, ratio: float) -> bool:
    """Without a branch, so that it vectorises."""
    close = 0
    for k in range(count):
        close += bound[k] < ROUNDING * ratio * losses[k]
    return close > 0


@compiled
def _offer(heap: Array, codes: Array, ratio: float, code: int) -> None:
    """To a binary heap of the least ratios, with the largest on top. Of equal ones it keeps the lowest codes."""
    if ratio >= heap[0]:
        return
    place = 0
    while 2 * place + 1 < len(heap):
        child = 2 * place + 1
        if child + 1 < len(heap) and (heap[child + 1], codes[child + 1]) > (heap[child], codes[child]):
            child += 1
        if heap[child] <= ratio:
            break
        heap[place], codes[place], place = heap[child], codes[child], child
    heap[place], codes[place] = ratio, code


@compiled
def worst_pairs(points: Array, distance: Any, loss: Any, slack: float, heap: Array, codes: Array) -> None:
    """Fills `heap` with the least (D + slack) / L below its starting value, and `codes` with first · P + second of
    their pairs. Points are [axes, P]."""
    (law, table, step), (kind, values, costs) = distance, loss
    size = len(values)
    # No law's distance on an axis is below this share of min(u², 1), which rules most pairs out without a logarithm.
    least, cap = (1.0, 1e300) if law == GAUSSIAN else (0.04, 1.0)
    bound, losses = np.empty(size), np.empty(size)
    for p in range(size - 1):
        after, rest = np.uint64(p + 1), np.uint64(size - p - 1)
        _pair_losses(kind, values, costs, p, losses)
        for k in range(rest):
            bound[k] = slack + 1e-300
        for axis in range(len(points)):
            own = points[axis, p]
            for k in range(rest):
                bound[k] += least * min((points[axis, after + k] - own) ** 2, cap)
        for k in range(size - p - 1 if _any_close(bound, losses, rest, heap[0]) else 0):
            if bound[k] < ROUNDING * heap[0] * losses[k]:
                gap = bound[k] if law == GAUSSIAN else slack + 1e-300
                for axis in range(0 if law == GAUSSIAN else len(points)):
                    gap += _axis_distance(law, points[axis, p] - points[axis, p + 1 + k], table, step)[0]
                _offer(heap, codes, gap / losses[k], p * size + p + 1 + k)


@compiled
def worst_blind_pairs(points: Array, terms: Any, loss: Any, slack: float, heap: Array, codes: Array) -> None:
    """As `worst_pairs`, for the points [3 uses, P] of `BlindPairs`. As log(1 + a) ≥ a / (1 + a), few need a log."""
    (nodes, antennas, samples), (kind, values, costs) = terms, loss
    size, roots = len(values), np.sqrt(points[2::3])
    bound, losses = np.empty(size), np.empty(size)
    for p in range(size - 1):
        after, rest = np.uint64(p + 1), np.uint64(size - p - 1)
        _pair_losses(kind, values, costs, p, losses)
        for k in range(rest):
            bound[k] = slack + 1e-300
        for use in range(len(roots)):
            x, y, v, root = points[3 * use], points[3 * use + 1], points[3 * use + 2], roots[use]
            own_x, own_y, own_v, own_root = x[p], y[p], v[p], root[p]
            for k in range(rest):
                apart, both = (x[after + k] - own_x) ** 2 + (y[after + k] - own_y) ** 2, v[after + k] + own_v
                unlike = (root[after + k] - own_root) ** 2
                spread = apart + 2 * nodes * both
                bound[k] += (antennas * apart * both + samples * unlike * spread) / (spread * both)
        for k in range(size - p - 1 if _any_close(bound, losses, rest, heap[0]) else 0):
            if bound[k] < ROUNDING * heap[0] * losses[k]:
                gap = slack + 1e-300 + _blind_distance(points, roots, terms, p, p + 1 + k)
                _offer(heap, codes, gap / losses[k], p * size + p + 1 + k)


@compiled
def _blind_distance(points: Array, roots: Array, terms: Any, p: int, other: int) -> float:
    (nodes, antennas, samples), total = terms, 0.0
    for use in range(len(roots)):
        x, y, v = 3 * use, 3 * use + 1, 3 * use + 2
        apart = (points[x, p] - points[x, other]) ** 2 + (points[y, p] - points[y, other]) ** 2
        unlike = (roots[use, p] - roots[use, other]) ** 2 / (2 * roots[use, p] * roots[use, other])
        total += antennas * math.log1p(apart / (2 * nodes * (points[v, p] + points[v, other])))
        total += samples * math.log1p(unlike)
    return total


@compiled
def blind_log_distance_slopes(points: Array, terms: Any, pairs: Array, weights: Array, slack: float) -> Array:
    """As `log_distance_slopes`, for `BlindPairs`."""
    (nodes, antennas, samples), gradient, roots = terms, np.zeros(points.shape), np.sqrt(points[2::3])
    for k in range(len(pairs)):
        weight = weights[k] / (slack + 1e-300 + _blind_distance(points, roots, terms, pairs[k, 0], pairs[k, 1]))
        for own, other in (pairs[k, 0], pairs[k, 1]), (pairs[k, 1], pairs[k, 0]):
            for use in range(len(roots)):
                x, y, v = 3 * use, 3 * use + 1, 3 * use + 2
                dx, dy = points[x, own] - points[x, other], points[y, own] - points[y, other]
                both = points[v, own] + points[v, other]
                by_apart = weight * antennas / (2 * nodes * both + dx * dx + dy * dy)
                by_unlike = weight * samples * (points[v, own] - points[v, other]) / (2 * points[v, own] * both)
                gradient[x, own] += 2 * dx * by_apart
                gradient[y, own] += 2 * dy * by_apart
                gradient[v, own] += by_unlike - by_apart * (dx * dx + dy * dy) / both
    return gradient


@compiled
def log_distance_slopes(points: Array, distance: Any, pairs: Array, weights: Array, slack: float) -> Array:
    """The derivatives [axes, P] of the weighted sum of log(D + slack) over pairs [n, 2]."""
    law, table, step = distance
    gradient, slopes = np.zeros(points.shape), np.empty(len(points))
    for k in range(len(pairs)):
        first, second, gap = pairs[k, 0], pairs[k, 1], slack + 1e-300
        for axis in range(len(points)):
            part, slopes[axis] = _axis_distance(law, points[axis, first] - points[axis, second], table, step)
            gap += part
        for axis in range(len(points)):
            gradient[axis, first] += weights[k] * slopes[axis] / gap
            gradient[axis, second] -= weights[k] * slopes[axis] / gap
    return gradient
