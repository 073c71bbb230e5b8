"""When the next tick is due: by the calendar where there is one, and otherwise by the learned breaks.

A feed stamps its bars with their start or their end, and may trade longer than its exchange. So the ticks on
either side of a calendar's break lie at some distance from it, which is learned.
"""

import math

from volkernels.arrays import Floats, Ints, Record, Records
from volkernels.clock import breaks, pace
from volkernels.clock.state import DAY, HOUR, NIGHT
from volkernels.clock.timetable import Timetable, covers, latest_before, local_time, weekday, zone_offset
from volkernels.jit import kernel

_SHORT, _LONG = 0, 1
_FARTHEST_LAG = 6 * HOUR
_IGNORED = -2
_LONGEST_HOLIDAY = 14
_MOST_BREAKS_PASSED = 400


@kernel
def _kind(table: Timetable, session: int) -> int:
    """Of the break after this session."""
    return _LONG if table.opens[session + 1] - table.closes[session] >= NIGHT else _SHORT


@kernel
def _has_calendar(clock: Record, table: Timetable, time: float) -> bool:
    return covers(table, time) and clock.calendar_kept[_LONG] > _IGNORED


@kernel
def _next_session_end(clock: Record, table: Timetable, time: float) -> int:
    """The first session whose last tick is still to come, or is this one."""
    session = max(latest_before(table.closes, time - 2 * _FARTHEST_LAG), 0)
    while session < len(table.opens) - 2:
        kind = _kind(table, session)
        until = table.closes[session] + clock.close_lag[kind] - time
        if clock.calendar_kept[kind] > _IGNORED and (until >= 0 or breaks.is_last_tick(clock, until)):
            break
        session += 1
    return session


@kernel
def next_break(clock: Record, table: Timetable, time: float) -> tuple[float, float]:
    """The last tick before the next break that is in sight, and the first after. Infinite if none is."""
    close = reopens = math.inf
    has_calendar = pace.is_intraday(clock) and _has_calendar(clock, table, time)
    if has_calendar:
        session = _next_session_end(clock, table, time)
        kind = _kind(table, session)
        close = table.closes[session] + clock.close_lag[kind]
        reopens = table.opens[session + 1] + clock.open_lag[kind]
    if clock.breaks:
        local = local_time(clock, table, time)
        k, until = breaks.coming(clock, local)
        if (
            k >= 0
            and time + until < close - clock.gap / 2
            and not (has_calendar and clock.length[k] >= NIGHT)
        ):
            close = time + until
            reopens = breaks.reopening(clock, k, local + until) - (local - time)
            reopens += zone_offset(table, time) - zone_offset(table, reopens)
    return close, reopens


@kernel
def _has_session(table: Timetable, date: float) -> bool:
    """Whether a daily bar with this stamp has one.

    The stamp may be any midnight of its date, or the close.
    """
    session = latest_before(table.closes, date + DAY - 3 * HOUR)
    return bool(session >= 0 and table.closes[session] > date - 3 * HOUR)


@kernel
def _next_day(clock: Record, table: Timetable, time: float, later: float) -> float:
    """Move a bar of a day or more past the weekend and the holidays."""
    if clock.gap > 1.25 * DAY:
        return later
    if covers(table, later) and _has_session(table, time):
        later = time + clock.gap
        for _ in range(_LONGEST_HOLIDAY):
            if _has_session(table, later):
                break
            later += DAY
        return float(later)
    local = local_time(clock, table, later)
    return float(later + breaks.past_weekend(clock, local) - local if clock.ticks > 5 else later)


@kernel
def next_tick(clock: Record, table: Timetable, time: float) -> tuple[float, bool, float]:
    """After a tick at `time`: when the next is due, whether a break lies between, and when the day closes."""
    close, reopens = next_break(clock, table, time)
    is_break = breaks.is_last_tick(clock, close - time) and reopens > time + clock.gap
    later = reopens if is_break else time + clock.gap
    if not pace.is_intraday(clock):
        later = _next_day(clock, table, time, later)
    elif not is_break and pace.is_regular(clock) and time < close < later - 0.1 * clock.gap:
        later = close
    return later, is_break, close if reopens - close >= NIGHT else math.inf


