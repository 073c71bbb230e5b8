"""One period's update of a basket's common volatility factor, from the past alone.

    log variance_it = level_it + loading_i f_t
    f_t             = phi f_{t-1} + N(0, step_variance)

A period's squared returns measure f_t + c_t, where c_t is white noise that all members share: when
returns are correlated, one market move inflates them all without saying as much about tomorrow.
The update is a Kalman step about the posterior mode under Student t errors, so that one member's
jump is not taken for everyone's. Each member's level follows its own scores slowly.

A zero is a small return where the member's prices are coarse, and otherwise a gap. The return after a
gap of g periods has 1 + catch_up g times the variance: catch_up is learned, and is 1 where returns come
from prices and 0 where they were lost.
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
        ("catch_up", "<f8"),
        ("catch_up_information", "<f8"),
        ("phi", "<f8"),
        ("step_variance", "<f8"),
        ("shared_noise", "<f8"),
    ]
)
MEMBER = np.dtype(
    [
        ("weight", "<f8"),
        ("loading", "<f8"),
        ("level", "<f8"),
        ("observations", "<i8"),
        ("idle", "<i8"),
        ("zero_run", "<i8"),
        ("smallest_square", "<f8"),  # of recent returns other than 0
    ]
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
# Prices are coarse if no recent return was under a twentieth of the member's volatility.
_COARSE_SQUARE, _SMALLEST_DRIFT = 0.05**2, 1.005
_LONGEST_ZERO_RUN = 8
_ROUNDED = 1e-200  # stands for the square of a return that was rounded to 0


@inline
def _score(square: float, log_variance: float) -> tuple[float, float]:
    """First and negative second derivative of the log density in the log variance."""
    share = square / ((_NU - 2) * math.exp(log_variance) + square)
    return 0.5 * ((_NU + 1) * share - 1), 0.5 * (_NU + 1) * share * (1 - share)


@inline
def _square(factor: Record, member: Record, y: float) -> float:
    """The squared return, as if of one period. 0 if the member did not report."""
    square = y * y
    if square > _ROUNDED:
        member.zero_run = 0
        earlier = member.smallest_square * _SMALLEST_DRIFT
        member.smallest_square = min(square, earlier) if member.observations else square
        if member.observations == 0:
            member.level = math.log(square) - member.loading * factor.mean
        return float(square / (1 + factor.catch_up * min(member.idle, DROPPED_AFTER)))
    if square == square and member.observations >= 30:
        member.zero_run += 1
        if member.zero_run <= _LONGEST_ZERO_RUN and member.smallest_square > _COARSE_SQUARE * math.exp(
            member.level
        ):
            return _ROUNDED
    return 0.0


@inline
def _learn_catch_up(factor: Record, gap: int, surprise: float) -> None:
    """One step of Fisher scoring."""
    slope = gap / (1 + factor.catch_up * gap)
    factor.catch_up_information = _CORRECTION_DECAY * factor.catch_up_information + _INFORMATION * slope**2
    step = _INFORMATION * slope * surprise / (factor.catch_up_information + 4)
    factor.catch_up = min(max(factor.catch_up + step, 0.0), 1.0)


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
    """Advance through the rows of `returns`, where NaN means that a member did not report.

    readings[t, i], if it has rows, receives the member's own reading of its log variance.
    """
    factor = factors[0]
    for t in range(len(returns)):
        period, reporting = periods[t], 0
        for i in range(len(members)):
            squares[i] = _square(factor, members[i], returns[t, i])
            if squares[i] > _ROUNDED:
                reporting += 1
        if not reporting and len(members) > 4:  # so many zeros are a holiday, even where prices are coarse
            for i in range(len(members)):
                squares[i] = 0.0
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
                if member.idle and member.observations > 10:
                    _learn_catch_up(factor, min(member.idle, DROPPED_AFTER), surprise)
                member.observations += 1
                member.idle = 0
                # Early on, a bounded score would be slow to correct a first return that was tiny.
                gain = (
                    2 / (member.observations + 1)
                    if member.observations < 10
                    else 1 / (member.observations - 4)
                )
                member.level += max(gain, _LEVEL_GAIN) * surprise
            elif reporting and member.observations:
                member.idle += 1
            if len(readings):
                readings[t, i] = reading
            if member.observations and member.idle <= DROPPED_AFTER:
                exponent = member.level + member.loading * (
                    factor.mean + 0.5 * member.loading * factor.variance
                )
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
