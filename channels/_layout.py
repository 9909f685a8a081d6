"""The real features that a front end hands to a decoder. U uses, K nodes."""

from dataclasses import dataclass, replace
from enum import StrEnum


class Front(StrEnum):
    """The front ends. Their values stand in codebook files."""

    DIRECT = "direct"  # per stream: the received sum [U]
    # Per stream: the matched sum [U], the least-squares sum [U] and its gain [U]. Then the residual energy [U].
    SUMMED = "aggregate"
    # Per stream and node: the equalised symbol over its error variance [U], and one over that variance [U].
    SEPARATE = "separate"
    # The antennas' sample covariance between the uses: its diagonal [U], then the entries above it, row by row.
    COVARIANCE = "covariance"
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

    @property
    def axes(self) -> int:
        return self.uses * (1 if self.intensity else 2)

    @property
    def block(self) -> int:
        """Columns per stream."""
        widths: dict[str, int] = {
            Front.DIRECT: self.axes,
            Front.SUMMED: 5 * self.uses,
            Front.SEPARATE: 3 * self.uses * self.nodes,
            Front.COVARIANCE: self.uses**2,
            Front.MEDIUM: self.medium_width,
        }
        return widths[self.front_end]

    @property
    def width(self) -> int:
        return self.streams * self.block + self.uses * (self.front_end == Front.SUMMED) + self.spatial + self.counted

    @property
    def has_sum(self) -> bool:
        return self.front_end != Front.COVARIANCE

    def with_spatial(self, spatial: bool) -> "Layout":
        return replace(self, spatial=spatial and self.front_end == Front.SUMMED)

    def reads(self, given: "Layout") -> bool:
        """Whether a decoder of this layout can use the `given` features. The sum can be had from most front ends."""
        if Front.MEDIUM in (self.front_end, given.front_end):
            return (self.front_end, self.width) == (given.front_end, given.width)
        return self.front_end == given.front_end or (self.front_end == Front.DIRECT and given.has_sum)

    def columns(self, stream: int, offset: int, count: int) -> slice:
        start = stream * self.block + offset
        return slice(start, start + count)
