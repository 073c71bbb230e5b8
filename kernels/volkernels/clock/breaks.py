"""The breaks that an asset's ticks have shown. All times here are local.

Every long gap is noted, with the time of day at which it began and its length. It earns a vote for its
weekday, and lengthens a streak, each time that it comes again, and loses both when the market trades through
it. So an outage is never expected, a night is after two days, and a weekend after two weeks. A gap over hours
that have never had a tick is expected at once.
"""

import math

from volkernels.arrays import Record
from volkernels.clock import pace
from volkernels.clock.state import BREAKS, DAY, HOUR, MINUTE, NIGHT, SLOT
from volkernels.clock.timetable import apart, time_of_day, weekday
from volkernels.jit import kernel

_SURE, _MOST_VOTES = 2, 3
_SATURDAY = 5
_SHORTEST_LAST_BAR = 4.5 * MINUTE
_PRIOR_SAMPLES, _KIN_SAMPLES, _MOST_SAMPLES = 1.0, 8.0, 80.0
_CLOSED_SHARE, _LONGEST_PRIOR = 0.1, 2 * HOUR
"""Before any is seen, a closed hour is worth this share of an open one, up to so many."""


@kernel
def _tolerance(clock: Record, k: int) -> float:
    """By how much a break's edges may differ. In a thin market the last bar is often missing."""
    if not pace.is_intraday(clock):
        return float(clock.gap / 2)
    return float(max(min(clock.length[k] / 8, 20 * MINUTE), clock.gap / 2))


@kernel
def _begins_at(clock: Record, k: int, time: float) -> bool:
    return abs(apart(time, clock.closes[k])) <= _tolerance(clock, k)


@kernel
def is_expected(clock: Record, k: int, day: int) -> bool:
    """Whether break k, or another that begins with it, should come on this weekday."""
    if clock.length[k] < pace.shortest_break(clock):
        return False
    votes = clock.votes[k, day]
    return bool(votes >= _SURE or (clock.streak[k] >= _SURE and votes > -_SURE))


@kernel
def has_traded_on(clock: Record, day: int) -> bool:
    """Whether this weekday has ever had a tick."""
    return bool(clock.weekdays >> day & 1)


@kernel
def past_weekend(clock: Record, time: float) -> float:
    """Saturdays and Sundays are closed until one has had a tick."""
    while weekday(time) >= _SATURDAY and not has_traded_on(clock, weekday(time)):
        time += DAY
    return time


@kernel
def likeliest(clock: Record, k: int, day: int) -> int:
    """Of the breaks that begin with break k, the one that this weekday has: the night, or the weekend."""
    best = k
    for other in range(clock.breaks):
        if other != best and abs(apart(clock.closes[other], clock.closes[k])) <= _tolerance(clock, other):
            lead = max(clock.votes[other, day], 0) - max(clock.votes[best, day], 0)
            is_shorter = pace.shortest_break(clock) <= clock.length[other] < clock.length[best]
            if lead > 0 or (lead == 0 and is_shorter and clock.streak[other] >= _SURE):
                best = other
    return best


@kernel
def reopening(clock: Record, k: int, close: float) -> float:
    """When trading resumes after break k, or its like on that weekday, begins at `close`."""
    time = close + clock.length[likeliest(clock, k, weekday(close))]
    return past_weekend(clock, time) if time - close >= NIGHT else time


@kernel
def is_last_tick(clock: Record, until_close: float) -> bool:
    """Whether a tick that comes this long before a close has no other after it."""
    if not pace.is_regular(clock):
        return bool(-clock.gap / 2 - MINUTE < until_close < clock.gap)
    # A session need not be a whole number of bars long. Then a short one ends it.
    reach = min(0.9 * clock.gap, _SHORTEST_LAST_BAR) if pace.is_intraday(clock) else 0.9 * clock.gap
    return bool(-clock.gap / 2 < until_close < reach)


