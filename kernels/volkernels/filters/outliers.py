"""Two rules for returns that the model cannot explain. Both judge by what follows, so a crash counts in full.

A suspect tick lies many forecast standard deviations out. It is applied like any other. If a later
return undoes it, or the next few are as calm as before, it was not volatility: the filter goes back to
where it stood. Otherwise it is confirmed, which changes nothing.

A run is a stretch of returns on another scale than forecast, found by Page's cumulative sums of
log-likelihood ratios. The filter then starts again from their size. Mostly that only moves h.
A step that is beyond the reach of h is a change of level: sigma moves there, and is learned anew.
"""

import math
from typing import NamedTuple

from volkernels.arrays import Record
from volkernels.jit import kernel

FIELDS = [
    ("forecast", "<f8"),  # standard deviation of the coming return, as the filter sees returns
    ("median_size", "<f8"),  # of the recent returns, which no few bad prints can move
    ("suspect", "<i8"),  # the count of the tick under suspicion, or 0
    ("suspect_return", "<f8"),
    ("forecast_before", "<f8"),
    ("witnesses", "<i8"),  # returns since the suspect
    ("witness_squares", "<f8"),
    ("rise", "<f8"),  # the evidence that returns are larger than forecast, and that they are smaller
    ("fall", "<f8"),
    ("run_start", "<i8"),  # the count of the tick at which the larger of those two left 0
    ("run_forecast", "<f8"),  # the forecast for that tick
    ("run_sizes", "<f8"),  # the sum of |return| since, their largest, and their number
    ("run_largest", "<f8"),
    ("run_length", "<i8"),
    ("level_since", "<i8"),  # ticks before the latest change of level
]
NOTHING, SUSPECTED, CONFIRMED, ISOLATED, REVERSED, NEW_LEVEL, RUN = range(7)
RESTART_SD = 0.4
"""Of h, when the filter goes back."""
WITNESSES = 5
_FIRST_JUDGED, _SETTLING = 3, 10
_MEDIAN_STEP, _TRUSTED = 1.1, 2.0
_CALM_SQUARE = 2.5
_UNDONE = 0.2
# The factors on the forecast that the two sums test for, and the evidence that each needs.
_RISE, _FALL = 4.0, 8.0
_RISE_EVIDENCE, _FALL_EVIDENCE = 15.0, 20.0
_SHORTEST_RUN = 4
_OUTSTANDING = 2.5
"""A run's largest return counts as at most this many times the mean of the others."""
# A rise that is smaller or slower than this is left to the model, which knows how soon it will pass.
_SMALLEST_RISE, _LONGEST_RISE = 3.4, 12
# A level changes with a rise beyond any crisis, or a fall to a fraction of sigma.
_LEVEL_RISE, _LEVEL_FALL = 20.0, 0.25
# How many witnesses the forecast before a retracted tick is worth.
_FORECAST_WEIGHT = 10.0
_MEAN_SIZE, _MEDIAN_SIZE = 0.8, 0.6745  # of a standard normal


class OutlierRules(NamedTuple):
    """Which of the rules apply."""

    suspect_size: float = math.inf
    level_changes: bool = False
    """Whether runs are looked for."""
    keeps_sigma: bool = False
    """Whether a run only ever moves h."""


@kernel
def _trusted_forecast(state: Record, y: float) -> float:
    """The forecast, unless outliers have lifted it far above most returns.

    Then it would hide the next one.
    """
    median = state.median_size or _MEDIAN_SIZE * state.forecast
    state.median_size = median * _MEDIAN_STEP if abs(y) > median else max(median / _MEDIAN_STEP, 1e-30)
    if state.learned < _SETTLING:
        state.median_size = 0.0
    return float(min(state.forecast, _TRUSTED * median / _MEDIAN_SIZE))


