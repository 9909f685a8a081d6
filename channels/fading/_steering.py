"""The receive beamformer of `csi: full`, on NumPy arrays or torch tensors (`xp`).

N draws, R receive antennas, K nodes, A antennas at a node, L streams.
"""

from typing import Any

import numpy as np

ROUNDS = 40
SHARPNESS = np.geomspace(0.5, 30, ROUNDS)  # of the soft maximum over the nodes' log costs
STEPS = np.geomspace(0.6, 0.02, ROUNDS)  # lengths, beside columns of length 1
MOMENTUM = 0.6
TINY = 1e-12


def hermitian(matrices: Any) -> Any:
    return matrices.conj().swapaxes(-1, -2)


def inverse(xp: Any, gram: Any) -> Any:
    """Of Hermitian matrices [..., L, L], kept finite where a line of sight or a silent link leaves one singular."""
    size = gram.shape[-1]
    if size == 1:
        return 1 / (gram.real + TINY)
    identity = xp.eye(size, dtype=gram.dtype, device=gram.device)
    trace = (gram.real * identity.real).sum((-2, -1))[..., None, None]
    return xp.linalg.inv(gram + identity * (1e-6 * trace + TINY))


def product(first: Any, second: Any) -> Any:
    """first @ second. On very many small matrices a sum is several times faster."""
    return (first[..., None] * second[..., None, :, :]).sum(-2)


def seen_through(combiner: Any, links: Any) -> Any:
    """Each node's link behind the combiner [N, R, L], as [N, K, L, A], for links [N, R, K, A]."""
    count, antennas, nodes, _ = links.shape
    seen = hermitian(combiner) @ links.reshape(count, antennas, -1)
    return seen.reshape(count, combiner.shape[-1], nodes, -1).swapaxes(1, 2)


def steer(xp: Any, links: Any, streams: int) -> Any:
    """Orthonormal combiners C [N, R, L] that make the costliest node's inversion cheap, for links [N, R, K, A].

    Inverting B = CᴴH costs a node tr (BBᴴ)⁻¹; for one stream that is 1 / |cᴴh|². The problem is not convex. This
    descends a soft maximum of the log costs that grows sharper, and keeps the best combiner that it meets.
    """
    count, antennas = links.shape[:2]
    flat = links.reshape(count, antennas, -1)
    spare = xp.eye(antennas, streams, dtype=links.dtype, device=links.device) * 1e-6  # for links that are all zero
    combiner = _orthonormal(xp, links[..., :streams].sum(2) + spare)
    best, least, velocity = combiner, xp.full_like(flat.real[:, 0, 0], np.inf), 0.0
    for sharpness, step in zip(SHARPNESS.tolist(), STEPS.tolist(), strict=True):
        seen = seen_through(combiner, links)
        inverted = inverse(xp, product(seen, hermitian(seen)))
        costs = sum(inverted[..., stream, stream].real for stream in range(streams))
        worst = xp.amax(costs, 1)
        best, least = xp.where((worst < least)[:, None, None], combiner, best), xp.minimum(worst, least)
        weights = (costs / worst[:, None]) ** sharpness / costs
        pulls = product(hermitian(seen), product(inverted * weights[..., None, None], inverted))
        downhill = flat @ pulls.reshape(count, -1, streams)
        downhill = downhill - product(combiner, product(hermitian(combiner), downhill))
        velocity = MOMENTUM * velocity + downhill / _length(downhill)
        combiner = _orthonormal(xp, combiner + step * velocity)
    return _shuffled(xp, best, abs(flat[:, 0, 0]))


def _shuffled(xp: Any, combiner: Any, chance: Any) -> Any:
    """The first column is the costliest, so the streams take it in turn, by the late digits of `chance` [N]."""
    streams, shuffled = combiner.shape[-1], combiner
    for shift in range(1, streams):
        chosen = (chance * 1000) // 1 % streams == shift
        shuffled = xp.where(chosen[:, None, None], xp.roll(combiner, shift, -1), shuffled)
    return shuffled


def _length(matrices: Any) -> Any:
    return ((matrices.real**2 + matrices.imag**2).sum((-2, -1))[..., None, None] + TINY**2) ** 0.5


def _orthonormal(xp: Any, columns: Any) -> Any:
    """By Gram and Schmidt, which keeps each column's phase, so that the momentum stays meaningful."""
    done: list[Any] = []
    for number in range(columns.shape[-1]):
        column = columns[..., number : number + 1]
        for earlier in done:
            column = column - earlier * (earlier.conj() * column).sum(-2)[..., None, :]
        done.append(column / _length(column))
    return xp.concatenate(done, -1)
