"""The front of error against margin."""

from collections.abc import Sequence

import numpy as np

from learned_comp._base import Array, generator, in_parallel
from learned_comp.search._widening import Widened, Widener

FIRST, LAST = 0.015, 0.7  # the ceilings, as shares of the way in log risk from one end to the other


def trace_front(
    widener: Widener, least: Array, widest: Array | None, known: Sequence[Array], ceilings: int, seed: int
) -> list[Widened]:
    """Tables that no other found beats in both, by rising margin. One chain of descents sets out from the `least` risk
    and raises the ceiling; another comes down from the `widest` margin."""
    first, others = widener.measured(least), [widener.measured(table) for table in known]
    last = None if widest is None else widener.measured(widest)
    span = 2.0 if last is None else last.score - first.score
    # With one descent from each end, the two take different ceilings.
    rising = np.geomspace(FIRST, LAST, ceilings) if ceilings > 1 else np.sqrt([FIRST * LAST])
    falling = np.geomspace(LAST, FIRST, ceilings)

    def chain(start: Widened) -> list[Widened]:
        found, table = [], start.table
        for number, share in enumerate(rising if start is first else falling):
            jump = generator(seed, "front", number).normal(size=table.shape) * 0.01
            found += widener.descend(table, jump, first.score, share * span)
            table = found[-1].table if found else table
        return found

    ends = [first] if last is None else [first, last]
    found = [each for part in in_parallel(chain, ends if span > 0 else []) for each in part]
    front: list[Widened] = []
    for each in sorted([*ends, *others, *found], key=lambda each: each.score):
        front += [each] if not front or each.margin > front[-1].margin else []
    return front
