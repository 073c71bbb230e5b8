"""Advance many assets' filters through a batch of returns, in one compiled call.

An asset's results depend on its own returns, key and constants alone: nothing carries over from
one tick of the batch to the next but that asset's rows.
"""

import math
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats, Ints, Record, Records, Singles, f32
from volkernels.filters import hidden, marginal, outliers
from volkernels.jit import inline, kernel
from volkernels.models import measure
from volkernels.models.base import LARGEST_Z, LOCATION, SCALE, Equations
from volkernels.simd.counter import uniform

STATE = np.dtype(
    [
        *marginal.CLOUD_FIELDS,  # size is 0 until the filter has started
        ("key", "<u8"),
        ("count", "<i8"),  # ticks
        ("scored", "<i8"),  # ticks that were treated as observations
        ("learned", "<i8"),  # those since the scale was last unknown
        ("learns_scale", "<i8"),  # whether sigma is unknown, and follows the returns
        ("free_scale", "<i8"),  # whether it may become unknown again
        ("calibration", "<f8"),
        ("turbulent_for", "<i8"),  # ticks in a row whose forecast was far above sigma
        *outliers.FIELDS,
    ]
)
ESTIMATE = np.dtype(
    [
        ("volatility", "<f8"),
        ("low", "<f8"),
        ("high", "<f8"),
        ("next_volatility", "<f8"),
        ("log_score", "<f8"),  # NaN where nothing was scored
        ("pit", "<f8"),  # likewise
        ("jump_probability", "<f8"),
        ("ess", "<f8"),
        ("count", "<i8"),
        ("verdict", "<i8"),  # one of those in `outliers`
        ("suspect", "<i8"),  # the count of the tick that the verdict is about
        ("run_start", "<i8"),  # of a change of level, the count of the first tick that spoke for it
        ("measure_score", "<f8"),  # the log density of the log measure, given the return; 0 without one
        ("measure_fate", "<i8"),  # one of those in `measures`
    ]
)
SKIPPED = -1

# One return says little about scale, so a filter that learns it starts this unsure of h.
_UNKNOWN_SCALE_SD, _RUN_SD = 2.0, 1.0
_SCALE_MEMORY = 500
# `calibration` is a moving average of |2 pit - 1| - 1/2, in its own standard deviations under a
# correct model. It is positive when returns are larger than forecast.
_CALIBRATION_GAIN = 0.02
_CALIBRATION_SD = math.sqrt(_CALIBRATION_GAIN / (2 - _CALIBRATION_GAIN) / 12)
_TURBULENCE = 2.5
_SMALLEST_TAIL = 1e-15


class Rows(NamedTuple):
    """A row for each filter."""

    states: Records
    constants: Floats
    log_weights: Singles
    matrices: Floats
    hidden_means: Singles
    measures: Floats
    """What `measure.constants` gives, or zeros in a model without a measure."""


@inline
def _without_regressors(y: float, tick: Record, row: Floats) -> float:
    if tick.regressor_scale == 1:
        return float(y - tick.shift)
    return float(row[LOCATION] + (y - tick.shift - row[LOCATION]) / tick.regressor_scale)


@inline
def _standardise(y: float, row: Floats) -> float:
    return f32(min(max((y - row[LOCATION]) / row[SCALE], -LARGEST_Z), LARGEST_Z))


@inline
def _calibrate(state: Record, pit: float) -> None:
    excess = (abs(2.0 * pit - 1.0) - 0.5) / _CALIBRATION_SD
    state.calibration += _CALIBRATION_GAIN * (excess - state.calibration)


@kernel
def _act_on(verdict: int, state: Record, row: Floats, estimate: Record) -> tuple[float, float]:
    """Gives the mean and the sd of h from which the filter must start again. The sd is 0 if it goes on."""
    if verdict == outliers.RUN:
        return 2 * math.log(outliers.run_size(state) / row[SCALE]) - 0.25 * _RUN_SD**2, _RUN_SD
    estimate.verdict, estimate.suspect = verdict, state.suspect
    if verdict != outliers.SUSPECTED:
        state.suspect = 0
    if verdict == outliers.SUSPECTED or verdict == outliers.CONFIRMED:
        return 0.0, 0.0
    state.rise = state.fall = 0.0
    if verdict != outliers.NEW_LEVEL:
        return 2 * math.log(
            outliers.calm_size(state) / row[SCALE]
        ) - 0.5 * outliers.RESTART_SD**2, outliers.RESTART_SD
    estimate.run_start = state.run_start
    row[LOCATION], row[SCALE] = 0.0, outliers.run_size(state)
    state.learns_scale, state.learned, state.level_since, state.calibration = 1, 3, state.count - 1, 0.0
    return 0.0, _RUN_SD


@inline
def _start(
    model: Equations, rows: Rows, slot: int, mean: float, sd: float, lasting: bool, work: Singles
) -> None:
    """Draw fresh particles. A `lasting` mean belongs to the most persistent part of the state alone."""
    state, means = rows.states[slot], rows.hidden_means[slot]
    shift = uniform(state.key, state.count - 1)
    ahead, bells = marginal.start(model, state, rows.log_weights[slot], mean, sd, shift, work)
    state.forecast = rows.constants[slot, SCALE] * ahead
    if len(means):
        hidden.start(rows.matrices[slot], mean if lasting else 0.0, sd, work)
        hidden.gather(rows.matrices[slot], state, bells, means, work)


