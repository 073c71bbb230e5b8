"""Which of a feed's measures the filter may believe. Nothing here depends on the model or its parameters.

A realised variance is preferred to a range. The two have different offsets, so a feed that usually brings
the first does not fall back on the second for one tick.
"""

import math

import numpy as np

from volkernels.arrays import Floats, Ints, Record, Records
from volkernels.jit import kernel
from volkernels.models.measure import RANGE_TO_VARIANCE

FIELDS = [
    ("variance_share", "<f8"),  # of the recent ticks, those that brought a realised variance
    ("measure_share", "<f8"),  # and those whose measure was used
    ("last_measure", "<f8"),
    ("usual_excess", "<f8"),  # the mean log of a measure over the squared size of recent returns
    ("ratio", "<f8"),  # the recent mean of |return| over the root of its measure, and its mean at first
    ("first_ratio", "<f8"),
    ("measures_used", "<i8"),
    ("measures_skipped", "<i8"),
]
NONE_DUE, USED, MISSING, STALE, IMPOSSIBLE, AFTER_BREAK = range(6)
FATES = ("", "used", "missing", "stale", "impossible", "after_break")
_MEMORY, _EXCESS_MEMORY, _USUAL = 100, 20, 0.2
_RATIO_MEMORY, _FIRST_RATIOS, _LARGEST_RATIO = 150, 1000, 3.0
_LARGEST_SURPRISE = 7.0
"""In logs of variance: a factor of 33 on the volatility."""


@kernel
def _chosen(feed: Record, log_range: float, variance: float, gain: float) -> float:
    has_variance = 0 < variance < math.inf
    feed.variance_share += (has_variance - feed.variance_share) * gain
    if feed.variance_share > 0.5:
        return variance if has_variance else 0.0
    return RANGE_TO_VARIANCE * log_range * log_range if 0 < log_range < 1e100 else 0.0


@kernel
def _fate(feed: Record, measure: float, size: float, is_ordinary: bool) -> int:
    is_repeated, feed.last_measure = measure == feed.last_measure, measure
    if not is_ordinary and (measure > 0 or feed.measure_share > _USUAL):
        return AFTER_BREAK  # the return has the break in it, and the measure has not
    if not measure > 0:
        return MISSING if feed.measure_share > _USUAL else NONE_DUE
    if is_repeated:
        return STALE
    surprise = math.log(measure) - 2 * math.log(size) - feed.usual_excess
    if feed.measures_used == 0:
        feed.usual_excess = surprise
        return USED
    feed.usual_excess += min(max(surprise, -_LARGEST_SURPRISE), _LARGEST_SURPRISE) / _EXCESS_MEMORY
    return USED if abs(surprise) < _LARGEST_SURPRISE else IMPOSSIBLE


@kernel
def judge(
    feed: Record, log_range: float, variance: float, ticks: int, size: float, is_ordinary: bool
) -> tuple[float, int]:
    """The log of the measure, or NaN if it is not to be used, and its fate.

    `ticks` counts the returns so far, and `size` is that of the recent ones, or of this one if it is larger.
    """
    if not size > 0 or not (log_range > 0 or variance > 0 or feed.measure_share > 0):
        return math.nan, NONE_DUE
    gain = 1 / min(ticks, _MEMORY)
    measure = _chosen(feed, log_range, variance, gain)
    fate = _fate(feed, measure, size, is_ordinary)
    feed.measure_share += ((fate == USED) - feed.measure_share) * gain
    feed.measures_used += fate == USED
    feed.measures_skipped += fate > USED
    return math.log(measure) if fate == USED else math.nan, fate


@kernel
def drift(feed: Record, log_measure: float, size: float) -> float:
    """What to add to a used log measure. `size` is that of its return, which counts from the next tick on.

    The share of the variance that a measure sees wanders over the years, as trading hours and news move.
    """
    found = 2 * math.log(feed.ratio / feed.first_ratio) if feed.measures_used > _RATIO_MEMORY else 0.0
    ratio = max(size * math.exp(-0.5 * log_measure), 1e-100)
    if feed.measures_used > _EXCESS_MEMORY:
        ratio = min(ratio, _LARGEST_RATIO * feed.ratio)
    feed.ratio += (ratio - feed.ratio) / min(feed.measures_used, _RATIO_MEMORY)
    if feed.measures_used <= _FIRST_RATIOS:
        feed.first_ratio += (ratio - feed.first_ratio) / feed.measures_used
    return found


@kernel
def _judge_all(
    feeds: Records, returns: Floats, ranges: Floats, variances: Floats, logs: Floats, fates: Ints
) -> None:
    size, ticks = 0.0, 0
    for t in range(len(returns)):
        if not math.isnan(returns[t]):
            ticks += 1
            size += (abs(returns[t]) - size) / min(ticks, _EXCESS_MEMORY)
            scale = max(size, abs(returns[t]))
            logs[t], fates[t] = judge(feeds[0], ranges[t], variances[t], ticks, scale, True)


def of_series(returns: Floats, ranges: Floats, variances: Floats) -> tuple[Floats, Ints]:
    """What `judge` makes of each period of one series."""
    logs, fates = np.full(len(returns), np.nan), np.zeros(len(returns), np.int64)
    _judge_all(np.zeros(1, FIELDS), returns, ranges, variances, logs, fates)
    return logs, fates
