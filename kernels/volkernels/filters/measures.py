"""Which of a feed's measures the filter may believe. Nothing here depends on the model or its parameters.

A realised variance is preferred to a range. The two have different offsets, so a feed that usually brings
the first does not fall back on the second for one tick.

A measure that lies far from what the returns lead one to expect is skipped, and so are those after it that
lean the same way. If that goes on, the feed has changed its unit, and later measures are converted back.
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
    ("odd_run", "<i8"),  # measures in a row that were skipped as too large, or if negative, too small
    ("odd_ratios", "<f8"),  # the sum of their ratios
    ("log_unit", "<f8"),  # is taken off the log of each measure
    ("measures_used", "<i8"),
    ("measures_skipped", "<i8"),
]
NONE_DUE, USED, MISSING, STALE, IMPOSSIBLE, AFTER_BREAK = range(6)
FATES = ("", "used", "missing", "stale", "impossible", "after_break")
_MEMORY, _EXCESS_MEMORY, _USUAL = 100, 20, 0.2
_RATIO_MEMORY, _FIRST_RATIOS, _LARGEST_RATIO = 150, 1000, 3.0
_LARGEST_SURPRISE, _LARGEST_AT_FIRST = 4.0, 7.0
"""In logs of variance: factors of 7 and 33 on the volatility."""
_NEW_UNIT_AFTER, _SMALLEST_NEW_UNIT = 20, 1.0


@kernel
def _chosen(feed: Record, log_range: float, variance: float, gain: float) -> float:
    has_variance = 0 < variance < math.inf
    feed.variance_share += (has_variance - feed.variance_share) * gain
    if feed.variance_share > 0.5:
        return variance if has_variance else 0.0
    return RANGE_TO_VARIANCE * log_range * log_range if 0 < log_range < 1e100 else 0.0


@kernel
def _is_odd(feed: Record, surprise: float) -> bool:
    largest = _LARGEST_SURPRISE if feed.measures_used > _EXCESS_MEMORY else _LARGEST_AT_FIRST
    return bool(
        feed.measures_used and abs(surprise) > (largest / 2 if surprise * feed.odd_run > 0 else largest)
    )


@kernel
def _note_odd(feed: Record, surprise: float, ratio: float) -> None:
    if surprise * feed.odd_run <= 0:
        feed.odd_run, feed.odd_ratios = 0, 0.0
    feed.odd_run += 1 if surprise > 0 else -1
    feed.odd_ratios += ratio
    if abs(feed.odd_run) == _NEW_UNIT_AFTER:
        # If the returns have moved with their measures, volatility has changed, and not the unit.
        change = 2 * math.log(feed.ratio * _NEW_UNIT_AFTER / feed.odd_ratios)
        if abs(change) > _SMALLEST_NEW_UNIT:
            feed.log_unit += change
        else:
            feed.usual_excess += surprise
        feed.odd_run = 0


@kernel
def _note_used(feed: Record, surprise: float, ratio: float) -> None:
    feed.measures_used, feed.odd_run = feed.measures_used + 1, 0
    feed.usual_excess += surprise / min(feed.measures_used, _EXCESS_MEMORY)
    if feed.measures_used > _EXCESS_MEMORY:
        ratio = min(ratio, _LARGEST_RATIO * feed.ratio)
    feed.ratio += (ratio - feed.ratio) / min(feed.measures_used, _RATIO_MEMORY)
    if feed.measures_used <= _FIRST_RATIOS:
        feed.first_ratio += (ratio - feed.first_ratio) / feed.measures_used


@kernel
def _fate(feed: Record, measure: float, own: float, recent: float, is_ordinary: bool) -> int:
    is_repeated, feed.last_measure = measure == feed.last_measure, measure
    if not is_ordinary and (measure > 0 or feed.measure_share > _USUAL):
        return AFTER_BREAK  # the return has the break in it, and the measure has not
    if not measure > 0:
        return MISSING if feed.measure_share > _USUAL else NONE_DUE
    if is_repeated:
        return STALE
    log_measure = math.log(measure) - feed.log_unit
    surprise = log_measure - 2 * math.log(max(own, recent)) - feed.usual_excess
    ratio = min(max(own * math.exp(-0.5 * log_measure), 1e-100), 1e100)
    if _is_odd(feed, surprise):
        _note_odd(feed, surprise, ratio)
        return IMPOSSIBLE
    _note_used(feed, surprise, ratio)
    return USED


@kernel
def judge(
    feed: Record, log_range: float, variance: float, ticks: int, own: float, recent: float, is_ordinary: bool
) -> tuple[float, int]:
    """The log of the measure, or NaN if it is not to be used, and its fate.

    `ticks` counts the returns so far. `own` is the size of this one, and `recent` that of the latest few.
    """
    if not max(own, recent) > 0 or not (log_range > 0 or variance > 0 or feed.measure_share > 0):
        return math.nan, NONE_DUE
    gain = 1 / min(ticks, _MEMORY)
    measure = _chosen(feed, log_range, variance, gain)
    fate = _fate(feed, measure, own, recent, is_ordinary)
    feed.measure_share += ((fate == USED) - feed.measure_share) * gain
    feed.measures_skipped += fate > USED
    return math.log(measure) - feed.log_unit if fate == USED else math.nan, fate


@kernel
def drift(feed: Record) -> float:
    """What to add to the next log measure.

    The share of the variance that a measure sees wanders over the years, as trading hours and news move.
    """
    return 2 * math.log(feed.ratio / feed.first_ratio) if feed.measures_used >= _RATIO_MEMORY else 0.0


@kernel
def _judge_all(
    feeds: Records, returns: Floats, ranges: Floats, variances: Floats, logs: Floats, fates: Ints
) -> None:
    size, ticks = 0.0, 0
    for t in range(len(returns)):
        if not math.isnan(returns[t]):
            ticks += 1
            size += (abs(returns[t]) - size) / min(ticks, _EXCESS_MEMORY)
            logs[t], fates[t] = judge(feeds[0], ranges[t], variances[t], ticks, abs(returns[t]), size, True)


def of_series(returns: Floats, ranges: Floats, variances: Floats) -> tuple[Floats, Ints]:
    """What `judge` makes of each period of one series."""
    logs, fates = np.full(len(returns), np.nan), np.zeros(len(returns), np.int64)
    _judge_all(np.zeros(1, FIELDS), returns, ranges, variances, logs, fates)
    return logs, fates