@kernel
def coming(clock: Record, time: float) -> tuple[int, float]:
    """The next break that is expected within half a day, and the seconds until it begins. -1 if none is."""
    found, soonest = -1, math.inf
    for k in range(clock.breaks):
        until = -apart(time, clock.closes[k])
        is_ahead = until >= 0 or is_last_tick(clock, until)
        if is_ahead and until < soonest and is_expected(clock, k, weekday(time + until)):
            found, soonest = k, until
    return found, soonest


@kernel
def _vote(clock: Record, k: int, day: int, change: int) -> None:
    clock.votes[k, day] = min(max(clock.votes[k, day] + change, -_SURE), _MOST_VOTES)


@kernel
def _give_up(clock: Record, k: int) -> None:
    """Break k has failed to come twice in a row. If it is the night, the weekend has moved with it."""
    for other in range(clock.breaks):
        if other == k or (NIGHT <= clock.length[k] < DAY and _begins_at(clock, other, clock.closes[k])):
            clock.streak[other] = clock.misses[other] = 0
            for day in range(7):
                clock.votes[other, day] = min(clock.votes[other, day], 0)


@kernel
def trade_through(clock: Record, start: float, end: float) -> None:
    """The market was open from one tick to the next, which speaks against any break that begins between."""
    for k in range(clock.breaks):
        until = time_of_day(clock.closes[k] + _tolerance(clock, k) - start)
        if until < end - start:
            day = weekday(start + until - _tolerance(clock, k))
            clock.misses[k] += clock.votes[k, day] >= _SURE
            _vote(clock, k, day, -1)
            clock.streak[k] = max(clock.streak[k] - 2, 0)
            if clock.misses[k] >= _SURE:
                _give_up(clock, k)


@kernel
def find(clock: Record, start: float, end: float) -> int:
    """The break that this gap is, or -1."""
    for k in range(clock.breaks):
        if _begins_at(clock, k, start):
            close = start - apart(start, clock.closes[k])
            if abs(end - close - clock.length[k]) <= _tolerance(clock, k):
                return k
    return -1


@kernel
def _worth(clock: Record, k: int) -> float:
    """Of keeping it. A long one is kept through a week of a thin market's missing bars."""
    votes = 0
    for day in range(7):
        votes = max(votes, clock.votes[k, day])
    return float(max(votes, clock.streak[k]) + 0.5 * math.log(clock.length[k]))


@kernel
def _is_untraded(clock: Record, start: float, end: float) -> bool:
    """Whether no tick has ever come in the middle of this gap, by its weekday or else its time of day."""
    middle = (start + end) / 2
    if end - start > 1.25 * DAY:
        return not has_traded_on(clock, weekday(middle))
    slot, reach = int(time_of_day(middle) / SLOT), int(min(clock.gap, (end - start) / 3) / SLOT)
    for near in range(slot - reach, slot + reach + 1):
        if clock.slot_days[near % int(DAY / SLOT)]:
            return False
    return end - start >= HOUR / 2


@kernel
def _add(clock: Record, start: float, end: float) -> int:
    k = clock.breaks
    if k < BREAKS:
        clock.breaks += 1
    else:
        k = 0
        for other in range(1, BREAKS):
            if _worth(clock, other) < _worth(clock, k):
                k = other
    clock.closes[k], clock.length[k] = time_of_day(start), end - start
    clock.squares[k] = clock.samples[k] = clock.streak[k] = clock.wider[k] = 0
    for day in range(7):
        clock.votes[k, day] = 0
    if _is_untraded(clock, start, end):
        clock.votes[k, weekday(start)] = 1
        clock.streak[k] = end - start < DAY
    return int(k)


@kernel
def _fit_edges(clock: Record, k: int, start: float, end: float) -> None:
    """A tick within the break narrows it at once. It widens only if it keeps being wider."""
    close = start - apart(start, clock.closes[k])
    reopens = close + clock.length[k]
    clock.wider[k] = clock.wider[k] + 1 if start < close or end > reopens else 0
    if clock.wider[k] < _MOST_VOTES:
        start, end = max(start, close), min(end, reopens)
    else:
        clock.wider[k] = 0
    clock.closes[k], clock.length[k] = time_of_day(start), end - start


