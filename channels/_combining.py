"""The receiver's front end: from antennas and channel knowledge to the real features that a decoder reads.

Each function takes only what its CSI mode knows. It works on NumPy arrays, torch tensors and traced arrays (`xp`).
N results, U uses, R receive antennas, L streams, K nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from learned_comp._base import Array

TINY = 1e-12
LAGS = 3
LEAST_N0 = 1e-4  # that an equaliser is told: single precision cannot invert anything cleaner


class FrontEnd(StrEnum):
    """The front ends. Their values stand in codebook files."""

    DIRECT = "direct"  # per stream: the received sum [U]
    # Per stream: the matched sum [U], the least-squares sum [U] and its gain [U]. Then the residual energy [U].
    SUMMED = "aggregate"
    # Per stream and node: the equalised symbol over its error variance [U], and one over that variance [U].
    SEPARATE = "separate"
    # The antennas' sample covariance between the uses: its diagonal [U], then the entries above it, row by row.
    COVARIANCE = "covariance"
    # The same with the summed channel as a last use: a reference, in which every node sends 1.
    REFERENCED = "referenced"
    # Where each node's link is known, y and the links G [K L] come over the root of N0. Per use: WᴴW for W = [y, G],
    # laid out as a covariance. Or per use and antenna: y, then G.
    GRAM, ANTENNAS = "gram", "antennas"
    MEDIUM = "medium"  # what a user's own medium gives, where that is not one value for each axis


@dataclass(frozen=True)
class Layout:
    """Which columns of the features hold what. Complex values take two columns, I then Q.

    A `spatial` receiver then has a column for how alike its antennas are. One that knows how many nodes are active has
    their share as a last column.
    """

    front_end: str
    streams: int
    nodes: int
    uses: int
    intensity: bool = False
    counted: bool = False
    medium_width: int = 0
    spatial: bool = False  # only behind the summed front end
    antennas: int = field(default=0, compare=False)  # under fading

    @property
    def axes(self) -> int:
        return self.uses * (1 if self.intensity else 2)

    @property
    def block(self) -> int:
        """Columns per stream, or of all together where the front end does not tell them apart."""
        widths: dict[str, int] = {
            FrontEnd.DIRECT: self.axes,
            FrontEnd.SUMMED: 5 * self.uses,
            FrontEnd.SEPARATE: 3 * self.uses * self.nodes,
            FrontEnd.COVARIANCE: self.uses**2,
            FrontEnd.REFERENCED: (self.uses + 1) ** 2,
            FrontEnd.GRAM: self.uses * (self.nodes * self.streams + 1) ** 2,
            FrontEnd.ANTENNAS: 2 * self.uses * self.antennas * (self.nodes * self.streams + 1),
            FrontEnd.MEDIUM: self.medium_width,
        }
        return widths[self.front_end]

    @property
    def width(self) -> int:
        blocks = self.block if self.is_joint else self.streams * self.block
        return blocks + self.uses * (self.front_end == FrontEnd.SUMMED) + self.spatial + self.counted

    @property
    def is_joint(self) -> bool:
        """Whether it leaves all detection to the decoder."""
        return self.front_end in (FrontEnd.GRAM, FrontEnd.ANTENNAS)

    @property
    def is_covariance(self) -> bool:
        return self.front_end in (FrontEnd.COVARIANCE, FrontEnd.REFERENCED)

    @property
    def has_reference(self) -> bool:
        return self.front_end == FrontEnd.REFERENCED

    @property
    def has_sum(self) -> bool:
        return self.front_end != FrontEnd.COVARIANCE

    @property
    def takes_noise_for_signal(self) -> bool:
        """Whether each use's energy is read alone. In a covariance of several uses the noise shows apart."""
        return self.front_end == FrontEnd.SUMMED or (self.front_end == FrontEnd.COVARIANCE and self.uses == 1)

    @property
    def shows_sum(self) -> bool:
        return not (self.is_covariance or self.is_joint)

    @property
    def degrees(self) -> Array:
        """[width]: the power of the signal's amplitude in each column."""
        uses, streams, columns = self.uses, self.streams, self.nodes * self.streams
        above = [degree for row in range(uses) for degree in [2, 2] * (uses - 1 - row) + [1, 1]]
        known: dict[str, list[int]] = {
            FrontEnd.SUMMED: ([1] * 4 * uses + [0] * uses) * streams + [2] * uses,
            FrontEnd.SEPARATE: ([-1] * 2 * uses + [-2] * uses) * columns,
            FrontEnd.COVARIANCE: [2] * self.block,
            FrontEnd.REFERENCED: [2] * uses + [0] + above,
            FrontEnd.GRAM: ([2] + [0] * columns + [1] * 2 * columns + [0] * columns * (columns - 1)) * uses,
            FrontEnd.ANTENNAS: ([1, 1] + [0] * 2 * columns) * self.antennas * uses,
        }
        found = known.get(self.front_end, [1] * self.block * streams)
        return np.pad(found, (0, self.width - len(found)))

    def behind(self, front_end: str | None, spatial: bool = False) -> "Layout":
        """What a receiver gets that asks for this. The more it knows of the links, the wider its choice."""
        offered: dict[str, tuple[str, ...]] = {
            FrontEnd.SEPARATE: (FrontEnd.SUMMED, FrontEnd.REFERENCED, FrontEnd.GRAM, FrontEnd.ANTENNAS),
            FrontEnd.SUMMED: (FrontEnd.REFERENCED,),
        }
        taken = str(front_end) if front_end in offered.get(self.front_end, ()) else self.front_end
        return replace(self, front_end=taken, spatial=spatial and taken == FrontEnd.SUMMED)

    def reads(self, given: "Layout") -> bool:
        """Whether a decoder of this layout can use the `given` features. The sum can be had from most front ends."""
        if {FrontEnd.MEDIUM, FrontEnd.ANTENNAS} & {self.front_end, given.front_end}:
            return (self.front_end, self.block) == (given.front_end, given.block)
        return self.front_end == given.front_end or (self.front_end == FrontEnd.DIRECT and given.shows_sum)

    def columns(self, stream: int, offset: int, count: int) -> slice:
        start = stream * self.block + offset
        return slice(start, start + count)


