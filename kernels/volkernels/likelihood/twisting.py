"""The recursions of the importance density for a state of any dimension.

Deviations d_t = x_t - mean_t follow  d_{t+1} = gap_t + F_t d_t + loading curved_t(h_t) + noise xi_t,
where F_t holds the linear part of the step mean. Going backward, log p(z_t, ..., z_T | x_t) is
approximated by psi_t = -d'Omega d / 2 + omega'd + c. The density draws each step from the model's own
transition times exp(psi), which is normal: the twisted kernel of Richard and Zhang (2007).
"""

import math
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats, Singles
from volkernels.jit import inline, vector_kernel
from volkernels.likelihood.regression import TILE, evaluate, integrate
from volkernels.models.base import Dynamics, Equations

# Rows of `projections`: E[f(h) He_k(x)] for h = mean + sd x, of the log density and of the step mean.
_DENSITY, _STEP, PROJECTIONS = 0, 3, 7
# Columns of `scalars`. The log weight of a tick is log p(z | h) - (LEVEL + SLOPE d + CURVE d^2) plus the
# effect of the step mean's curved part, step_mean - STEP - STEP_SLOPE d, through PULL and STIFFNESS.
LEVEL, SLOPE, CURVE, STEP, STEP_SLOPE, PULL, STIFFNESS = SCALARS = range(7)
NO_DENSITY = -1e300


class Chain(NamedTuple):
    """Given the untwisted mean m of d_t, the density has d_t = keep_t m + offset_t + spread_t xi."""

    keep: Floats
    offset: Floats
    spread: Floats
    gap: Floats
    cross: Floats
    """The twisted Omega of the next step, times the loading."""
    scalars: Floats

    @staticmethod
    def empty(size: int, dimension: int) -> "Chain":
        (keep, spread), (offset, gap, cross) = (
            np.zeros((2, size, dimension, dimension)),
            np.zeros((3, size, dimension)),
        )
        return Chain(keep, offset, spread, gap, cross, np.zeros((size, len(SCALARS))))


