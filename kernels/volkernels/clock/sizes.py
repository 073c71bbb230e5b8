"""What size is due for the return from this time to that, and what a tick teaches the clock."""

import math

from volkernels.arrays import Floats, Record, Records
from volkernels.clock import breaks, pace, pattern, schedule
from volkernels.clock.state import DAY, HOUR, NIGHT, WEEK, YEAR
from volkernels.clock.timetable import Timetable, local_time
from volkernels.jit import kernel

_OPEN_WEEKDAYS = 252 / (YEAR / WEEK * 5)
"""The share of weekdays that are no holiday."""
_KNOWN_AFTER = 10 * HOUR
_LONGEST_OUTAGE = DAY
_OUTAGE_POWER = 0.45
"""A little under the root: bars also go missing because nothing moved."""
_LARGEST_BREAK_RATIO = 5.0
_LEAN_ON_DAY = 0.5
"""How far a night's size follows the day's level, and not that of the last few ticks, as the filter's does.
"""


@kernel
def _is_break(clock: Record, table: Timetable, start: float, end: float) -> bool:
    """Whether the market was closed over this gap. Otherwise it is an outage, and prices moved unseen."""
    if end - start < pace.shortest_break(clock):
        return False
    if schedule.calendar_break(clock, table, start, end) >= 0:
        return True
    local_start, local_end = local_time(clock, table, start), local_time(clock, table, end)
    return breaks.ends_as_usual(clock, local_start, local_end) or end - start >= 2 * NIGHT


@kernel
def _slot(clock: Record, table: Timetable, time: float, opened_at: float, close: float) -> tuple[int, float]:
    local = local_time(clock, table, time)
    return pattern.slot_of(local, time - opened_at, close - time), local


@kernel
def _break_size(clock: Record, table: Timetable, start: float, end: float) -> float:
    return breaks.size(clock, local_time(clock, table, start), local_time(clock, table, end))


@kernel
def _day_over_recent(clock: Record, start: float, end: float) -> float:
    if end - start < NIGHT or clock.recent_level == 0 or start != clock.last_time:
        return 1.0
    return float((clock.level / clock.recent_level) ** _LEAN_ON_DAY)


@kernel
def step_after(clock: Record, table: Timetable, time: float, opened_at: float) -> tuple[float, float]:
    """When the tick after one at `time` is due, and its size. `opened_at` is the day's first tick."""
    later, is_break, close = schedule.next_tick(clock, table, time)
    size = math.exp(clock.log_bar_size) if clock.log_bar_size else 1.0
    if pace.is_intraday(clock):
        if is_break:
            size *= _break_size(clock, table, time, later) * _day_over_recent(clock, time, later)
        else:
            slot, local = _slot(clock, table, later, opened_at, close)
            size *= pattern.size(clock, slot, local)
    return later, size


@kernel
def _unexpected_size(clock: Record, table: Timetable, start: float, end: float) -> float:
    """Of a tick that has not come when it was due."""
    gap, bar = end - start, math.exp(clock.log_bar_size)
    if not pace.is_intraday(clock):
        return bar if pace.is_ordinary(clock, gap) else bar * math.sqrt(gap / pace.trading_time(clock.gap))
    if _is_break(clock, table, start, end):
        return bar * _break_size(clock, table, start, end) * _day_over_recent(clock, start, end)
    slot, local = _slot(clock, table, end, clock.opened_at, schedule.next_tick(clock, table, start)[2])
    usual = pattern.size(clock, slot, local) if gap < HOUR else 1.0
    if pace.is_ordinary(clock, gap):
        return bar * usual
    seconds = gap if gap < clock.gap else max(schedule.open_seconds(clock, table, start, end), clock.gap)
    return float(bar * usual * max(min(seconds, _LONGEST_OUTAGE) / clock.gap, 0.01) ** _OUTAGE_POWER)


@kernel
def _is_due(clock: Record, time: float) -> bool:
    return bool(abs(time - clock.next_time) <= 0.01 * clock.gap)


@kernel
def _is_short_bar(clock: Record, time: float) -> bool:
    """Whether the tick that comes now ends a session, as expected, before a whole bar has passed."""
    return _is_due(clock, time) and time - clock.last_time < 0.9 * clock.gap


@kernel
def _learn_gap(clock: Record, table: Timetable, start: float, end: float, value: float, size: float) -> None:
    """`value` is the size of the return and `size` that due, both as if the bars had never changed length."""
    gap, is_intraday = end - start, pace.is_intraday(clock)
    local_start, local_end = local_time(clock, table, start), local_time(clock, table, end)
    if clock.gap and gap >= pace.shortest_break(clock):
        pattern.close_slot(clock, False)
        session = schedule.calendar_break(clock, table, start, end)
        if session >= 0 and is_intraday:
            schedule.take_calendar_break(clock, table, session, start, end)
        k = breaks.take(clock, local_start, local_end)
        if is_intraday and clock.level > 0 and not math.isnan(value):
            level = clock.recent_level * _day_over_recent(clock, start, end)
            usual = size / _day_over_recent(clock, start, end)
            breaks.learn_size(clock, k, min(value / level, _LARGEST_BREAK_RATIO * usual))
        if gap >= NIGHT:
            clock.opened_at = end
        return
    is_ordinary = pace.is_ordinary(clock, gap) or _is_short_bar(clock, end)
    if is_intraday and is_ordinary and not math.isnan(value):
        close = schedule.next_tick(clock, table, start)[2]
        may_move = len(table.changes) == 0 and end - clock.opened_at > 2 * WEEK
        pattern.learn(
            clock, pattern.slot_of(local_end, end - clock.opened_at, close - end), value, size, may_move
        )
    breaks.trade_through(clock, local_start, local_end)
    if is_intraday:
        schedule.trade_through_calendar(clock, table, start, end)