def _pairs(xp: Any, z: Any) -> Any:
    """Complex [..., U] -> real [..., 2U]."""
    pairs = xp.view_as_real(z.resolve_conj()) if hasattr(z, "resolve_conj") else xp.stack([z.real, z.imag], -1)
    return pairs.reshape(*z.shape[:-1], 2 * z.shape[-1])


def _energy(z: Any) -> Any:
    return z.real * z.real + z.imag * z.imag


def _total_energy(xp: Any, z: Any) -> Any:
    """Over the last axis. The gradient of `real` and `imag` would take several times as long."""
    pairs = _pairs(xp, z)
    return (pairs * pairs).sum(-1)


def _least_squares(xp: Any, y: Any, g: Any, ridge: Any = None) -> tuple[Any, Any, Any]:
    """For y [..., R] and G [..., R, C], each [..., C]: Gᴴy, the solution, and the diagonal of (GᴴG + ridge)⁻¹."""
    matched, columns = (g.conj() * y[..., None]).sum(-2), g.shape[-1]
    if columns == 1:
        diagonal = 1 / (_energy(g).sum(-2) + (TINY if ridge is None else ridge[..., 0]))
        return matched, matched * diagonal, diagonal
    gram = g.conj().swapaxes(-1, -2) @ g
    identity = xp.eye(columns, dtype=gram.dtype, device=gram.device)
    if ridge is None:  # a line of sight can leave G singular
        ridge = 1e-5 * _energy(g).sum((-2, -1))[..., None, None] + TINY
    inverse = xp.linalg.inv(gram + identity * ridge)
    return matched, (inverse * matched[..., None, :]).sum(-1), (inverse * identity).sum(-1).real


