"""The receiver's front end: from antennas and channel knowledge to the real features that a decoder reads.

Each function takes only what its `csi` mode knows, and works on NumPy arrays and on torch tensors (`xp`).
N results, U uses, R receive antennas, L streams, K nodes.
"""

from dataclasses import dataclass
from typing import Any

FRONT_ENDS = ("direct", "aggregate", "separate", "medium")


@dataclass(frozen=True)
class Layout:
    """Which columns of the features hold what. Complex values take two columns, I then Q.

    direct     per stream: the received sum [U]
    aggregate  per stream: the matched sum [U], the least-squares sum [U], its gain [U]; then the residual energy [U]
    separate   per stream and node: the equalised symbol over its error variance [U], one over that variance [U]
    medium     what a user's own medium gives, where that is not one value for each axis

    A receiver that knows how many nodes are active has their share as a last column.
    """

    front_end: str
    streams: int
    nodes: int
    uses: int
    intensity: bool = False
    counted: bool = False
    medium_width: int = 0

    @property
    def axes(self) -> int:
        return self.uses * (1 if self.intensity else 2)

    @property
    def block(self) -> int:
        """Columns per stream."""
        if self.front_end == "medium":
            return self.medium_width
        return {"direct": self.axes, "aggregate": 5 * self.uses, "separate": 3 * self.uses * self.nodes}[self.front_end]

    @property
    def width(self) -> int:
        return self.streams * self.block + self.uses * (self.front_end == "aggregate") + self.counted

    def reads(self, given: "Layout") -> bool:
        """Whether a decoder of this layout can use the `given` features. The sum can be had from most front ends."""
        if "medium" in (self.front_end, given.front_end):
            return (self.front_end, self.width) == (given.front_end, given.width)
        return self.front_end in ("direct", given.front_end)

    def columns(self, stream: int, offset: int, count: int) -> slice:
        start = stream * self.block + offset
        return slice(start, start + count)


def _pairs(xp: Any, z: Any) -> Any:
    """Complex [..., U] -> real [..., 2U]."""
    return xp.stack([z.real, z.imag], -1).reshape(*z.shape[:-1], -1)


def direct(xp: Any, y: Any, intensity: bool = False) -> Any:
    """y [N, U, L] -> features."""
    y = y.swapaxes(1, 2)
    return (y.real if intensity else _pairs(xp, y)).reshape(len(y), -1)


def aggregate(xp: Any, y: Any, g: Any, nodes: int) -> Any:
    """y [N, U, R] and G = Σ_k H_k V_k [N, U, R, L] -> features.

    Matched sum: Gᴴy / R. Least-squares sum: K G⁺y. Gain: 1 / (K R [(GᴴG)⁻¹]_ll), near 1 in Rayleigh fading.
    Residual: the energy of y outside G's span, per dimension; it measures how much the nodes' symbols differ.
    """
    antennas, streams = g.shape[-2:]
    matched = (g.conj() * y[..., None]).sum(-2)
    if streams == 1:
        diagonal = 1 / ((g.real**2 + g.imag**2).sum(-2) + 1e-12)
        mean = matched * diagonal
    else:
        gram = g.conj().swapaxes(-1, -2) @ g
        identity = xp.eye(streams, dtype=gram.dtype, device=gram.device)
        trace = (g.real**2 + g.imag**2).sum((-2, -1))[..., None, None]
        inverse = xp.linalg.inv(gram + identity * (1e-5 * trace + 1e-12))  # a line of sight can leave G singular
        diagonal, mean = (inverse * identity).sum(-1).real, (inverse * matched[..., None, :]).sum(-1)
    rest = y - (g * mean[..., None, :]).sum(-1)
    residual = (rest.real**2 + rest.imag**2).sum(-1) / max(antennas - streams, 1)
    parts = [_pairs(xp, (z * scale).swapaxes(1, 2)) for z, scale in ((matched, 1 / antennas), (mean, nodes))]
    per_stream = xp.concatenate([*parts, 1 / (nodes * antennas * diagonal.swapaxes(1, 2))], -1)
    return xp.concatenate([per_stream.reshape(len(y), -1), residual], -1)


def separate(xp: Any, estimates: Any, variances: Any) -> Any:
    """Each node's unbiased equalised symbol and its error variance, both [N, U, K, L] -> features."""
    estimates, precision = estimates.swapaxes(1, 3), 1 / variances.swapaxes(1, 3)
    return xp.concatenate([_pairs(xp, estimates * precision), precision], -1).reshape(len(estimates), -1)


def with_count(xp: Any, features: Any, layout: Layout, share: Any) -> Any:
    """Append the share [N, 1] of active nodes, and scale the received sums up to all K."""
    blocks = []
    for stream in range(layout.streams * (layout.front_end != "separate")):
        blocks.append(features[:, layout.columns(stream, 0, layout.axes)] / share.clip(1 / layout.nodes))
        blocks.append(features[:, layout.columns(stream, layout.axes, layout.block - layout.axes)])
    done = layout.streams * layout.block if blocks else 0
    return xp.concatenate([*blocks, features[:, done:], share], -1)


def equalised(features: Any, layout: Layout, stream: int, node: int) -> Any:
    """A node's equalised symbols [N, 2U] from the `separate` front end."""
    start = layout.columns(stream, 3 * layout.uses * node, 0).start
    precisions = [start + layout.axes + axis // 2 for axis in range(layout.axes)]
    return features[:, start : start + layout.axes] / features[:, precisions]


def energies(features: Any, layout: Layout, antennas: int) -> Any:
    """‖y‖² / R in each use [N, U], from the `aggregate` features of one stream. It does not depend on G."""
    uses = layout.uses
    real, imaginary = (features[:, list(range(2 * uses + axis, 4 * uses, 2))] for axis in (0, 1))
    along = (real * real + imaginary * imaginary) * features[:, 4 * uses : 5 * uses] / layout.nodes
    return along + features[:, 5 * uses : 6 * uses] * ((antennas - 1) / antennas)


def received_sum(features: Any, layout: Layout, stream: int) -> Any:
    """The estimate [N, axes] of a stream's sum that a decoder made for a plain channel reads."""
    if layout.front_end != "separate":
        return features[:, layout.columns(stream, 0, layout.axes)]
    return sum(equalised(features, layout, stream, node) for node in range(layout.nodes))