@kernel
def open_seconds(clock: Record, table: Timetable, start: float, end: float) -> float:
    """Of the time between these two, that in which ticks are expected."""
    if not pace.is_intraday(clock):
        closed = next_tick(clock, table, clock.last_time)[0] - clock.last_time - clock.gap
        return float(max(end - start - closed, 0.0))
    total, time = 0.0, start - min(start - clock.last_time, 7 * DAY)  # `start` may lie within a break
    for _ in range(_MOST_BREAKS_PASSED):
        close, reopens = next_break(clock, table, time)
        if close == math.inf:
            close = reopens = time + DAY / 4
        total += max(min(close, end) - max(time, start), 0.0)
        if reopens >= end:
            return total
        time = max(reopens, time + clock.gap)
    return total + end - time


@kernel
def calendar_break(clock: Record, table: Timetable, start: float, end: float) -> int:
    """The session after which the calendar has a break much like this gap, or -1."""
    if not (covers(table, start) and covers(table, end)):
        return -1
    session = latest_before(table.opens, (start + end) / 2)
    close, reopens = table.closes[session], table.opens[session + 1]
    reach = _FARTHEST_LAG if _kind(table, session) == _LONG else max((reopens - close) / 2, clock.gap)
    is_like = (
        abs(start - close) <= reach and abs(end - reopens) <= reach and end - start > (reopens - close) / 4
    )
    return session if is_like else -1


@kernel
def guess_lags(clock: Record, table: Timetable) -> None:
    """Until a break shows better: bars that begin on the opening are stamped with their start."""
    if covers(table, clock.first_time) and clock.calendar_kept[_LONG] == 0:
        on_opening = table.opens[latest_before(table.opens, clock.first_time)] == clock.first_time
        for kind in (_SHORT, _LONG):
            if clock.calendar_kept[kind] == 0:
                clock.close_lag[kind] = -clock.gap if on_opening else 0.0
                clock.open_lag[kind] = 0.0 if on_opening else clock.gap


@kernel
def take_calendar_break(clock: Record, table: Timetable, session: int, start: float, end: float) -> None:
    """Learn from a gap that is the calendar's break after this session. Two in a row change a lag."""
    kind = _kind(table, session)
    close_lag, open_lag = start - table.closes[session], end - table.opens[session + 1]
    is_first, agreement = clock.calendar_kept[kind] <= 0, pace.shortest_break(clock) / 4
    if is_first or abs(close_lag - clock.seen_close_lag[kind]) < agreement:
        clock.close_lag[kind] = close_lag if is_first else max(close_lag, clock.seen_close_lag[kind])
    if is_first or abs(open_lag - clock.seen_open_lag[kind]) < agreement:
        clock.open_lag[kind] = open_lag if is_first else min(open_lag, clock.seen_open_lag[kind])
    clock.seen_close_lag[kind], clock.seen_open_lag[kind], clock.calendar_kept[kind] = close_lag, open_lag, 1


@kernel
def trade_through_calendar(clock: Record, table: Timetable, start: float, end: float) -> None:
    """A feed that keeps ticking in the middle of the calendar's breaks does not have them."""
    if covers(table, start):
        session = latest_before(table.opens, start)
        close, reopens, kind = table.closes[session], table.opens[session + 1], _kind(table, session)
        if start < close + min((reopens - close) / 2, _FARTHEST_LAG) <= end:
            clock.calendar_kept[kind] = max(min(clock.calendar_kept[kind], 0) - 1, _IGNORED)


@kernel
def note_weekday(clock: Record, local: float) -> None:
    """This weekday has had a tick."""
    clock.weekdays |= 1 << weekday(local)


@kernel
def measure_silence(
    clocks: Records, table: Timetable, slots: Ints, heard: Floats, now: float, seconds: Floats
) -> None:
    """For each slot, the open time that has passed since its last tick arrived, at `heard`.

    A feed may be delayed, or a backfill may have ended long ago. So that time is counted from the tick's own
    time too, and the larger count holds.
    """
    for k in range(len(slots)):
        clock, waited = clocks[slots[k]], now - heard[k]
        seconds[k] = waited
        if clock.gap:
            seconds[k] = open_seconds(clock, table, clock.last_time, clock.last_time + waited)
            if heard[k] > clock.last_time:
                seconds[k] = max(seconds[k], open_seconds(clock, table, heard[k], now))