def can_reweight(antennas: int, columns: int) -> bool:
    """Whether enough antennas are left over, beside the columns of G, for residuals to show which one is hit."""
    return antennas > columns + 1


def _trust(xp: Any, energy: Any, threshold: Any, steepness: Any) -> Any:
    level = xp.log(energy + TINY)
    excess = (level - level.sum(-1)[..., None] / energy.shape[-1] - threshold) * steepness
    return 1 / (1 + xp.exp(excess.clip(-30, 30)))


def reweighted(xp: Any, y: Any, g: Any, rounds: Any) -> tuple[Any, Any]:
    """y [N, U, R] and G [N, U, R, C], with each antenna scaled by the root of the trust that it deserves.

    Trust falls from 1 to 0 as the log of an energy passes the antennas' mean log by a threshold. Each row of `rounds`
    is (threshold, steepness). The first judges G, whose pilots an outlier may have hit, and the second y. Each further
    one judges the residual of a least-squares fit under the trust so far.
    """
    antennas = y.shape[-1]
    if rounds is None or not len(rounds) or (len(rounds) > 2 and not can_reweight(antennas, g.shape[-1])):
        return y, g

    leverage, rest = _trust(xp, _energy(g).sum(-1), *rounds[0]), y
    for number in range(1, len(rounds)):
        weights = leverage * _trust(xp, _energy(rest), *rounds[number])
        roots = xp.sqrt(weights * (antennas / weights.sum(-1)[..., None]))
        scaled = y * roots, g * roots[..., None]
        if number < len(rounds) - 1:
            rest = y - (g * _least_squares(xp, *scaled)[1][..., None, :]).sum(-1)
    return scaled


def tamed(xp: Any, y: Any, rounds: Any) -> Any:
    """y [N, U, R] where no link is known. Each round scales a sample by the root of the trust in its own energy."""
    for threshold, steepness in () if rounds is None else rounds:
        y = y * xp.sqrt(_trust(xp, _energy(y), threshold, steepness))
    return y


def covariance(xp: Any, y: Any) -> Any:
    """y [N, U, R] -> the features of y yᴴ / R. Over unknown links their mean is Σ_k x_k x_kᴴ + N0 I.

    >>> covariance(np, np.array([[[2.0], [1j]]])).tolist()
    [[4.0, 1.0, 0.0, -2.0]]
    """
    uses, antennas = y.shape[1:]
    parts = [_energy(y).sum(-1)]
    if uses > 1:
        rows, columns = (places.tolist() for places in np.triu_indices(uses, 1))
        parts.append(_pairs(xp, (y[:, rows] * y[:, columns].conj()).sum(-1)))
    return xp.concatenate(parts, -1) / antennas


def hermitian_places(side: int) -> tuple[Array, Array, Array]:
    """For each entry of a matrix in the layout of `covariance`: the columns of its real and imaginary part, and the
    sign of the latter."""
    real, above = np.diag(np.arange(side)), np.triu(np.ones((side, side), int), 1)
    real[above == 1] = np.arange(side, side**2, 2)
    real = np.maximum(real, real.T)
    return real, real + above + above.T, above - above.T


def gram(xp: Any, y: Any, g: Any) -> Any:
    """y [N, U, R] and G [N, U, R, C] -> the features of WᴴW in each use, for W = [y, G]."""
    matched, square = (y.conj()[..., None] * g).sum(-2), g.conj().swapaxes(-1, -2) @ g
    places, (rows, columns) = list(range(g.shape[-1])), (each.tolist() for each in np.triu_indices(g.shape[-1], 1))
    parts = [_energy(y).sum(-1)[..., None], square[:, :, places, places].real, _pairs(xp, matched)]
    if rows:
        parts.append(_pairs(xp, square[:, :, rows, columns]))
    return xp.concatenate(parts, -1).reshape(len(y), -1)


def at_antennas(xp: Any, y: Any, g: Any) -> Any:
    """y [N, U, R] and G [N, U, R, C] -> the features of each antenna's sample and links."""
    return xp.concatenate([_pairs(xp, y[..., None]), _pairs(xp, g)], -1).reshape(len(y), -1)


