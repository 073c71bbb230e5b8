"""One period's update of a basket's common volatility factor, from the past alone.

    log variance_it = level_it + loading_i f_t
    f_t             = phi f_{t-1} + N(0, step_variance)

A period's squared returns measure f_t + c_t, where c_t is white noise that all members share: when
returns are correlated, one market move inflates them all without saying as much about tomorrow.
The update is a Kalman step about the posterior mode under Student t errors, so that one member's
jump is not taken for everyone's. Each member's level follows its own scores slowly.
"""

import math

import numpy as np

from volkernels.arrays import Floats, Record, Records
from volkernels.jit import inline, kernel

FACTOR = np.dtype(
    [
        ("mean", "<f8"),
        ("variance", "<f8"),
        ("periods", "<i8"),
        # Sums whose ratio corrects the scale of the result for the true law of errors.
        ("realised", "<f8"),
        ("modelled", "<f8"),
        ("phi", "<f8"),
        ("step_variance", "<f8"),
        ("shared_noise", "<f8"),
    ]
)
MEMBER = np.dtype(
    [("weight", "<f8"), ("loading", "<f8"), ("level", "<f8"), ("observations", "<i8"), ("idle", "<i8")]
)
PERIOD = np.dtype(
    [
        ("average_variance", "<f8"),
        ("factor", "<f8"),
        ("fresh_weight", "<f8"),
        ("covered_weight", "<f8"),
        # The period's own reading of f and its variance, infinite if no member reported.
        ("reading", "<f8"),
        ("reading_variance", "<f8"),
        # How much of f has been moved into the members' levels in this period.
        ("moved", "<f8"),
    ]
)

DROPPED_AFTER = 60
"""Periods of silence after which a member's weight passes to the others."""
_NU = 8.0
_INFORMATION = _NU / (2 * (_NU + 3))
_LEVEL_GAIN = 0.01
_MEAN_MEMORY = 500
_CORRECTION_DECAY = 0.999
_LARGEST_SURPRISE = 25.0


@inline
def _score(square: float, log_variance: float) -> tuple[float, float]:
    """First and negative second derivative of the log density in the log variance."""
    share = square / ((_NU - 2) * math.exp(log_variance) + square)
    return 0.5 * ((_NU + 1) * share - 1), 0.5 * (_NU + 1) * share * (1 - share)


@kernel
def _posterior_mode(members: Records, squares: Floats, mean: float, variance: float) -> float:
    mode = mean
    for _ in range(20):
        gradient, curvature = (mean - mode) / variance, 1 / variance
        for i in range(len(members)):
            member = members[i]
            if squares[i] > 0:
                score, bend = _score(squares[i], member.level + member.loading * mode)
                gradient += member.loading * score
                curvature += member.loading**2 * bend
        step = min(max(gradient / curvature, -1.0), 1.0)
        mode += step
        if abs(step) < 0.01:
            break
    return mode


@kernel
def _update_factor(factor: Record, members: Records, squares: Floats, period: Record) -> float:
    """Gives the mode of f + c."""
    information = 0.0
    for i in range(len(members)):
        if squares[i] > 0:
            information += _INFORMATION * members[i].loading ** 2
    period.reading, period.reading_variance = factor.mean, math.inf
    if information == 0:
        return float(factor.mean)
    mean, variance = factor.phi * factor.mean, factor.phi**2 * factor.variance + factor.step_variance
    spread = variance + factor.shared_noise
    mode = _posterior_mode(members, squares, mean, spread)
    period.reading = mode + (mode - mean) / (spread * information)
    period.reading_variance = 1 / information
    factor.mean = mean + variance / spread * (mode - mean)
    factor.variance = variance - variance**2 / (spread + 1 / information)
    factor.periods += 1
    return mode


@kernel
def track(
    factors: Records, members: Records, returns: Floats, periods: Records, readings: Floats, squares: Floats
) -> None:
    """Advance through the rows of `returns`, where NaN and 0 mean that a member did not report.

    readings[t, i], if it has rows, receives the member's own reading of its log variance.
    """
    factor = factors[0]
    for t in range(len(returns)):
        period, reporting = periods[t], 0
        for i in range(len(members)):
            square = returns[t, i] ** 2
            squares[i] = square if square > 1e-200 else 0.0
            reporting += squares[i] > 0
            if squares[i] > 0 and members[i].observations == 0:
                members[i].level = math.log(square) - members[i].loading * factor.mean
        mode = _update_factor(factor, members, squares, period)
        # f reverts to 0, so its running mean belongs in the levels.
        period.moved = factor.mean / min(factor.periods, _MEAN_MEMORY) if reporting else 0.0

        covered = fresh = total = realised = modelled = 0.0
        for i in range(len(members)):
            member, reading = members[i], math.nan
            if squares[i] > 0:
                fitted = member.level + member.loading * mode
                surprise = _score(squares[i], fitted)[0] / _INFORMATION
                reading = fitted + surprise
                member.observations += 1
                member.idle = 0
                # Early on, a bounded score would be slow to correct a first return that was tiny.
                gain = 2 / (member.observations + 1) if member.observations < 10 else 1 / (member.observations - 4)
                member.level += max(gain, _LEVEL_GAIN) * surprise
            elif reporting:
                member.idle += 1
            if len(readings):
                readings[t, i] = reading
            if member.observations and member.idle <= DROPPED_AFTER:
                exponent = member.level + member.loading * (factor.mean + 0.5 * member.loading * factor.variance)
                part = member.weight * math.exp(exponent)
                covered += member.weight
                total += part
                if squares[i] > 0:
                    fresh += member.weight
                    modelled += part
                    realised += member.weight * squares[i]
            member.level += member.loading * period.moved

        period.factor, period.fresh_weight, period.covered_weight = factor.mean, fresh, covered
        factor.mean -= period.moved
        if modelled > 0:
            decay = min(_CORRECTION_DECAY, 1 - 1 / (factor.periods + 1))  # forgets the unsettled start
            factor.realised = decay * factor.realised + min(realised, _LARGEST_SURPRISE * modelled) / total
            factor.modelled = decay * factor.modelled + modelled / total
        period.average_variance = total / covered * factor.realised / factor.modelled if covered else math.nan