@kernel
def _count_year(clock: Record, table: Timetable) -> None:
    """Work out a year's ticks and size from the coming week's schedule."""
    time, ticks, squares, has_weekend = clock.last_time, 0.0, 0.0, False
    if not pace.is_intraday(clock):
        has_weekend = clock.gap < 1.25 * DAY and not (clock.weekdays >> 5 & 1 and clock.weekdays >> 6 & 1)
        ticks = squares = WEEK / clock.gap * (5 / 7 if has_weekend else 1.0)
    else:
        end = time + WEEK
        while time < end:
            local = local_time(clock, table, time)
            k, until = breaks.coming(clock, local)
            close = time + (until if k >= 0 else DAY / 4)
            reopens = breaks.reopening(clock, k, local + until) - local + time if k >= 0 else close
            steps = max(min(close, end) - time, 0.0) / clock.gap
            ticks, squares = ticks + steps, squares + steps * max(clock.mean_square, 1.0)
            if k >= 0 and close < end:
                ticks, squares = ticks + 1, squares + _break_size(clock, table, close, reopens) ** 2
                has_weekend = has_weekend or reopens - close > DAY
            time = max(reopens, time + clock.gap)
    weeks = YEAR / WEEK * (_OPEN_WEEKDAYS if has_weekend else 1.0)
    clock.periods_per_year = weeks * ticks
    clock.yearly_size = math.exp(clock.log_bar_size) * math.sqrt(weeks * squares)


@kernel
def observe(clock: Record, table: Timetable, time: float) -> float:
    """The size due for a tick that comes at `time`. It takes note if the market's clock has moved."""
    start = clock.last_time
    if clock.ticks == 0:
        return 1.0
    if _is_due(clock, time):
        return float(clock.next_size)
    local_start, local_end = local_time(clock, table, start), local_time(clock, table, time)
    moved = breaks.displacement(clock, local_start, local_end, len(table.changes) > 0)
    clock.shift -= moved
    return _unexpected_size(clock, table, start, time) if clock.gap else 1.0


@kernel
def learn(clock: Record, table: Timetable, time: float, value: float, size: float) -> None:
    """Take in a tick. `value` is the size of its return, or NaN, and `size` what `observe` gave."""
    start, former_gap = clock.last_time, clock.gap
    if clock.ticks == 0:
        clock.first_time, clock.opened_at = time, time - HOUR
    else:
        bar = math.exp(clock.log_bar_size) if clock.log_bar_size else 1.0
        _learn_gap(clock, table, start, time, value / bar, size / bar)
        if not _is_short_bar(clock, time):
            pace.follow(clock, max(time - start, 1e-6))
    clock.last_time, clock.ticks = time, clock.ticks + 1
    schedule.note_weekday(clock, local_time(clock, table, time))
    clock.next_time, clock.next_size = time, 1.0
    if clock.gap:
        schedule.guess_lags(clock, table)
        clock.next_time, clock.next_size = step_after(clock, table, time, clock.opened_at)
        is_news = clock.yearly_size == 0 or clock.opened_at == time or not 0.8 < former_gap / clock.gap < 1.25
        if (
            (is_news or clock.ticks % 256 == 0)
            and time - clock.first_time >= _KNOWN_AFTER
            and clock.ticks > 5
        ):
            _count_year(clock, table)


@kernel
def relearn_break(
    clocks: Records, slot: int, table: Timetable, times: Floats, sizes: Floats, surprises: Floats, mended: int
) -> None:
    """If the tick `mended` came after a break, learn that break's size afresh from these consecutive ticks.

    `sizes` were due for them, and `surprises` are their returns' sizes over their forecasts, or NaN.
    """
    clock = clocks[slot]
    k = _break_before(clock, table, times, mended)
    if k >= 0:
        clock.squares[k] = clock.samples[k] = 0
        for t in range(len(times)):
            if not math.isnan(surprises[t]) and _break_before(clock, table, times, t) == k:
                ratio = min(surprises[t] * math.sqrt(clock.spread), _LARGEST_BREAK_RATIO)
                breaks.learn_size(clock, k, ratio * sizes[t] / math.exp(clock.log_bar_size))
        _count_year(clock, table)


@kernel
def _break_before(clock: Record, table: Timetable, times: Floats, t: int) -> int:
    if t == 0 or not pace.is_intraday(clock) or times[t] - times[t - 1] < pace.shortest_break(clock):
        return -1
    return breaks.find(clock, local_time(clock, table, times[t - 1]), local_time(clock, table, times[t]))


@kernel
def look_ahead(clocks: Records, slot: int, table: Timetable, times: Floats, sizes: Floats) -> None:
    """Fill in the expected times and sizes of a clock's coming ticks."""
    clock = clocks[slot]
    time, opened_at = clock.last_time, clock.opened_at
    for k in range(len(times)):
        times[k], sizes[k] = step_after(clock, table, time, opened_at)
        if times[k] - time >= NIGHT:
            opened_at = times[k]
        time = times[k]