def beamformed(xp: Any, y: Any, combiner: Any) -> Any:
    """y [N, U, R] and the receive beamformer [N, U, R, L] -> `direct` features."""
    return direct(xp, (combiner.conj() * y[..., None]).sum(-2))


def direct(xp: Any, y: Any, intensity: bool = False) -> Any:
    """y [N, U, L] -> features."""
    y = y.swapaxes(1, 2)
    return (y.real if intensity else _pairs(xp, y)).reshape(len(y), -1)


def likeness(xp: Any, y: Any, g: Any) -> Any:
    """[N, 1]: the squared correlations of y and G between antennas up to `LAGS` apart, added up. It is near 0 for
    independent links. The higher it is, the fewer antennas the array is worth."""
    total = _energy(y).sum((1, 2)) + _energy(g).sum((1, 2, 3)) + TINY
    found = 0 * total
    for lag in range(1, min(LAGS + 1, y.shape[2])):
        products = (y[:, :, lag:] * y[:, :, :-lag].conj()).sum((1, 2))
        found = found + _energy((products + (g[:, :, lag:] * g[:, :, :-lag].conj()).sum((1, 2, 3))) / total)
    return found[:, None]


def summed(xp: Any, y: Any, g: Any, layout: Layout) -> Any:
    """y [N, U, R] and G = Σ_k H_k V_k [N, U, R, L] -> features.

    Matched sum: Gᴴy / R. Least-squares sum: K G⁺y. Gain: 1 / (K R [(GᴴG)⁻¹]_ll), near 1 in Rayleigh fading.
    Residual: the energy of y outside G's span, per dimension; it measures how much the nodes' symbols differ.
    """
    nodes, (antennas, streams) = layout.nodes, g.shape[-2:]
    matched, mean, diagonal = _least_squares(xp, y, g)
    residual = _total_energy(xp, y - (g * mean[..., None, :]).sum(-1)) / max(antennas - streams, 1)
    parts = [_pairs(xp, (z * scale).swapaxes(1, 2)) for z, scale in ((matched, 1 / antennas), (mean, nodes))]
    per_stream = xp.concatenate([*parts, 1 / (nodes * antennas * diagonal.swapaxes(1, 2))], -1)
    spatial = [likeness(xp, y, g)] if layout.spatial else []
    return xp.concatenate([per_stream.reshape(len(y), -1), residual, *spatial], -1)


def referenced(xp: Any, y: Any, g: Any) -> Any:
    """y [N, U, R] and G [N, U, R, 1] -> features. Where G differs between the uses, the reference is its mean, and
    the nodes' mean symbol is moved onto that."""
    reference = g[..., 0].sum(1)[:, None] / g.shape[1]
    moved = y + (reference - g[..., 0]) * _least_squares(xp, y, g)[1]
    return covariance(xp, xp.concatenate([moved, reference], 1))


def with_summed_channel(xp: Any, y: Any, g: Any, layout: Layout, rounds: Any) -> Any:
    """y [N, U, R] and G [N, U, R, L] -> the features of the `summed` or the `referenced` front end."""
    trusted = reweighted(xp, y, g, rounds)
    return referenced(xp, *trusted) if layout.has_reference else summed(xp, *trusted, layout)


def lmmse(xp: Any, y: Any, g: Any, n0: Any) -> tuple[Any, Any]:
    """Sionna's `lmmse_equalizer` in white noise n0 [N, 1], for the exports: unbiased symbols of unit power and
    their error variances, each [N, U, C]."""
    _, solution, diagonal = _least_squares(xp, y, g, n0[..., None, None])
    unexplained = diagonal * n0[..., None]
    explained = (1 - unexplained).clip(TINY, 1)
    return solution / explained, unexplained / explained


