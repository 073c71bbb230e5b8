"""From a horizon, as a user gives it, to a number of an asset's coming ticks."""

import math
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats
from volkernels.clock.state import DAY, LONGEST_BAR, MINUTE, NIGHT
from volkernels.clock.timetable import zone_offset
from volstream import durations, limits
from volstream.engine.assets import Asset
from volstream.errors import WrongState

_DAYS_IN = {"d": 1, "w": 7}
_SHORTEST_CLOSE = 25 * MINUTE


class Span(NamedTuple):
    """A horizon for one asset."""

    periods: int
    end: int
    """When its last tick is expected, in nanoseconds. 0 if the ticks have no times."""


def _to_close(times: Floats, gap: float) -> float:
    """`times` begins with the latest tick's. At a close, the next one is meant."""
    if gap > LONGEST_BAR:
        return 1
    closes, pauses = times[1:-1] - times[0], np.diff(times)[1:]
    nights = np.flatnonzero(pauses >= max(NIGHT, 1.5 * gap))
    if len(nights) and closes[nights[0]] <= DAY:
        return int(nights[0]) + 1
    if times[-1] - times[0] <= DAY:
        return math.inf
    # A market that trades almost round the clock closes at the day's longest pause.
    longest = int(np.argmax(pauses * (closes <= DAY)))
    if pauses[longest] - gap >= max(_SHORTEST_CLOSE, gap / 2):
        return longest + 1
    if not len(nights) and times[-1] - times[0] > 7 * DAY:
        raise WrongState("its ticks have shown no close; give a duration, or set a calendar")
    return int(nights[0]) + 1 if len(nights) else math.inf


def _after_trading_days(local: Floats, days: int, gap: float) -> float:
    """The same time of day, so many days on. A day counts if the market is open at about that time."""
    end, reach = local[0], max(gap, NIGHT) / 2
    while days and end < local[-1]:
        end += DAY
        nearest = local[min(int(local.searchsorted(end - reach)), len(local) - 1)]
        days -= bool(abs(nearest - end) <= reach)
    return math.inf if days else float(end)


def _to_end_of(text: str, times: Floats, asset: Asset, gap: float) -> float:
    seconds, parts = durations.nanoseconds(text, "a horizon") / 1e9, durations.parts(text)
    if not seconds:
        raise ValueError("a horizon must be longer than 0")
    end = times[0] + seconds
    if parts[0][1] in _DAYS_IN:  # these keep the time of day across a change to summer time
        times = times + [zone_offset(asset.group.timetable, time) for time in times.tolist()]
        days = int(parts[0][0]) if parts[0][1] == "d" and gap < 1.25 * DAY else 0
        end = _after_trading_days(times, days, gap) + seconds - days * DAY
    periods = max(int(times.searchsorted(end - gap / 4)), 1)
    return periods if periods < len(times) else math.inf


def span(asset: Asset, horizon: str) -> Span:
    """`horizon` is a number of periods, a duration or "close". Raises a ValueError or a WrongState."""
    text, clock = horizon.strip(), asset.group.clocks[asset.slot]
    if text.isascii() and text.isdecimal() and len(text) < 12:
        if not 0 < int(text) <= limits.HORIZON:
            raise ValueError(f"horizon must lie between 1 and {limits.HORIZON}, not {text}")
        end = asset.group.coming_ticks(asset.slot, int(text))[0][-1] if clock["gap"] else 0
        return Span(int(text), int(end))
    if text.lower() != "close" and not durations.parts(text):
        raise ValueError(f"a horizon is periods, a duration such as 30m or 1d, or close, not {text[:70]!r}")
    if not (gap := float(clock["gap"])):
        raise WrongState(f"the horizon {text} needs two ticks with times, and {asset.name!r} has none")
    for count in (limits.HORIZON // 50, limits.HORIZON + 1):  # most horizons need only the first
        coming = asset.group.coming_ticks(asset.slot, count)[0]
        times = np.append(clock["last_time"], coming / 1e9)
        periods = _to_close(times, gap) if text.lower() == "close" else _to_end_of(text, times, asset, gap)
        if periods <= limits.HORIZON:
            return Span(int(periods), int(coming[int(periods) - 1]))
    raise ValueError(f"the horizon {text} of {asset.name!r} lies over {limits.HORIZON} periods ahead")
