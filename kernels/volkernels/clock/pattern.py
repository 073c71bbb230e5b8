"""The usual size of a return at each time of day.

Each slot holds the mean size of its returns, over the level at the time, of the last few months. One slot's
mean is noisy, so it is drawn toward those of its neighbours that are not clearly different. That smooths the
day's slow curve, and keeps its steps and the spikes of scheduled news.
"""

import math

from volkernels.arrays import Record
from volkernels.clock.state import DAY, DAY_SLOTS, EDGE_SLOTS, HOUR, MINUTE, SLOT, SLOTS
from volkernels.clock.timetable import time_of_day
from volkernels.jit import kernel

_MEMORY_DAYS = 100
_NOISE = 0.9
"""The variance of one |return| / level, over its squared mean."""
_REACH = 8
_SLOPE = 0.002
"""The variance of the log ratio of two slots' true sizes, for each slot between them."""
_DIFFERENT = 6.0
"""The squared standard errors at which a neighbour's weight falls to a quarter."""
_EDGE_SPREAD = 0.05
_LARGEST_RATIO = 6.0
_LEVEL_DAYS, _LEVEL_TICKS, _RECENT_TICKS = 0.25, 60.0, 20.0
_SPREAD_TICKS = 2000
_MOVED_EVIDENCE, _MOVED_DAYS = 12.0, 5


@kernel
def day_slot(local: float) -> int:
    """The slot of this time of day."""
    return min(int(time_of_day(local + 0.5) / SLOT), DAY_SLOTS - 1)


@kernel
def slot_of(local: float, since_opening: float, until_close: float) -> int:
    """A trading day's first and last minutes have slots of their own, which move with a half day."""
    if 0 < since_opening <= EDGE_SLOTS * MINUTE:
        return DAY_SLOTS + min(int((since_opening - 0.5) / MINUTE), EDGE_SLOTS - 1)
    if -MINUTE < until_close < EDGE_SLOTS * MINUTE - 0.5:
        return DAY_SLOTS + EDGE_SLOTS + int(max(until_close + 0.5, 0.0) / MINUTE)
    return day_slot(local)


@kernel
def _noise(clock: Record, slot: int) -> float:
    """The relative variance of what one day puts in this slot."""
    ticks = (SLOT if slot < DAY_SLOTS else MINUTE) / clock.gap
    return _NOISE * (0.15 + 0.85 / ticks) if ticks > 1 else _NOISE


@kernel
def _pooled(clock: Record, slot: int, centre: float, centre_variance: float) -> tuple[float, float]:
    """The weighted mean of a slot and its neighbours, and their weight. Those unlike `centre` count less."""
    noise, total, weights = _noise(clock, slot), 0.0, 0.0
    for step in range(-_REACH, _REACH + 1):
        near, spread = slot + step, _SLOPE * abs(step)
        if slot < DAY_SLOTS:
            near = near + DAY_SLOTS if near < 0 else near - DAY_SLOTS if near >= DAY_SLOTS else near
        elif near < DAY_SLOTS or (near - DAY_SLOTS) // EDGE_SLOTS != (slot - DAY_SLOTS) // EDGE_SLOTS:
            continue
        else:
            spread = _EDGE_SPREAD * abs(step)
        if clock.slot_days[near]:
            value, variance = clock.slot_size[near], noise / clock.slot_days[near] + spread
            weight = 1 / (variance + spread * abs(step))
            if step and centre > 0:
                unlike = (2 * (value - centre) / (value + centre)) ** 2 / (variance + centre_variance)
                weight /= (1 + unlike / _DIFFERENT) ** 2
            total, weights = total + weight * value, weights + weight
    return total / weights if weights > 0 else 0.0, weights


@kernel
def size(clock: Record, slot: int, local: float) -> float:
    """Of an ordinary tick in this slot, at this time. It is 1 on average over the day."""
    if clock.contrast == 0 and slot < DAY_SLOTS:
        return 1.0
    days = clock.slot_days[slot]
    own = clock.slot_size[slot] if days else 0.0
    value, weight = _pooled(clock, slot, own, _noise(clock, slot) / max(days, 1))
    if slot < DAY_SLOTS:
        prior, prior_weight = 1.0, 1 / clock.contrast
    else:
        prior, prior_weight = size_of_time(clock, local), 1 / (4 * _EDGE_SPREAD)
    mean = clock.slot_mean if clock.slot_mean > 0 else 1.0
    return float(max((weight * value / mean + prior_weight * prior) / (weight + prior_weight), 0.05))