def symbol_moments(xp: Any, tables: Any, prior: Any, nodes: int) -> tuple[Any, Any]:
    """The mean and the deviation [U, K L] of the symbols of complex tables [L, T, q, U], under a prior [1 or K, q].

    What the prior lacks to 1 is the chance of silence.
    """
    weights = prior[None, :, :, None]
    mean = (tables * weights).sum(2)
    silence = (1 - weights.sum(2)).clip(0, 1) * _energy(mean)
    spread = xp.sqrt((_energy(tables - mean[:, :, None]) * weights).sum(2) + silence + 1e-6)
    shape = tables.shape[3], nodes, len(tables)
    mean, spread = (xp.broadcast_to(part.swapaxes(0, 2), shape).reshape(shape[0], -1) for part in (mean, spread))
    return mean, spread


def separate(xp: Any, y: Any, links: Any, mean: Any, spread: Any, equalise: Callable[[Any, Any], Any]) -> Any:
    """y [N, U, R] and links [N, U, R, K, L] -> features, for symbols of a known mean and deviation [U, K L].

    `equalise(y, G)` gives unbiased symbols of unit power and their error variances.
    """
    count, uses, antennas, nodes, streams = links.shape
    g = links.reshape(count, uses, antennas, -1)
    estimates, variances = equalise(y - (g * mean[:, None]).sum(-1), g * spread[:, None])
    estimates = (estimates * spread + mean).reshape(count, -1, nodes, streams).swapaxes(1, 3)
    precision = 1 / (variances * spread * spread).clip(1e-5, 1e30).reshape(count, -1, nodes, streams).swapaxes(1, 3)
    return xp.concatenate([_pairs(xp, estimates * precision), precision], -1).reshape(len(estimates), -1)


def with_count(xp: Any, features: Any, layout: Layout, share: Any) -> Any:
    """Append the share [N, 1] of active nodes, and scale the received sums up to all K."""
    return xp.concatenate([_scaled_sums(xp, features, layout, 1 / share.clip(1 / layout.nodes, 1)), share], -1)


def without_count(xp: Any, features: Any, layout: Layout) -> Any:
    """The inverse of `with_count`: the features as a receiver has them that does not know the count."""
    return _scaled_sums(xp, features[:, :-1], layout, features[:, -1:].clip(1 / layout.nodes, 1))


def _scaled_sums(xp: Any, features: Any, layout: Layout, factor: Any) -> Any:
    blocks = []
    for stream in range(layout.streams * (layout.shows_sum and layout.front_end != FrontEnd.SEPARATE)):
        blocks.append(features[:, layout.columns(stream, 0, layout.axes)] * factor)
        blocks.append(features[:, layout.columns(stream, layout.axes, layout.block - layout.axes)])
    done = layout.streams * layout.block if blocks else 0
    return xp.concatenate([*blocks, features[:, done:]], -1)


def equalised(features: Any, layout: Layout, stream: int, node: int) -> Any:
    """A node's equalised symbols [N, 2U] from the `separate` front end."""
    start = layout.columns(stream, 3 * layout.uses * node, 0).start
    precisions = [start + layout.axes + axis // 2 for axis in range(layout.axes)]
    return features[:, start : start + layout.axes] / features[:, precisions]


def energies(features: Any, layout: Layout, antennas: int) -> Any:
    """‖y‖² / R in each use [N, U], from the `summed` features of one stream. It does not depend on G."""
    uses = layout.uses
    real, imaginary = (features[:, list(range(2 * uses + axis, 4 * uses, 2))] for axis in (0, 1))
    along = (real * real + imaginary * imaginary) * features[:, 4 * uses : 5 * uses] / layout.nodes
    return along + features[:, 5 * uses : 6 * uses] * ((antennas - 1) / antennas)


def received_sum(features: Any, layout: Layout, stream: int) -> Any:
    """The estimate [N, axes] of a stream's sum that a decoder made for a plain channel reads."""
    if layout.front_end != FrontEnd.SEPARATE:
        return features[:, layout.columns(stream, 0, layout.axes)]
    return sum(equalised(features, layout, stream, node) for node in range(layout.nodes))
