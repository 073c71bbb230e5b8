"""The usual time between an asset's ticks.

Bars keep a regular pace, and a return over more bars is larger. Trades come when they like, and each counts
as one step of business time.
"""

import math

from volkernels.arrays import Record
from volkernels.clock.state import HOUR, LONGEST_BAR, MINUTE, WEEK, YEAR
from volkernels.jit import kernel

_SAME = 1.25
_FIRST_GAPS, _NEW_BAR, _NEW_RATE = 5, 6, 16
_REGULAR = 0.4
_COUNTED_AFTER, _FEWEST_OPEN = 20, 0.08
_TRADING_SHARE = 0.5
"""Of a day, if nothing says better: between a stock's quarter and a currency's whole."""


@kernel
def _is_same(gap: float, other: float) -> bool:
    return other / _SAME < gap < other * _SAME


@kernel
def is_regular(clock: Record) -> bool:
    """Whether the ticks are bars."""
    return bool(clock.regularity > _REGULAR)


@kernel
def is_intraday(clock: Record) -> bool:
    """Whether the ticks are close enough to show a daily pattern."""
    return bool(0 < clock.gap <= LONGEST_BAR * 1.05)


@kernel
def shortest_break(clock: Record) -> float:
    """A gap under this is never taken for one."""
    if is_regular(clock):
        return float(max(1.75 * clock.gap, clock.gap + 4.5 * MINUTE))
    return float(max(12 * clock.gap, HOUR / 2))


@kernel
def is_ordinary(clock: Record, gap: float) -> bool:
    """Whether a tick after this gap is just the next one."""
    if not is_intraday(clock):
        return bool(clock.gap == 0 or gap > LONGEST_BAR)
    return _is_same(gap, clock.gap) if is_regular(clock) else gap < shortest_break(clock)


@kernel
def trading_time(gap: float) -> float:
    """The part of a bar of this length in which prices move."""
    return gap if gap <= LONGEST_BAR else max(_TRADING_SHARE * gap, LONGEST_BAR)


@kernel
def _change_to(clock: Record, gap: float) -> None:
    clock.gap, clock.other_gaps, clock.odd_gaps = gap, 0, 0


@kernel
def follow(clock: Record, gap: float) -> None:
    """Learn from the time since the last tick."""
    if clock.gap == 0 or (clock.ticks <= _FIRST_GAPS and gap < clock.gap / _SAME):
        clock.gap, clock.regularity = gap, 0.5
        return
    is_usual = _is_same(gap, clock.gap)
    clock.regularity += (is_usual - clock.regularity) * max(1 / (clock.ticks + 8), 0.02)
    if is_usual or not is_regular(clock):  # tracks the median
        most = 1 + (0.02 if is_regular(clock) else max(6 / clock.ticks, 0.02))
        clock.gap = min(max(gap, clock.gap / most), clock.gap * most)
    if is_usual:
        clock.other_gaps = clock.odd_gaps = 0
        return
    clock.odd_gaps = max(clock.odd_gaps, 0) + 1 if gap > clock.gap else min(clock.odd_gaps, 0) - 1
    if abs(gap - clock.other_gap) < 0.05 * gap and clock.other_gaps > 0:
        clock.other_gaps += 1
    elif clock.other_gaps < 2 or gap < clock.other_gap:  # a longer gap among the new bars is their break
        clock.other_gap, clock.other_gaps = gap, 1
    if clock.other_gaps >= _NEW_BAR:
        if is_regular(clock) and clock.ticks > 2 * _NEW_BAR:
            clock.log_bar_size += 0.5 * math.log(trading_time(gap) / trading_time(clock.gap))
        clock.regularity = max(clock.regularity, 0.8)
        _change_to(clock, gap)
    elif abs(clock.odd_gaps) >= _NEW_RATE:
        _change_to(clock, gap)


@kernel
def periods_in_a_year(clock: Record) -> tuple[float, float]:
    """The fewest and the most that fit the ticks so far, or zeros. Only a week shows all of the breaks."""
    if clock.ticks < _COUNTED_AFTER:
        return 0.0, 0.0
    if clock.last_time - clock.first_time > WEEK and is_regular(clock):
        return clock.periods_per_year, clock.periods_per_year
    return _FEWEST_OPEN * YEAR / clock.gap, YEAR / clock.gap
