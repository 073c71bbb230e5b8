"""What may be known of a market's hours before any tick: its zone, and its exchange's sessions."""

from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats, Record
from volkernels.clock.state import DAY
from volkernels.jit import kernel


class Timetable(NamedTuple):
    """Any of it may be empty. All times are in UTC and in order."""

    changes: Floats
    """When the zone's offset from UTC changes."""
    offsets: Floats
    """From each of those times on. The first also holds before."""
    opens: Floats
    """Of each stretch of trading. A day with a lunch break has two."""
    closes: Floats


NO_TIMETABLE = Timetable(*(np.zeros(0) for _ in Timetable._fields))


@kernel
def latest_before(times: Floats, time: float) -> int:
    """The index of the last of `times` that is not after `time`, or -1."""
    low, high = 0, len(times)
    while low < high:
        middle = (low + high) // 2
        if times[middle] <= time:
            low = middle + 1
        else:
            high = middle
    return low - 1


@kernel
def zone_offset(table: Timetable, time: float) -> float:
    """Local time less UTC."""
    if len(table.changes) == 0:
        return 0.0
    return float(table.offsets[max(latest_before(table.changes, time), 0)])


@kernel
def local_time(clock: Record, table: Timetable, time: float) -> float:
    """The time in which the market's habits stay the same all year."""
    return float(time + zone_offset(table, time) + clock.shift)


@kernel
def time_of_day(time: float) -> float:
    """Seconds since midnight."""
    return float(time - DAY * np.floor(time / DAY))


@kernel
def weekday(time: float) -> int:
    """0 is Monday."""
    return (int(np.floor(time / DAY)) + 3) % 7


@kernel
def apart(time: float, other: float) -> float:
    """How much later in the day `time` is than `other`, between -12 and 12 hours."""
    return time_of_day(time - other + DAY / 2) - DAY / 2


@kernel
def covers(table: Timetable, time: float) -> bool:
    """Whether the calendar knows the sessions around this time."""
    return bool(len(table.opens) > 2 and table.opens[0] <= time < table.opens[-2])
