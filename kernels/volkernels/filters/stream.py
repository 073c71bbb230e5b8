"""Advance many assets' filters through a batch of returns, in one compiled call.

An asset's results depend on its own returns, key and constants alone: nothing carries over from
one tick of the batch to the next but that asset's rows.
"""

import math

import numpy as np

from volkernels.arrays import Floats, Ints, Record, Records, Singles, f32
from volkernels.filters import marginal
from volkernels.jit import inline, kernel
from volkernels.models.base import LARGEST_Z, LOCATION, SCALE, Equations
from volkernels.simd.counter import uniform

STATE = np.dtype(
    [
        *marginal.CLOUD_FIELDS,  # size is 0 until the filter has started
        ("key", "<u8"),
        ("count", "<i8"),  # ticks
        ("scored", "<i8"),  # ticks that were treated as observations
        ("zero_run", "<i8"),  # zero returns since the last other return
        ("zero_limit", "<i8"),  # zeros in a run beyond this many are treated as missing
        ("learns_scale", "<i8"),  # whether sigma is unknown, and follows the returns
        ("calibration", "<f8"),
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
        ("ess", "<f8"),
        ("count", "<i8"),
    ]
)
NO_ZERO_LIMIT = np.iinfo(np.int64).max

# One return says little about scale, so a filter that learns it starts this unsure of h.
_UNKNOWN_SCALE_SD = 2.0
_SCALE_MEMORY = 500
# `calibration` is a moving average of |2 pit - 1| - 1/2, in its own standard deviations under a
# correct model. It is positive when returns are larger than forecast.
_CALIBRATION_GAIN = 0.02
_CALIBRATION_SD = math.sqrt(_CALIBRATION_GAIN / (2 - _CALIBRATION_GAIN) / 12)
_SMALLEST_TAIL = 1e-15


@inline
def _record_score(state: Record, estimate: Record, z: float, tail: float) -> None:
    tail = max(tail, _SMALLEST_TAIL)
    estimate.pit = tail if z < 0 else 1.0 - tail
    excess = (abs(2.0 * estimate.pit - 1.0) - 0.5) / _CALIBRATION_SD
    state.calibration += _CALIBRATION_GAIN * (excess - state.calibration)
    state.scored += 1


@kernel
def advance(
    prototype: Equations,
    states: Records,
    constants: Floats,
    log_weights: Singles,
    slots: Ints,
    returns: Floats,
    estimates: Records,
    work: Singles,
) -> None:
    """Apply returns[k] (finite, or NaN if missing) to row slots[k], and write estimates[k]."""
    for k in range(len(slots)):
        slot, y, estimate = slots[k], returns[k], estimates[k]
        state, row, weights = states[slot], constants[slot], log_weights[slot]
        model = prototype.load(row)
        state.count += 1
        if not math.isnan(y):
            state.zero_run = state.zero_run + 1 if y == 0.0 else 0
        observed = not math.isnan(y) and state.zero_run <= state.zero_limit
        estimate.count, estimate.log_score, estimate.pit = state.count, math.nan, math.nan

        if state.size == 0:
            sd = float(model.initial_sd())
            if state.learns_scale:
                if not observed or abs(y - row[LOCATION]) < 1e-30:
                    estimate.volatility = estimate.low = estimate.high = 0.0
                    estimate.next_volatility = estimate.ess = 0.0
                    continue
                row[SCALE], sd = abs(y - row[LOCATION]), _UNKNOWN_SCALE_SD
            marginal.start(model, state, weights, sd, uniform(state.key, state.count - 1), work)

        scale, prior_total = row[SCALE], 1.0
        if observed:
            z = min(max((y - row[LOCATION]) / scale, -LARGEST_Z), LARGEST_Z)
            prior_total, tail = marginal.weigh(model, state, weights, f32(z), work)
            _record_score(state, estimate, z, tail)
        else:
            marginal.skip(model, state, weights, work)
        log_total, estimate.ess, level, volatility = marginal.normalise(model, state, work)
        if observed:
            estimate.log_score = log_total - math.log(prior_total * scale)
        low, high = marginal.band(model, state, work)
        step_sd = model.step_sd() if observed else model.idle_sd()
        ahead = marginal.propagate(model, state, weights, step_sd, uniform(state.key, state.count), work)
        estimate.volatility, estimate.low, estimate.high = scale * volatility, scale * low, scale * high
        estimate.next_volatility = scale * ahead

        if state.learns_scale and observed:
            # Moving part of the level from h into sigma changes only where h reverts to.
            moved = level / min(state.scored, _SCALE_MEMORY)
            row[SCALE] = min(max(scale * math.exp(0.5 * moved), 1e-30), 1e30)
            state.origin -= moved
