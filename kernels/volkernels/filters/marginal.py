"""A marginal particle filter (Klaas, de Freitas and Doucet, 2005) for one latent factor.

A textbook filter moves each particle from one parent, so its particles lie where h is likely, and
a crash finds none where h has gone. Here each tick draws fresh particles by systematic sampling
from a flat proposal (evenly spaced, shifted by one uniform draw) that reaches far into the tails.
Each is weighted against all parents:

    w_{t+1}(j)  ~  sum_i w_t(i) p(z_t | h_i) p(h_j | h_i, z_t)

Improbable states then have small weights, but never lack particles. Even spacing makes the sums
over particles converge exponentially, so about a hundred are enough.

Between ticks a cloud holds the prediction for the next one: particle j sits at
origin + j spacing, for j < size, and has the weight exp(log_weights[j]), up to a constant.
"""

import math
from typing import NamedTuple

import numpy as np

from volkernels.arrays import ONE, ZERO, Record, Singles, f32
from volkernels.jit import inline
from volkernels.models.base import Equations
from volkernels.simd.functions import NEGLIGIBLE_LOG, log
from volkernels.simd.instructions import LANES, add_scaled, exp, maximum, minimum, write_bell

MAX_PARTICLES = 256
CLOUD_FIELDS = [("origin", "<f8"), ("spacing", "<f8"), ("size", "<i8")]

# The proposal covers h until the predictive density has fallen by exp(-depth). One return can be
# overwhelming evidence for a high h, but only mild evidence for a low one.
_DEPTH_ABOVE, _DEPTH_BELOW = f32(120.0), f32(24.0)
# How far one parent reaches, in standard deviations of its step.
_REACH_ABOVE, _REACH_BELOW = 14.0, 6.5
# A normal density sampled every 1.3 standard deviations sums to 1 within 2e-5.
_SPACING_IN_SDS = 1.3
# Resolves the narrow posterior of a crash day.
_WIDEST_SPACING = 0.25
# Weights are summed times exp(this), to use the upper half of float32's range as well.
_HEADROOM = f32(45.0)
_LARGEST_H = f32(60.0)
_BAND_TAIL = 0.05
# Rows of `work`: log posterior weights, posterior weights, parents' step means, new weights.
# The bells' heights run on through the last MAX_PARTICLES rows.
HEIGHTS = -MAX_PARTICLES


@inline
def _position(cloud: Record, j: int) -> float:
    return f32(cloud.origin) + f32(cloud.spacing) * f32(np.int32(j))


@inline
def weigh(
    model: Equations, cloud: Record, log_weights: Singles, z: float, work: Singles
) -> tuple[float, float]:
    """Weight the particles by the return z. Gives the prior weights' sum, and the tail probability of z."""
    posterior, means = work[0], work[2]
    origin, spacing = f32(cloud.origin), f32(cloud.spacing)
    total = tail = ZERO
    for j in range(cloud.size):
        h = origin + spacing * f32(np.int32(j))
        weight = exp(maximum(log_weights[j], NEGLIGIBLE_LOG))
        total += weight
        tail += weight * model.tail(z, h)
        posterior[j] = log_weights[j] + model.log_density(z, h)
        means[j] = model.step_mean(z, h)
    return total, tail / total


@inline
def skip(model: Equations, cloud: Record, log_weights: Singles, work: Singles) -> None:
    """Take the place of `weigh` when the return is missing."""
    for j in range(cloud.size):
        work[0, j] = log_weights[j]
        work[2, j] = model.idle_mean(_position(cloud, j))


@inline
def log_total(cloud: Record, work: Singles) -> float:
    """The log of the posterior weights' sum."""
    posterior = work[0]
    peak, total = posterior[0], ZERO
    for j in range(cloud.size):
        peak = maximum(peak, posterior[j])
    for j in range(cloud.size):
        total += exp(maximum(posterior[j] - peak, NEGLIGIBLE_LOG))
    return float(peak) + math.log(total)


