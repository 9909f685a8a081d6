"""Numbers that stand for "no reading", but were not declared."""

import itertools

import numpy as np

from learned_comp._base import Array

FAR, SUSPECT = 5.0, 0.5  # the gap to the rest over its range: for any repeated value, and for a usual marker
EXTREMES = 3  # distinct values at each end that may be markers
USUAL = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 6999, 7999, 8888, 32767, 32768, 65535)
USUAL_NEGATIVE = (-200, -127)
VARIED = 4  # distinct values that the rest needs, or two states would count as a marker and a reading


def far_marker(rows: Array) -> tuple[float, int] | None:
    """A value that stands far from the rest of its column twice in the table [N, K], or once if it is a usual marker;
    and that column."""
    apart = [(value, gap, column) for column, own in enumerate(rows.T) for value, gap in _apart(own).items()]
    for value, gap, column in apart:
        usual = abs(value) in USUAL or value in USUAL_NEGATIVE
        repeated = sum(np.count_nonzero(rows[:, place] == value) for other, _, place in apart if other == value) > 1
        if (usual and repeated) or (gap > FAR and (usual or repeated)):
            return value, column
    return None


def _apart(readings: Array) -> dict[float, float]:
    """The outer values that are cut off from the rest, with their gaps. A long tail has values all along the way."""
    values, found = np.unique(readings), dict[float, float]()
    for low, high in itertools.product(range(EXTREMES + 1), repeat=2):
        if len(values) - low - high >= VARIED:
            rest, outer = values[low : len(values) - high], (*values[:low], *values[len(values) - high :])
            gaps = {float(x): max(rest[0] - x, x - rest[-1]) / (rest[-1] - rest[0]) for x in outer}
            found |= gaps if min(gaps.values(), default=0) > SUSPECT else {}
    return found
