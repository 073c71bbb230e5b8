"""Prepares a feed's returns for the filter. Nothing here depends on the model or its parameters.

Zeros. A zero is a return too small for the price grid, so the filter is given a random value in the gap
that zeros leave. A run of zeros that is improbable at the feed's usual share of them is a stale feed,
and counts as missing.

The clock. Returns of less than a day are divided by the usual size for their half hour of the day, and
the first after a break, such as a night, by the usual size after a break.
"""

import math
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats, Ints, Record, Records
from volkernels.jit import kernel
from volkernels.simd.counter import uniform

NO_TIME = np.iinfo(np.int64).min
FEED = np.dtype(
    [
        ("key", "<u8"),
        ("returns", "<i8"),
        ("zero_run", "<i8"),
        ("stale", "<i8"),
        ("zero_share", "<f8"),
        ("share_before_run", "<f8"),
        ("size", "<f8"),  # recent mean of the returns' sizes, other than 0 and without the clock's effect
        ("price_run", "<i8"),  # returns in a row that look like prices
        ("previous", "<f8"),
        ("gaps", "<i8"),
        ("first_time", "<f8"),  # seconds, like the next four
        ("last_time", "<f8"),
        ("usual_gap", "<f8"),
        ("closing", "<f8"),  # the times of day on either side of the latest break
        ("opening", "<f8"),
        ("weekends", "<i8"),
        ("slow_size", "<f8"),
    ]
)
TICK = np.dtype(
    [
        ("actual", "<f8"),  # is scored, as a multiple of `seasonal`; NaN if there is nothing to score
        ("used", "<f8"),  # updates the filter, likewise
        ("lagged", "<f8"),  # the same, bounded, for the next tick's regressor
        ("seasonal", "<f8"),
        ("next_seasonal", "<f8"),
        ("shift", "<f8"),  # the regressors' effects
        ("regressor_scale", "<f8"),
        ("next_regressor_scale", "<f8"),
        ("next_time", "<i8"),  # a guess
    ]
)
BUCKETS = 48
PATTERN_SHAPE = (2, BUCKETS + 1)
"""Usual sizes less 1, and the days' worth of ticks behind them. The last column is for breaks."""

_DAY = 86_400.0
_INTRADAY, _SHORTEST_BREAK, _BREAK_IN_GAPS = 4 * 3600.0, 1800.0, 4.0
_PRIOR_DAYS, _MEMORY_DAYS, _FIRST_DAYS = 2.0, 30.0, 3.0
_LARGEST_LAGGED = 4.0
_COARSE_SHARE = 0.15  # below it, dither adds under 0.3% to the variance
_IMPROBABLE_RUN, _LONGEST_RUN = math.log(1e-5), 100


class FeedRules(NamedTuple):
    zero_run: int
    """Zeros in a row that are always taken as returns. 0 takes all zeros as they come."""
    daily_pattern: bool


def plain(returns: Floats) -> Records:
    """Ticks with no rule applied."""
    ticks = np.zeros(len(returns), TICK)
    ticks["actual"] = ticks["used"] = returns
    ticks["seasonal"] = ticks["next_seasonal"] = ticks["regressor_scale"] = ticks["next_regressor_scale"] = 1
    return ticks


@kernel
def _bucket(feed: Record, time: float, gap: float) -> int:
    """-1 where no pattern applies."""
    if feed.gaps < 10 or feed.usual_gap > _INTRADAY:
        return -1
    if gap > max(_BREAK_IN_GAPS * feed.usual_gap, _SHORTEST_BREAK):
        return BUCKETS
    return min(int(time % _DAY / _DAY * BUCKETS), BUCKETS - 1)


@kernel
def usual_size(feed: Record, pattern: Floats, time: float, gap: float) -> float:
    bucket = _bucket(feed, time, gap)
    if bucket == BUCKETS and pattern[1, bucket] == 0:
        return math.sqrt(min(gap / feed.usual_gap, 25.0))
    if bucket < 0 or (bucket < BUCKETS and time - feed.first_time < _FIRST_DAYS * _DAY):
        return 1.0
    return float(max(1 + pattern[0, bucket], 0.1))