@inline
def normalise(
    model: Equations, cloud: Record, z: float, work: Singles
) -> tuple[float, float, float, float, float]:
    """Scale the posterior weights to sum to 1.

    Gives the log of their former sum, the effective sample size, and the means of h, of volatility, and of
    the probability of a jump.
    """
    posterior, weights = work[0], work[1]
    origin, spacing, size = f32(cloud.origin), f32(cloud.spacing), cloud.size
    peak = posterior[0]
    for j in range(size):
        peak = maximum(peak, posterior[j])
    total = squares = level = volatility = jump = ZERO
    for j in range(size):
        h = origin + spacing * f32(np.int32(j))
        posterior[j] -= peak
        weight = exp(maximum(posterior[j], NEGLIGIBLE_LOG))
        weights[j] = weight
        total += weight
        squares += weight * weight
        level += weight * h
        volatility += weight * model.volatility(z, h)
        jump += weight * model.jump_probability(z, h)
    for j in range(size):
        weights[j] /= total
    return (
        float(peak) + math.log(total),
        total * total / squares,
        level / total,
        volatility / total,
        jump / total,
    )


@inline
def _quantile(weights: Singles, size: int, first: int, direction: int) -> float:
    """The fractional index at which the weight, summed from `first`, reaches the band's tail."""
    j, below = first, 0.0
    for _ in range(size - 1):
        if below + weights[j] >= _BAND_TAIL:
            break
        below += weights[j]
        j += direction
    share = min((_BAND_TAIL - below) / weights[j], 1.0)
    # Within its cell the density grows at the rate that the neighbours show.
    rate = 0.5 * math.log(weights[j + direction] / weights[j - direction]) if 0 < j < size - 1 else 0.0
    if abs(rate) > 1e-3:
        share = math.log1p(share * math.expm1(rate)) / rate
    # Point weights put the edges of cells slightly too far in, by the midpoint rule's error.
    return j + direction * (share - 0.5 - min(max(rate, -2.0), 2.0) / 24)


@inline
def band(model: Equations, cloud: Record, z: float, work: Singles) -> tuple[float, float]:
    """The 5% and 95% quantiles of volatility."""
    low = cloud.origin + cloud.spacing * _quantile(work[1], cloud.size, 0, 1)
    high = cloud.origin + cloud.spacing * _quantile(work[1], cloud.size, cloud.size - 1, -1)
    return model.volatility(z, f32(low)), model.volatility(z, f32(high))


@inline
def _extent(parents: int, step_sd: float, work: Singles) -> tuple[float, float, float, float]:
    """The interval that the proposal must cover; the mean and variance of the parents' step means."""
    posterior, weights, means = work[0], work[1], work[2]
    width = f32(step_sd * math.sqrt(2.0))
    low, high, centre = _LARGEST_H, -_LARGEST_H, ZERO
    for i in range(parents):
        mean = minimum(maximum(means[i], -_LARGEST_H), _LARGEST_H)
        means[i] = mean
        above, below = _DEPTH_ABOVE + posterior[i], _DEPTH_BELOW + posterior[i]
        top = mean + width * math.sqrt(maximum(above, ZERO))
        bottom = mean - width * math.sqrt(maximum(below, ZERO))
        high = maximum(high, top if above > ZERO else -_LARGEST_H)
        low = minimum(low, bottom if below > ZERO else _LARGEST_H)
        centre += weights[i] * mean
    variance = ZERO
    for i in range(parents):
        variance += weights[i] * (means[i] - centre) * (means[i] - centre)
    return maximum(low, -_LARGEST_H), minimum(high, _LARGEST_H), centre, variance


class Bells(NamedTuple):
    """How the parents' steps fall on the new particles, in units of their spacing."""

    parents: int
    size: int
    span: int
    behind: float
    heights: Singles
    """Parent after parent, its weight times the density of its step, at `span` new particles."""


