"""Which rows of a long table belong together, where its sensors do not share their times."""

from collections import defaultdict
from datetime import UTC, datetime

import numpy as np

from learned_comp._base import Array
from learned_comp.readers._columns import Column


def instants(clocks: list[Column]) -> Array | None:
    """Each row's time as a number, from ISO dates and times or else from a column of numbers."""
    texts = [column for column in clocks if column.is_times and len(set(column.cells)) > 1] or clocks[:1]
    dates = [column for column in clocks if column.is_times and column not in texts and ":" not in column.cells[0]]
    try:
        stamps = [
            datetime.fromisoformat(" ".join(cells)) for cells in zip(*(c.cells for c in dates[:1] + texts), strict=True)
        ]
    except ValueError:
        numbers = [column.numbers for column in clocks if not np.isnan(column.numbers).any()]
        return numbers[0] if len(numbers) == len(clocks) == 1 else None
    return np.array([(stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)).timestamp() for stamp in stamps])


def usual_step(sensor: Column, times: Array) -> float:
    """The median time from a sensor's reading to its next."""
    own = defaultdict(list)
    for name, time in zip(sensor.cells, times.tolist(), strict=True):
        own[name].append(time)
    steps = np.concatenate([np.diff(sorted(each)) for each in own.values()])
    return float(np.median(steps)) if len(steps) else 0.0


def counts_instants(counter: Column, sensor: Column, times: Array) -> bool:
    """Whether most rows with the same count lie within half a step of each other."""
    own = defaultdict(list)
    for count, time in zip(counter.cells, times.tolist(), strict=True):
        own[count].append(time)
    return bool(np.median([max(each) - min(each) for each in own.values()]) < usual_step(sensor, times) / 2)


def slots_of(sensor: Column, times: Array) -> list[int]:
    """A number for each row. A slot holds a sensor once, and is at most half a step long."""
    longest, slots = usual_step(sensor, times) / 2, [0] * len(times)
    number, start, present = -1, -np.inf, set[str]()
    for row in np.argsort(times, kind="stable").tolist():
        if times[row] - start > longest or sensor.cells[row] in present:
            number, start, present = number + 1, times[row], set()
        present.add(sensor.cells[row])
        slots[row] = number
    return slots