@kernel
def next_time(feed: Record, time: float) -> float:
    later = time + feed.usual_gap
    if feed.closing != feed.opening and (time - feed.closing + 0.5 * feed.usual_gap) % _DAY < feed.usual_gap:
        later = time + (feed.opening - time) % _DAY
    for _ in range(2):
        if not feed.weekends and feed.gaps > 5 and (later // _DAY + 3) % 7 >= 5 > (time // _DAY + 3) % 7:
            later += _DAY
    return float(later)


@kernel
def _learn_pattern(feed: Record, pattern: Floats, bucket: int, size: float, scale: float) -> None:
    if not 0.2 < feed.size / max(feed.slow_size, 1e-300) < 8:  # a new level says nothing about the clock
        feed.slow_size = feed.size * (1 - feed.zero_share)
    if feed.slow_size == 0:
        return
    ratio = min(size / feed.slow_size, 10 * scale)
    if bucket == BUCKETS:
        pattern[0, bucket] = scale - 1
        worth = 1.0
    else:
        worth = min(feed.usual_gap * BUCKETS / _DAY, 1.0)
        feed.slow_size *= 1 + (ratio - 1) * max(feed.usual_gap / (2 * _DAY), 1 / (feed.returns + 1))
    pattern[1, bucket] = min(pattern[1, bucket] + worth, _MEMORY_DAYS)
    pattern[0, bucket] += (ratio - 1 - pattern[0, bucket]) * worth / (pattern[1, bucket] + _PRIOR_DAYS)


@kernel
def _follow_clock(feed: Record, time: float, gap: float, bucket: int) -> None:
    if bucket == BUCKETS:
        feed.closing, feed.opening = feed.last_time % _DAY, time % _DAY
    if feed.gaps == 0:
        feed.first_time = time
    elif feed.gaps == 1:
        feed.usual_gap = gap
    else:  # tracks the median
        most = 1 + max(6 / feed.gaps, 0.02)
        feed.usual_gap = min(max(gap, feed.usual_gap / most), feed.usual_gap * most)
    feed.weekends |= (time // _DAY + 3) % 7 >= 5
    feed.last_time, feed.gaps = time, feed.gaps + 1


@kernel
def _dither(feed: Record) -> float:
    """How far from 0 the value that stands in for a zero may lie, in the other returns' mean size."""
    return float(min(1.3 * feed.zero_share, 0.5))


@kernel
def _net_of_dither(feed: Record) -> float:
    """The factor on all returns that takes out the variance which those values add."""
    if feed.zero_share < _COARSE_SHARE:
        return 1.0
    return 1 / math.sqrt(1 + _dither(feed) ** 2 / 3 * feed.zero_share / max(1 - feed.zero_share, 0.05))


@kernel
def _treat_zeros(feed: Record, y: float, shortest_run: int) -> float:
    feed.returns += 1
    gain = max(1 / (feed.returns + 20), 0.01)
    if y != 0:
        feed.zero_share = feed.share_before_run if feed.stale else feed.zero_share
        feed.zero_run, feed.stale = 0, 0
        feed.zero_share -= gain * feed.zero_share
        feed.share_before_run = feed.zero_share
        feed.size += (min(abs(y), 10 * feed.size) - feed.size) * max(gain, 0.05) if feed.size else abs(y)
        return y * _net_of_dither(feed) if shortest_run else y
    feed.zero_run += 1
    if shortest_run == 0:
        return y
    improbable = feed.zero_run * math.log(max(feed.share_before_run, 1e-9)) < _IMPROBABLE_RUN
    if feed.zero_run > shortest_run and (improbable or feed.zero_run > _LONGEST_RUN):
        # A feed that keeps going stale between moves is a coarse one after all.
        if not feed.stale:
            feed.share_before_run = feed.zero_share
        feed.stale = 1
        return math.nan
    feed.zero_share += gain * (1 - feed.zero_share)
    return float(
        (2 * uniform(~feed.key, feed.returns) - 1) * feed.size * _dither(feed) * _net_of_dither(feed)
    )


@kernel
def prepare(feeds: Records, patterns: Floats, arrivals: Records, rules: FeedRules, ticks: Records) -> None:
    """Write a TICK for each arrival, which has a `slot`, a `return` and an `own_time` in nanoseconds."""
    for k in range(len(arrivals)):
        arrival, tick = arrivals[k], ticks[k]
        feed, pattern, y = feeds[arrival.slot], patterns[arrival.slot], arrival["return"]
        time, timed = arrival.own_time / 1e9, arrival.own_time != NO_TIME
        gap = max(time - feed.last_time, 1e-6)
        bucket = _bucket(feed, time, gap) if timed else -1
        patterned = rules.daily_pattern and bucket >= 0
        tick.seasonal = usual_size(feed, pattern, time, gap) if patterned else 1.0
        tick.actual, tick.used, bound = math.nan, math.nan, _LARGEST_LAGGED * feed.size
        if not math.isnan(y):
            feed.price_run = feed.price_run + 1 if abs(y - feed.previous) < 0.1 * y else int(y > 0)
            feed.previous, tick.used = y, _treat_zeros(feed, y / tick.seasonal, rules.zero_run)
            if not feed.stale:
                tick.actual = y / tick.seasonal
                if patterned:
                    _learn_pattern(feed, pattern, bucket, abs(y), tick.seasonal)
        tick.lagged = 0.0 if math.isnan(tick.used) else min(max(tick.used, -bound), bound)
        tick.next_seasonal, tick.next_time, tick.shift, tick.regressor_scale, tick.next_regressor_scale = (
            1.0,
            0,
            0.0,
            1.0,
            1.0,
        )
        if timed:
            _follow_clock(feed, time, gap, bucket)
            later = next_time(feed, time)
            tick.next_time = int(min(later, 9e9) * 1e9)
            if rules.daily_pattern:
                tick.next_seasonal = usual_size(feed, pattern, later, later - time)


@kernel
def look_ahead(
    feeds: Records, patterns: Floats, slot: int, rules: FeedRules, times: Ints, seasonals: Floats
) -> None:
    """The expected times and usual sizes of the coming ticks."""
    feed = feeds[slot]
    time = feed.last_time
    for k in range(len(times)):
        later = next_time(feed, time)
        seasonals[k] = usual_size(feed, patterns[slot], later, later - time) if rules.daily_pattern else 1.0
        times[k], time = int(min(later, 9e9) * 1e9), later
