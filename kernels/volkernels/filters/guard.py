"""Two rules for returns that the model cannot explain. Both judge by what follows, so a crash counts in full.

A suspect tick lies many forecast standard deviations out. It is applied like any other. If a later
return undoes it, or the next few are as calm as before, it was not volatility: the filter goes back to
where it stood. If they are large instead, it was a crash. Heavy-tailed errors would take that for luck for
days, so unless the scale is pinned the filter moves up to the size of those returns.

A change of level is a run of returns on another scale than forecast, found by Page's cumulative sums of
log-likelihood ratios. The filter then starts again, and learns the new scale.
"""

import math
from typing import NamedTuple

from volkernels.arrays import Record
from volkernels.jit import kernel

FIELDS = [
    ("forecast", "<f8"),  # standard deviation of the coming return, as the filter sees returns
    ("suspect", "<i8"),  # the count of the tick under suspicion, or 0
    ("suspect_return", "<f8"),
    ("forecast_before", "<f8"),
    ("witnesses", "<i8"),  # returns since the suspect
    ("witness_squares", "<f8"),
    ("rise", "<f8"),
    ("fall", "<f8"),
    ("run_sizes", "<f8"),  # the sum of |return| since the larger of the two sums was 0
    ("run_length", "<i8"),
    ("level_since", "<i8"),  # ticks before the latest change of level
]
NOTHING, SUSPECTED, CONFIRMED, ISOLATED, REVERSED, NEW_LEVEL = range(6)
RESTART_SD = 0.4
"""Of h, when the filter goes back."""
WITNESSES = 5
_SETTLING = 10
_CALM_SQUARE = 2.5
_UNDONE = 0.2
_RISE, _FALL = 4.0, 8.0
_RISE_EVIDENCE, _FALL_EVIDENCE, _MOST_EVIDENCE = 18.0, 20.0, 2.5
_FAR_SQUARE = 100.0
_AFTERSHOCK = 3.0
_MEAN_SIZE = 0.8  # of a standard normal


class Rules(NamedTuple):
    suspect_size: float = math.inf
    level_changes: bool = False


@kernel
def aftershocks(state: Record) -> float:
    """The size of the returns since the suspect, if it towers over them as a crash does. Else 0."""
    size = state.forecast_before * math.sqrt(state.witness_squares / max(state.witnesses, 1))
    return float(size) if _AFTERSHOCK * size < abs(state.suspect_return) else 0.0


@kernel
def _judge_suspect(state: Record, y: float, rules: Rules) -> int:
    if state.suspect == 0:
        if abs(y) <= rules.suspect_size * state.forecast or state.learned < _SETTLING:
            return NOTHING
        state.suspect, state.suspect_return, state.forecast_before = state.count, y, state.forecast
        state.witnesses, state.witness_squares = 0, 0.0
        return SUSPECTED
    if abs(y + state.suspect_return) < _UNDONE * abs(state.suspect_return):
        return REVERSED
    state.witnesses += 1
    state.witness_squares += (y / state.forecast_before) ** 2
    if state.witness_squares > _CALM_SQUARE * WITNESSES and aftershocks(state) > 0:
        return CONFIRMED
    if state.witnesses < WITNESSES:
        return NOTHING
    return ISOLATED if state.witness_squares < _CALM_SQUARE * WITNESSES else CONFIRMED


@kernel
def _level_has_changed(state: Record, y: float) -> bool:
    square = (y / state.forecast) ** 2
    # A return this ordinary lowers both sums, so while they are 0 no logarithm is needed.
    if state.rise == 0 and state.fall == 0 and 0.07 < square < 2:
        return False
    if state.rise == 0 and state.fall == 0:
        state.run_sizes, state.run_length = 0.0, 0
    rise = 2.5 * math.log((2 + square) / (2 + square / _RISE**2)) - math.log(_RISE)  # under t(4) errors
    fall = math.log(_FALL) - 0.5 * (_FALL**2 - 1) * square
    most = _MOST_EVIDENCE if square < _FAR_SQUARE else 2 * _MOST_EVIDENCE
    rising = state.rise > 0
    state.rise, state.fall = max(state.rise + min(rise, most), 0.0), max(state.fall + fall, 0.0)
    if rising != (state.rise > 0):
        state.run_sizes, state.run_length = 0.0, 0
    state.run_sizes += abs(y)
    state.run_length += 1
    return bool(state.rise > _RISE_EVIDENCE or state.fall > _FALL_EVIDENCE)


@kernel
def judge(state: Record, y: float, rules: Rules) -> int:
    """What this return shows. `state.suspect` is left for the caller to read and clear."""
    if rules.level_changes and state.free_scale and abs(y) > 1e-30 and _level_has_changed(state, y):
        return NEW_LEVEL
    return _judge_suspect(state, y, rules)


@kernel
def new_scale(state: Record) -> float:
    return float(state.run_sizes / state.run_length / _MEAN_SIZE)
