"""What a user should know of a round that went through, but not as its settings suggest.

The texts hold no figures, so that Python shows each once in a loop of many rounds.
"""

import math
from collections.abc import Iterator

from learned_comp.federated._group import Group

POWER_RATIO = 2.0  # by which the power may differ from that under the design's prior
FEW = 64  # coordinates, below which the power says little of the prior
LEAST_KEPT = 0.5  # of an entry's length, after `clip`


def misfit_power(groups: list[Group]) -> Iterator[str]:
    spent = sum(group.link.energy for group in groups)
    planned = sum(group.link.planned_energy for group in groups)
    if groups[0].size >= FEW and spent * POWER_RATIO < planned:
        yield (
            "the updates leave most of the power unused, as the design's prior does not fit them; "
            "give its task a prior like the levels that they take, or narrow the range with clip or scale"
        )
    if groups[0].size >= FEW and spent > planned * POWER_RATIO:
        yield (
            "the updates take over twice the design's power, as its prior does not fit them; "
            "give its task a prior like the levels that they take"
        )


def notices(groups: list[Group], noise: float) -> Iterator[str]:
    if any(group.kept < LEAST_KEPT for group in groups):
        yield "clip cuts an entry to less than half its length, as a few values hold most of it; raise clip"
    if any(group.error > _promised(group, noise) for group in groups):
        yield (
            "norm may not bound one device's effect here: the range, rounding and the channel move the result by "
            "more than norm times a device's share; use more levels, a higher SNR or a range that fits the updates"
        )


def _promised(group: Group, noise: float) -> float:
    """The error that the settings accept: the least device's part in the mean, or the privacy noise in it."""
    if group.norm is None:
        return math.inf
    shares = group.weights / len(group.weights)
    return float(max(group.norm * shares.min(), noise * math.sqrt(group.size * (shares @ shares))))