@kernel
def _judge_suspect(state: Record, y: float, rules: OutlierRules) -> int:
    forecast = _trusted_forecast(state, y)
    if state.suspect:  # a far larger return takes the suspect's place
        forecast = state.forecast_before
        is_suspect = abs(y) > _OUTSTANDING * abs(state.suspect_return)
    else:
        is_suspect = abs(y) > rules.suspect_size * forecast and state.learned >= _FIRST_JUDGED
    if is_suspect:
        state.suspect, state.suspect_return, state.forecast_before = state.count, y, forecast
        state.witnesses, state.witness_squares = 0, 0.0
        return SUSPECTED
    if not state.suspect:
        return NOTHING
    # The larger the suspect, the more would follow it if it were real.
    calm = max(_CALM_SQUARE * WITNESSES, abs(state.suspect_return) / state.forecast_before)
    if state.witness_squares < calm and abs(y + state.suspect_return) < _UNDONE * abs(state.suspect_return):
        return REVERSED
    state.witnesses += 1
    state.witness_squares += (y / state.forecast_before) ** 2
    if state.witnesses < WITNESSES:
        return NOTHING
    return ISOLATED if state.witness_squares < calm else CONFIRMED


@kernel
def calm_size(state: Record) -> float:
    """What the forecast would be now, had the suspect been missing."""
    squares = (_FORECAST_WEIGHT + state.witness_squares) / (_FORECAST_WEIGHT + state.witnesses)
    return float(state.forecast_before * math.sqrt(squares))


@kernel
def _yardstick(state: Record) -> float:
    """What a rise is measured against. News lifts a forecast only for a while, so half its lift counts."""
    return float(math.sqrt(state.forecast * (state.run_forecast or state.forecast)))


@kernel
def _completes_run(state: Record, y: float) -> bool:
    """Add a return's evidence to both sums, and say whether either has enough."""
    square, was_rising = (y / state.forecast) ** 2, state.rise > 0
    was_quiet = not was_rising and state.fall == 0
    # A return this ordinary lowers both sums, so while they are 0 no logarithm is needed.
    if was_quiet and 0.07 < square < 1:
        return False
    excess = (y / _yardstick(state)) ** 2 if was_rising else square
    # Under t(4) errors one return's evidence is bounded, however large it is.
    rise = 2.5 * math.log((2 + excess) / (2 + excess / _RISE**2)) - math.log(_RISE)
    fall = math.log(_FALL) - 0.5 * (_FALL**2 - 1) * square
    state.rise, state.fall = max(state.rise + rise, 0.0), max(state.fall + fall, 0.0)
    if was_quiet or was_rising != (state.rise > 0):
        state.run_start, state.run_forecast = state.count, state.forecast
        state.run_sizes, state.run_largest, state.run_length = 0.0, 0.0, 0
    state.run_sizes, state.run_largest = state.run_sizes + abs(y), max(state.run_largest, abs(y))
    state.run_length += 1
    enough = state.rise > _RISE_EVIDENCE or state.fall > _FALL_EVIDENCE
    return bool(enough and state.run_length >= _SHORTEST_RUN)


@kernel
def run_size(state: Record) -> float:
    """The standard deviation that the present run implies. One crash within it cannot set it."""
    others = state.run_sizes - state.run_largest
    largest = min(state.run_largest, _OUTSTANDING * others / (state.run_length - 1))
    return float(max(others + largest, 1e-30) / state.run_length / _MEAN_SIZE)


@kernel
def judge(state: Record, y: float, sigma: float, rules: OutlierRules) -> int:
    """What this return shows. `state.suspect` is left for the caller to read and clear."""
    verdict = _judge_suspect(state, y, rules)
    if verdict in (ISOLATED, REVERSED):
        return verdict
    # While the scale is still being learned, moving h alone would only disturb that.
    follows_runs = rules.level_changes and not (rules.keeps_sigma and state.learned < _SETTLING)
    if not (follows_runs and state.free_scale and abs(y) > 1e-30 and _completes_run(state, y)):
        return verdict
    size, has_fallen = run_size(state), state.fall > _FALL_EVIDENCE
    beyond_reach = size < _LEVEL_FALL * sigma or size > _LEVEL_RISE * max(sigma, state.run_forecast)
    if beyond_reach and not rules.keeps_sigma:
        state.median_size = 0.0
        return NEW_LEVEL
    if verdict != NOTHING:  # one verdict a tick: the run can have the next
        return verdict
    is_step = has_fallen or size > max(_SMALLEST_RISE * _yardstick(state), state.forecast)
    if is_step or state.run_length >= _LONGEST_RISE:
        state.rise = state.fall = 0.0
    if is_step:
        state.median_size = 0.0
    return RUN if is_step else NOTHING