@inline
def _weigh(
    model: Equations, state: Record, row: Floats, weights: Singles, y: float, work: Singles
) -> tuple[float, float]:
    """Gives the log of what divides the sum of the new weights to make a density, and the pit."""
    z = _standardise(y, row)
    prior_total, tail = marginal.weigh(model, state, weights, z, work)
    tail = min(max(tail, _SMALLEST_TAIL), 1 - _SMALLEST_TAIL)
    return math.log(prior_total * row[SCALE]), tail if z < 0 else 1.0 - tail


@inline
def _weigh_measure(state: Record, constants: Floats, log_measure: float, z: float, work: Singles) -> None:
    """`log_measure` is in the units of z."""
    value = f32(log_measure - constants[0])
    law = measure.Law(f32(constants[1]), f32(constants[2]), f32(constants[3]))
    posterior, origin, spacing = work[0], f32(state.origin), f32(state.spacing)
    for j in range(state.size):
        posterior[j] += measure.log_density(value, z, origin + spacing * f32(np.int32(j)), law)


@kernel
def advance(
    prototype: Equations,
    rows: Rows,
    slots: Ints,
    ticks: Records,
    rules: outliers.OutlierRules,
    estimates: Records,
    work: Singles,
) -> None:
    """Apply ticks[k] to row slots[k], and write estimates[k], which starts as zeros.

    A tick whose slot is SKIPPED is left to another call.
    """
    for k in range(len(slots)):
        if slots[k] == SKIPPED:
            continue
        slot, tick, estimate = slots[k], ticks[k], estimates[k]
        state, row, weights = rows.states[slot], rows.constants[slot], rows.log_weights[slot]
        model, means = prototype.load(row), rows.hidden_means[slot]
        state.count += 1
        estimate.count, estimate.log_score, estimate.pit = state.count, math.nan, math.nan
        observed = not math.isnan(tick.used)
        y = _without_regressors(tick.used, tick, row) if observed else 0.0
        is_zero = tick.actual != tick.used

        if state.size == 0:
            sd = float(model.initial_sd())
            if state.learns_scale and state.learned == 0:
                if not observed or abs(y - row[LOCATION]) < 1e-30:
                    continue
                row[SCALE], sd = abs(y - row[LOCATION]), _UNKNOWN_SCALE_SD
            _start(model, rows, slot, 0.0, sd, False, work)

        verdict = outliers.judge(state, y, row[SCALE], rules) if observed else outliers.NOTHING
        scored_apart = observed and (verdict != outliers.NOTHING or is_zero)
        if scored_apart:  # the score is always that of the actual return under the forecast as served
            divisor, estimate.pit = _weigh(
                model, state, row, weights, _without_regressors(tick.actual, tick, row), work
            )
            estimate.log_score = marginal.normalise(model, state, f32(0), work)[0] - divisor
            mean, sd = _act_on(verdict, state, row, estimate) if verdict != outliers.NOTHING else (0.0, 0.0)
            if sd > 0:
                _start(model, rows, slot, min(max(mean, -30.0), 30.0), sd, verdict == outliers.RUN, work)
                observed = verdict != outliers.REVERSED

        scale, z, divisor, pit = row[SCALE], f32(0), 0.0, 0.5
        if observed:
            z, (divisor, pit) = _standardise(y, row), _weigh(model, state, row, weights, y, work)
            _calibrate(state, pit)
            state.scored, state.learned = state.scored + 1, state.learned + 1
        else:
            marginal.skip(model, state, weights, work)
        estimate.measure_fate, constants = tick.measure_fate, rows.measures[slot]
        is_measured, of_return = observed and constants[1] > 0 and not math.isnan(tick.log_measure), 0.0
        if is_measured:
            of_return = marginal.log_total(state, work)
            in_units = tick.log_measure - 2 * math.log(scale * tick.regressor_scale)
            _weigh_measure(state, constants, in_units, z, work)
        log_total, estimate.ess, level, volatility, jump = marginal.normalise(model, state, z, work)
        if is_measured:  # the score stays that of the return alone
            estimate.measure_score, log_total = log_total - of_return + math.log(constants[1]), of_return
        if observed and not scored_apart:
            estimate.log_score, estimate.pit = log_total - divisor, pit
        estimate.jump_probability = jump if observed else 0.0
        low, high = marginal.band(model, state, z, work)

        if state.learns_scale and len(means):
            level -= model.transient(hidden.second_mean(state, means, work))

        step_sd = float(model.step_sd() if observed else model.idle_sd())
        finest = float(model.step_sd())
        if len(means):
            step_sd = finest = hidden.predict(model, rows.matrices[slot], state, means, z, observed, work)
        ahead, bells = marginal.propagate(
            model, state, weights, f32(step_sd), finest, uniform(state.key, state.count), work
        )
        if len(means):
            hidden.gather(rows.matrices[slot], state, bells, means, work)

        factor = tick.seasonal * tick.regressor_scale
        state.forecast, size = scale * ahead, scale * factor
        state.turbulent_for = state.turbulent_for + 1 if ahead > _TURBULENCE else 0
        estimate.volatility, estimate.low, estimate.high = size * volatility, size * low, size * high
        estimate.next_volatility = state.forecast * tick.next_seasonal * tick.next_regressor_scale
        if factor != 1:
            estimate.log_score -= math.log(factor)
        if state.learns_scale and observed:
            # Moving part of the level from h into sigma changes only where h reverts to.
            moved = level / min(state.learned, _SCALE_MEMORY)
            row[SCALE] = min(max(scale * math.exp(0.5 * moved), 1e-30), 1e30)
            state.origin -= moved