@vector_kernel
def project(
    model: Equations, z: Singles, seen: Singles, mean: Singles, sd: Singles, out: Singles, work: Singles
) -> None:
    for first in range(0, len(z), TILE):
        tile = slice(first, min(first + TILE, len(z)))
        evaluate(model, z[tile], seen[tile], mean[tile], sd[tile], work)
        for row in range(PROJECTIONS):
            is_step = row >= _STEP
            integrate(work, len(work) // 2 if is_step else 0, row - _STEP if is_step else row, out[row][tile])


@inline
def _twist(noise: Floats, quadratic: Floats, linear: Floats, chain: Chain, t: int, work: Floats) -> float:
    """Integrate the step's noise out of psi, in place. Gives the log of its constant, or NO_DENSITY.

    The noise's columns are taken one at a time, each a scalar Kalman update.
    """
    size, total = len(linear), 0.0
    keep, offset, spread, pulled, carried = chain.keep[t], chain.offset[t], chain.spread[t], work[0], work[1]
    for a in range(size):
        offset[a] = 0.0
        for b in range(size):
            keep[a, b], spread[a, b] = 1.0 if a == b else 0.0, 0.0
    for column in range(size):
        precision, push, length = 1.0, 0.0, 0.0
        for a in range(size):
            length += abs(noise[a, column])
        if length == 0.0:
            continue
        for a in range(size):
            pull = carry = 0.0
            for b in range(size):
                pull += quadratic[a, b] * noise[b, column]
                carry += keep[a, b] * noise[b, column]
            pulled[a], carried[a] = pull, carry
            precision += noise[a, column] * pull
            push += noise[a, column] * linear[a]
        if not precision > 0.05:
            return NO_DENSITY
        total += 0.5 * (push * push / precision - math.log(precision))
        for a in range(size):
            offset[a] += carried[a] * push / precision
            spread[a, column] = carried[a] / math.sqrt(precision)
            linear[a] -= pulled[a] * push / precision
            for b in range(size):
                keep[a, b] -= carried[a] * pulled[b] / precision
                quadratic[a, b] -= pulled[a] * pulled[b] / precision
    return total


@vector_kernel
def backward(
    dynamics: Dynamics,
    seen: Singles,
    means: Floats,
    sds: Singles,
    regressions: Floats,
    projections: Singles,
    concave: bool,
    chain: Chain,
    work: Floats,
) -> float:
    """Fill the chain. Gives the log-likelihood of the approximating model, or NO_DENSITY.

    regressions[t] is the slope of the state on h. `concave` drops the curvature where it is positive.
    """
    size, loading = means.shape[1], dynamics.loading
    quadratic, step, product, linear, moved, scratch = (
        work[0],
        work[1],
        work[2],
        work[3, 0],
        work[3, 1],
        work[4],
    )
    quadratic, step, product, linear = quadratic[:size], step[:size], product[:size], linear[:size]
    total = 0.0
    for t in range(len(seen) - 1, -1, -1):
        sd, scalars, gap, cross = float(sds[t]), chain.scalars[t], chain.gap[t], chain.cross[t]
        scalars[STEP], scalars[STEP_SLOPE] = projections[_STEP, t], projections[_STEP + 1, t] / sd
        for a in range(size):
            gap[a] = loading[a] * scalars[STEP] - means[min(t + 1, len(seen) - 1), a]
            for b in range(size):
                gap[a] += dynamics.transition[a, b] * means[t, b]
                step[a, b] = dynamics.transition[a, b]
            step[a, 0] += loading[a] * scalars[STEP_SLOPE]
        pull = stiffness = at_gap = tilt = 0.0
        for a in range(size):
            bent = crossed = slope = 0.0
            for b in range(size):
                bent += quadratic[a, b] * gap[b]
                crossed += quadratic[a, b] * loading[b]
                slope += step[a, b] * regressions[t, b]
                product[a, b] = 0.0
                for c in range(size):
                    product[a, b] += quadratic[a, c] * step[c, b]
            cross[a], moved[a] = crossed, linear[a] - bent
            total += gap[a] * (linear[a] - 0.5 * bent)
            pull += loading[a] * linear[a]
            stiffness += loading[a] * crossed
            at_gap += loading[a] * moved[a]
            tilt += crossed * slope * sd
        # The Hermite coefficients of the log density, plus those of the curved part's effect.
        second, third = float(projections[_STEP + 2, t]), float(projections[_STEP + 3, t])
        level = projections[_DENSITY, t] - stiffness * (second**2 / 4 + third**2 / 12)
        first = projections[_DENSITY + 1, t] - tilt * second - 0.5 * stiffness * second * third
        curve = (
            projections[_DENSITY + 2, t]
            + at_gap * second
            - tilt * third
            - stiffness * (second**2 + third**2 / 2)
        )
        curve = min(curve, 0.0) if concave else curve
        scalars[LEVEL], scalars[SLOPE], scalars[CURVE] = level - curve / 2, first / sd, curve / (2 * sd * sd)
        scalars[PULL], scalars[STIFFNESS] = pull, stiffness
        for a in range(size):
            linear[a] = 0.0
            for b in range(size):
                linear[a] += step[b, a] * moved[b]
                quadratic[a, b] = 0.0
                for c in range(size):
                    quadratic[a, b] += step[c, a] * product[c, b]
        linear[0] += scalars[SLOPE]
        quadratic[0, 0] -= 2 * scalars[CURVE]
        noise = (
            dynamics.initial_noise if t == 0 else dynamics.noise if seen[t - 1] > 0 else dynamics.idle_noise
        )
        constant = _twist(noise, quadratic, linear, chain, t, scratch)
        if constant == NO_DENSITY:
            return NO_DENSITY
        total += scalars[LEVEL] + constant
    for a in range(size):
        total -= means[0, a] * linear[a]
        for b in range(size):
            total -= 0.5 * means[0, a] * quadratic[a, b] * means[0, b]
    return total


@vector_kernel
def forward(
    dynamics: Dynamics, means: Floats, chain: Chain, moves: Floats, covariances: Floats, work: Floats
) -> None:
    """The approximating model's mean deviations, and the covariances of the state with h."""
    size = means.shape[1]
    covariance, step, product, expected = work[0], work[1], work[2], work[3, 0]
    for a in range(size):
        expected[a] = -means[0, a]
    for t in range(len(means)):
        keep, spread, slope = chain.keep[t], chain.spread[t], chain.scalars[max(t - 1, 0), STEP_SLOPE]
        for a in range(size):
            moves[t, a] = chain.offset[t, a]
            for b in range(size):
                moves[t, a] += keep[a, b] * expected[b]
                step[a, b] = 0.0
                for c in range(size):
                    step[a, b] += keep[a, c] * (
                        dynamics.transition[c, b] + (dynamics.loading[c] * slope if b == 0 else 0.0)
                    )
        for a in range(size):
            for b in range(size):
                product[a, b] = 0.0
                for c in range(size):
                    product[a, b] += step[a, c] * covariance[c, b]
        for a in range(size):
            for b in range(size):
                covariance[a, b] = 0.0
                for c in range(size):
                    covariance[a, b] += product[a, c] * step[b, c] + spread[a, c] * spread[b, c]
            covariances[t, a] = covariance[a, 0]
            expected[a] = chain.gap[t, a] + dynamics.loading[a] * chain.scalars[t, STEP_SLOPE] * moves[t, 0]
        for a in range(size):
            for b in range(size):
                expected[a] += dynamics.transition[a, b] * moves[t, b]