@kernel
def size_of_time(clock: Record, local: float) -> float:
    """By the time of day alone."""
    if clock.contrast == 0:
        return 1.0
    value, weight = _pooled(clock, day_slot(local), 0.0, 0.0)
    return float((weight * value / clock.slot_mean + 1 / clock.contrast) / (weight + 1 / clock.contrast))


@kernel
def _survey(clock: Record) -> None:
    """Find the slots' mean, and how much they differ beyond their noise."""
    total = squares = noise = days = 0.0
    for slot in range(SLOTS):
        weight = clock.slot_days[slot] * 1.0
        if weight:
            value = clock.slot_size[slot]
            total, squares, days = total + weight * value, squares + weight * value**2, days + weight
            noise += _noise(clock, slot)
    if total > 0:
        mean = clock.slot_mean = total / days
        variance = max(squares / days / mean**2 - 1, 0.0)
        # The usual noise is that of heavy tails. Under lighter ones it is less than the slots' whole spread.
        clock.contrast = max(variance - noise / days, 0.15 * variance) + 1e-9
        clock.mean_square = 1 + max(variance - noise / days, 0.0)


@kernel
def _evidence(clock: Record, ratio: float, slot: int, other: int) -> float:
    """The log-likelihood ratio that `ratio` is of the other slot, under exponential laws."""
    if min(clock.slot_days[slot], clock.slot_days[other]) < _MOVED_DAYS:
        return 0.0
    here, there = _pooled(clock, slot, 0.0, 0.0)[0] + 0.01, _pooled(clock, other, 0.0, 0.0)[0] + 0.01
    return float((math.log(here / there) + ratio * (1 / here - 1 / there)) / _noise(clock, slot))


@kernel
def _follow_moves(clock: Record, ratio: float) -> None:
    """A market with no break shows daylight saving only by its busy hours, which Page's test finds."""
    slot, hour = clock.slot, int(HOUR / SLOT)
    clock.ahead = max(clock.ahead + _evidence(clock, ratio, slot, (slot + hour) % DAY_SLOTS), 0.0)
    clock.behind = max(clock.behind + _evidence(clock, ratio, slot, (slot - hour) % DAY_SLOTS), 0.0)
    if max(clock.ahead, clock.behind) > _MOVED_EVIDENCE:
        clock.shift += HOUR if clock.ahead > clock.behind else -HOUR
        clock.ahead = clock.behind = 0.0


@kernel
def close_slot(clock: Record, may_move: bool) -> None:
    """Add the slot that was being filled to its mean."""
    if clock.slot_ticks:
        slot, ratio = clock.slot, clock.slot_sum / clock.slot_ticks
        if may_move and slot < DAY_SLOTS:
            _follow_moves(clock, min(ratio, 3 * clock.slot_size[slot]))
        clock.slot_days[slot] = min(clock.slot_days[slot] + 1, _MEMORY_DAYS)
        clock.slot_size[slot] += (ratio - clock.slot_size[slot]) / clock.slot_days[slot]
        clock.slot_sum, clock.slot_ticks, clock.slots_filled = 0.0, 0, clock.slots_filled + 1
        if clock.slots_filled % 16 == 0 and clock.last_time - clock.first_time > 0.9 * DAY:
            _survey(clock)


@kernel
def learn(clock: Record, slot: int, value: float, expected: float, may_move: bool) -> None:
    """An ordinary tick had a return of size `value`, where the pattern gave `expected`."""
    if slot != clock.slot:
        close_slot(clock, may_move)
        clock.slot = slot
    clock.returns += 1
    plain = value / expected
    if clock.level > 0:
        clock.slot_sum += min(value / clock.level, _LARGEST_RATIO * expected)
        clock.slot_ticks += 1
        plain = min(plain, _LARGEST_RATIO * max(clock.level, clock.recent_level))
    if clock.returns > _RECENT_TICKS and clock.recent_level > 0:
        square = min(plain / clock.recent_level, _LARGEST_RATIO) ** 2
        clock.spread += (square - clock.spread) / min(clock.returns, _SPREAD_TICKS)
    else:
        clock.spread = math.pi / 2
    memory = max(_LEVEL_DAYS * DAY / clock.gap, _LEVEL_TICKS)
    clock.level += (plain - clock.level) / min(clock.returns, memory)
    clock.recent_level += (plain - clock.recent_level) / min(clock.returns, _RECENT_TICKS)
    if not clock.level / 5 < clock.recent_level < 5 * clock.level:  # a new level says nothing about the clock
        clock.level = clock.recent_level