@inline
def _first_reached(bells: Bells, centre: float) -> int:
    return min(int(maximum(centre - bells.behind, ZERO)) // LANES * LANES, bells.size - bells.span)


@inline
def _scatter(bells: Bells, curvature: float, work: Singles) -> None:
    """Work out the bells, and sum them at each new particle."""
    log_weights, centres, sums = work[0], work[2], work[3]
    for j in range(bells.size):
        sums[j] = ZERO
    for i in range(bells.parents):
        if log_weights[i] > -_DEPTH_ABOVE:
            peak, centre, first = log_weights[i] + _HEADROOM, centres[i], _first_reached(bells, centres[i])
            for k in range(0, bells.span, LANES):
                write_bell(bells.heights, i * bells.span + k, peak, f32(first + k) - centre, curvature)
                add_scaled(sums, first + k, bells.heights, i * bells.span + k, ONE)


@inline
def carry(bells: Bells, values: Singles, sums: Singles, work: Singles) -> None:
    """Sum the bells again, each times its parent's value."""
    for j in range(bells.size):
        sums[j] = ZERO
    for i in range(bells.parents):
        if work[0, i] > -_DEPTH_ABOVE:
            value, first = values[i], _first_reached(bells, work[2, i])
            for k in range(0, bells.span, LANES):
                add_scaled(sums, first + k, bells.heights, i * bells.span + k, value)


@inline
def propagate(
    model: Equations,
    cloud: Record,
    log_weights: Singles,
    step_sd: float,
    finest: float,
    shift: float,
    work: Singles,
) -> tuple[float, Bells]:
    """Draw and weight the next tick's particles, from the uniform draw `shift`.

    Gives the sd of the next z.

    `finest` is the narrowest step that the particles will have to resolve.
    """
    means, sums = work[2], work[3]
    parents = cloud.size
    low, high, centre, variance = _extent(parents, step_sd, work)
    spacing = min(_SPACING_IN_SDS * finest, 0.5 * math.sqrt(variance + step_sd**2), _WIDEST_SPACING)
    spacing = max(spacing, (high - low) / (MAX_PARTICLES - 2), 1e-6 * (1.0 + abs(centre)))
    origin = low - shift * spacing
    size = min((int((high - origin) / spacing) // LANES + 1) * LANES, MAX_PARTICLES)

    # A step too small for the spacing is widened, and the parents drawn together so that the
    # predictive mean and variance stay exact (the kernel shrinkage of Liu and West, 2001).
    sd = max(float(step_sd), max(spacing, cloud.spacing) / _SPACING_IN_SDS)
    shrink = math.sqrt(max(1.0 - (sd * sd - step_sd * step_sd) / max(variance, 1e-30), 0.0))
    slope, intercept = f32(shrink / spacing), f32((centre - origin) / spacing)
    curvature, behind = f32(0.5 * (spacing / sd) ** 2), f32(_REACH_BELOW * sd / spacing)
    span = min((int((_REACH_ABOVE + _REACH_BELOW) * sd / spacing) // LANES + 2) * LANES, size)

    for i in range(parents):
        means[i] = intercept + slope * (means[i] - centre)
    bells = Bells(parents, size, span, behind, work[HEIGHTS])
    _scatter(bells, curvature, work)

    cloud.origin, cloud.spacing, cloud.size = origin, spacing, size
    lowest, gap = f32(origin), f32(spacing)
    total = mean = second_moment = ZERO
    for j in range(size):
        log_weights[j] = log(maximum(sums[j], f32(1e-37))) - _HEADROOM
        weight, h = (
            maximum(sums[j], f32(1e-10)) * f32(1e-20),
            minimum(lowest + gap * f32(np.int32(j)), _LARGEST_H),
        )
        total += weight
        mean += weight * model.mean(h)
        second_moment += weight * model.second_moment(h)
    return math.sqrt(maximum(second_moment / total - (mean / total) ** 2, f32(1e-30))), bells


@inline
def start(
    model: Equations, cloud: Record, log_weights: Singles, mean: float, sd: float, shift: float, work: Singles
) -> tuple[float, Bells]:
    """Draw the first particles, for h normal with this mean and standard deviation."""
    cloud.spacing, cloud.size = 0.0, 1
    work[0, 0], work[1, 0], work[2, 0] = 0.0, 1.0, mean
    return propagate(model, cloud, log_weights, f32(sd), float(model.step_sd()), shift, work)
