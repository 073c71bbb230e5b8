"""Prepares a feed's returns for the filter. Nothing here depends on the model or its parameters.

Zeros. A zero is a return too small for the price grid, so the filter is given a random value in the gap
that zeros leave. A run of zeros that is improbable at the feed's usual share of them is a stale feed,
and counts as missing.

The clock. Each return is divided by the size that the clock says is due for it.
"""

import math
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats, Record, Records
from volkernels.clock import pace, sizes
from volkernels.clock.timetable import Timetable
from volkernels.filters import measures
from volkernels.jit import kernel
from volkernels.simd.counter import uniform

NO_TIME = np.iinfo(np.int64).min
FEED = np.dtype(
    [
        ("key", "<u8"),
        ("returns", "<i8"),
        ("zero_run", "<i8"),
        ("missing_run", "<i8"),
        ("stale", "<i8"),
        ("zero_share", "<f8"),
        ("share_before_run", "<f8"),
        ("size", "<f8"),  # recent mean of the returns' sizes, other than 0 and without the clock's effect
        ("price_run", "<i8"),  # returns in a row that look like prices
        ("previous", "<f8"),
        ("lagged", "<f8"),  # the last return over `size`, bounded
        ("lag_product", "<f8"),  # recent means of its product with the one before, and of its square
        ("lag_square", "<f8"),
        *measures.FIELDS,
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
        ("log_measure", "<f8"),  # as a multiple of `seasonal` squared; NaN if there is none to use
        ("measure_fate", "<i8"),
    ]
)

_LATEST_TIME = 9e9  # nanoseconds after this would overflow
_LARGEST_LAGGED = 4.0
_CORRELATION_MEMORY = 400
_COARSE_SHARE = 0.15  # below it, dither adds under 0.3% to the variance
_IMPROBABLE_RUN, _LONGEST_RUN = math.log(1e-5), 100


class FeedRules(NamedTuple):
    """Which of the rules apply."""

    zero_run: int
    """Zeros in a row that are always taken as returns. 0 takes all zeros as they come."""
    daily_pattern: bool


def plain(returns: Floats) -> Records:
    """Ticks with no rule applied."""
    ticks = np.zeros(len(returns), TICK)
    ticks["actual"] = ticks["used"] = returns
    ticks["log_measure"] = math.nan
    ticks["seasonal"] = ticks["next_seasonal"] = ticks["regressor_scale"] = ticks["next_regressor_scale"] = 1
    return ticks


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
def _prepare_return(feed: Record, y: float, rules: FeedRules, tick: Record) -> None:
    tick.actual, tick.used, bound = math.nan, math.nan, _LARGEST_LAGGED * feed.size
    feed.missing_run = feed.missing_run + 1 if math.isnan(y) else 0
    if not math.isnan(y):
        feed.price_run = feed.price_run + 1 if abs(y - feed.previous) < 0.1 * y else int(y > 0)
        feed.previous, tick.used = y, _treat_zeros(feed, y / tick.seasonal, rules.zero_run)
        if not feed.stale:
            tick.actual = y / tick.seasonal
    tick.lagged = 0.0 if math.isnan(tick.used) else min(max(tick.used, -bound), bound)
    lagged = tick.lagged / bound if bound > 0 else 0.0
    feed.lag_product += (lagged * feed.lagged - feed.lag_product) / _CORRELATION_MEMORY
    feed.lag_square += (lagged * lagged - feed.lag_square) / _CORRELATION_MEMORY
    feed.lagged = lagged


@kernel
def _prepare_measure(feed: Record, clock: Record, arrival: Record, tick: Record) -> None:
    tick.log_measure, tick.measure_fate = math.nan, measures.NONE_DUE
    if not math.isnan(tick.used):
        gap = arrival.own_time / 1e9 - clock.last_time
        is_ordinary = (
            arrival.own_time == NO_TIME or not pace.is_intraday(clock) or pace.is_ordinary(clock, gap)
        )
        own, recent, drift = abs(tick.used) * tick.seasonal, feed.size * tick.seasonal, measures.drift(feed)
        tick.log_measure, tick.measure_fate = measures.judge(
            feed, arrival.range, arrival.realised_variance, feed.returns, own, recent, is_ordinary
        )
        if tick.measure_fate == measures.USED:
            tick.log_measure += drift - 2 * math.log(tick.seasonal)


@kernel
def prepare(
    feeds: Records, clocks: Records, table: Timetable, arrivals: Records, rules: FeedRules, ticks: Records
) -> None:
    """Write a TICK for each arrival, which has a `slot`, a `return`, an `own_time` and a bar's fields."""
    for k in range(len(arrivals)):
        arrival, tick = arrivals[k], ticks[k]
        feed, clock, y = feeds[arrival.slot], clocks[arrival.slot], arrival["return"]
        time, is_timed = arrival.own_time / 1e9, arrival.own_time != NO_TIME
        size = sizes.observe(clock, table, time) if is_timed else 1.0
        tick.seasonal = size if rules.daily_pattern else 1.0
        _prepare_return(feed, y, rules, tick)
        _prepare_measure(feed, clock, arrival, tick)
        tick.next_seasonal, tick.next_time = 1.0, 0
        tick.shift, tick.regressor_scale, tick.next_regressor_scale = 0.0, 1.0, 1.0
        if is_timed:
            sizes.learn(clock, table, time, math.nan if feed.stale else abs(y), size)
            tick.next_time = round(min(clock.next_time, _LATEST_TIME) * 1e6) * 1000
            if rules.daily_pattern:
                tick.next_seasonal = clock.next_size