@kernel
def take(clock: Record, start: float, end: float) -> int:
    """Note a gap that is long enough to be a break. Gives its index."""
    k, day = find(clock, start, end), weekday(start)
    if k < 0:
        k = _add(clock, start, end)
    _fit_edges(clock, k, start, end)
    for other in range(clock.breaks):
        if other != k and _begins_at(clock, other, start) and clock.votes[other, day] > 0:
            _vote(clock, other, day, -1)
    clock.votes[k, day] = max(clock.votes[k, day], 0)
    _vote(clock, k, day, 1)
    clock.streak[k], clock.misses[k] = min(clock.streak[k] + 1, _MOST_VOTES), 0
    return k


@kernel
def _is_regular(clock: Record, k: int) -> bool:
    for day in range(7):
        if is_expected(clock, k, day):
            return True
    return False


@kernel
def displacement(clock: Record, start: float, end: float, knows_zone: bool) -> float:
    """By how much this gap shows the market's clock to have moved, or 0.

    A night that ends an hour off is daylight saving. One of the usual length at another time shows any other
    move, and mends a late opening that was taken for daylight saving.
    """
    if end - start < NIGHT or not pace.is_intraday(clock):
        return 0.0
    moved = 0.0
    for k in range(clock.breaks):
        if clock.length[k] >= NIGHT and _is_regular(clock, k):
            tolerance = min(_tolerance(clock, k), 20 * MINUTE)
            late = apart(end, clock.closes[k] + clock.length[k])
            if abs(late) <= tolerance:
                return 0.0
            if abs(apart(start, clock.closes[k])) <= tolerance:
                if abs(abs(late) - HOUR) <= tolerance and not knows_zone:
                    moved = math.copysign(HOUR, late)
            elif abs(end - start - clock.length[k]) <= tolerance / 2 and moved == 0:
                moved = round(late / SLOT) * SLOT
    return moved


@kernel
def _is_kin(clock: Record, k: int, start: float, end: float) -> bool:
    """Nights, weekends and holidays that end at the same time of day are much alike."""
    if abs(apart(end, clock.closes[k] + clock.length[k])) > _tolerance(clock, k):
        return False
    return bool(clock.length[k] >= NIGHT if end - start >= NIGHT else _begins_at(clock, k, start))


@kernel
def ends_as_usual(clock: Record, start: float, end: float) -> bool:
    """Whether this gap ends as a regular break does, like the one after a holiday or a half day."""
    for k in range(clock.breaks):
        if _is_kin(clock, k, start, end) and _is_regular(clock, k):
            return True
    return False


@kernel
def size(clock: Record, start: float, end: float) -> float:
    """Of the return over this break: what it has shown, drawn toward its kin, and they toward a guess."""
    closed = min(_CLOSED_SHARE * (end - start), _LONGEST_PRIOR)
    squares, samples = _PRIOR_SAMPLES * (1 + closed / clock.gap), _PRIOR_SAMPLES
    for k in range(clock.breaks):
        if _is_kin(clock, k, start, end):
            squares, samples = squares + clock.squares[k], samples + clock.samples[k]
    square = squares / samples
    own = find(clock, start, end)
    if own >= 0:
        square = (clock.squares[own] + _KIN_SAMPLES * square) / (clock.samples[own] + _KIN_SAMPLES)
    return math.sqrt(square * (1 + 1 / samples))  # few samples leave the size in doubt


@kernel
def learn_size(clock: Record, k: int, ratio: float) -> None:
    """`ratio` is the size of the return over break k, in mean sizes of an ordinary one."""
    kept = min(1.0, _MOST_SAMPLES / (clock.samples[k] + 1))
    clock.squares[k] = kept * (clock.squares[k] + ratio**2 / max(clock.spread, 1.0))
    clock.samples[k] = kept * (clock.samples[k] + 1)
