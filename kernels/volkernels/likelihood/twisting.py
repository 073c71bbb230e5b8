"""The recursions of the importance density for a state of any dimension.

Deviations d_t = x_t - mean_t follow  d_{t+1} = gap_t + F_t d_t + curved_t(h_t) + noise xi_t,
where F_t holds the linear part of the return's push on the state, and curved_t the rest. Going backward,
log p(z_t, ..., z_T | x_t) is approximated by psi_t = -d'Omega d / 2 + omega'd + c. The density draws each
step from the model's own transition times exp(psi), which is normal: the twisted kernel of Richard and
Zhang (2007).

`elements` is any tuple as long as the state. Its length is known at compile time, so loops over it unroll.
"""

import math
from typing import NamedTuple

import numpy as np

from volkernels.arrays import ZERO, Floats, Singles
from volkernels.jit import inline, vector_kernel
from volkernels.likelihood.regression import NODES, TILE, integrate
from volkernels.models.base import Dynamics, Equations
from volkernels.models.measure import Measures, add_at_node

Elements = tuple[int, ...]

# Rows of `projections`: E[f(h) He_k(x)] for h = mean + sd x. There are three for the log density, and four
# each for the step mean and the hidden step.
_DENSITY, _STEP, _HIDDEN, PROJECTIONS = 0, 3, 7, 11
# Columns of `scalars`. The density stands in for log p(z | h) with LEVEL + SLOPE d + CURVE d^2, for the step
# mean with STEP + STEP_SLOPE d, and for the hidden step with HIDDEN + HIDDEN_SLOPE d.
LEVEL, SLOPE, CURVE, STEP, STEP_SLOPE, HIDDEN, HIDDEN_SLOPE = SCALARS = range(7)
NO_DENSITY = -1e300
_NODE_COUNT = len(NODES)
_SCRATCH_MATRICES, _SCRATCH_VECTORS = 3, 7


class Chain(NamedTuple):
    """Given the untwisted mean m of d_t, the density has d_t = keep_t m + offset_t + spread_t xi."""

    keep: Floats
    offset: Floats
    spread: Floats
    gap: Floats
    next_quadratic: Floats
    """Omega and omega of the next step, with its noise integrated out."""
    next_linear: Floats
    scalars: Floats

    @staticmethod
    def empty(size: int, dimension: int) -> "Chain":
        keep, spread, quadratic = np.zeros((3, size, dimension, dimension))
        offset, gap, linear = np.zeros((3, size, dimension))
        return Chain(keep, offset, spread, gap, quadratic, linear, np.zeros((size, len(SCALARS))))


class Scratch(NamedTuple):
    """Zeroed memory for one pass, since kernels cannot allocate."""

    matrices: Floats
    vectors: Floats

    @staticmethod
    def of(dimension: int) -> "Scratch":
        return Scratch(
            np.zeros((_SCRATCH_MATRICES, dimension, dimension)), np.zeros((_SCRATCH_VECTORS, dimension))
        )


def workspace() -> Singles:
    """Scratch memory for `project`, since kernels cannot allocate."""
    return np.zeros((3 * _NODE_COUNT, TILE), np.float32)


@inline
def _evaluate(model: Equations, z: Singles, seen: Singles, mean: Singles, sd: Singles, work: Singles) -> None:
    for k in range(_NODE_COUNT):
        densities, steps, hidden_steps = work[k], work[_NODE_COUNT + k], work[2 * _NODE_COUNT + k]
        for t in range(len(z)):
            value, h = z[t], mean[t] + sd[t] * NODES[k]
            observed, density = seen[t], model.log_density(value, h)
            step, idle, hidden = model.step_mean(value, h), model.idle_mean(h), model.hidden_step(value, h)
            densities[t] = observed * density
            steps[t] = step if observed > ZERO else idle
            hidden_steps[t] = observed * hidden


@vector_kernel
def project(
    model: Equations,
    z: Singles,
    seen: Singles,
    measures: Measures,
    mean: Singles,
    sd: Singles,
    out: Singles,
    work: Singles,
) -> None:
    """Fill `out`, whose rows are the projections, for h_t normal with these means and sds."""
    for first in range(0, len(z), TILE):
        tile = slice(first, min(first + TILE, len(z)))
        _evaluate(model, z[tile], seen[tile], mean[tile], sd[tile], work)
        for k in range(_NODE_COUNT):
            add_at_node(measures, tile, z[tile], mean[tile], sd[tile], NODES[k], work[k])
        for row in range(PROJECTIONS):
            # 0 for the log density, 1 for the step mean, and 2 for the hidden step.
            function = int(row >= _STEP) + int(row >= _HIDDEN)
            degree = row - (_DENSITY, _STEP, _HIDDEN)[function]
            integrate(work, function * _NODE_COUNT, degree, out[row][tile])


@inline
def on_element(a: int, loading: Floats, step: float, hidden: float) -> float:
    """The part of a step mean and of a hidden step that falls on element `a` of the state."""
    return float(loading[a] * step + (hidden if a == 1 else 0.0))


@inline
def _twist(elements: Elements, noise: Floats, chain: Chain, t: int, scratch: Scratch) -> tuple[float, float]:
    """Integrate the step's noise out of psi, in place. That multiplies psi's constant by exp(a) / sqrt(b).

    Gives a and b; b is 0 if the result is no density. Each column of the noise is a scalar Kalman update.
    """
    size, exponent, determinant = len(elements), 0.0, 1.0
    quadratic, linear = scratch.matrices[0], scratch.vectors[0]
    pulled, carried = scratch.vectors[1], scratch.vectors[2]
    keep, offset, spread = chain.keep[t], chain.offset[t], chain.spread[t]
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
            return 0.0, 0.0
        variance = 1.0 / precision
        exponent, determinant = exponent + 0.5 * push * push * variance, determinant * precision
        for a in range(size):
            carry, pull = carried[a] * variance, pulled[a] * variance
            offset[a] += carry * push
            spread[a, column] = carried[a] * math.sqrt(variance)
            linear[a] -= pull * push
            for b in range(size):
                keep[a, b] -= carry * pulled[b]
                quadratic[a, b] -= pull * pulled[b]
    return exponent, determinant


@inline
def _curved_effect(
    elements: Elements, loading: Floats, projections: Singles, t: int, scratch: Scratch
) -> tuple[float, float, float]:
    """The Hermite coefficients, of degrees 0 to 2, of what the push's curved part adds to the next psi."""
    size, quadratic = len(elements), scratch.matrices[0]
    moved, tilt, second, third = (
        scratch.vectors[3],
        scratch.vectors[4],
        scratch.vectors[5],
        scratch.vectors[6],
    )
    for a in range(size):
        second[a] = on_element(a, loading, projections[_STEP + 2, t], projections[_HIDDEN + 2, t])
        third[a] = on_element(a, loading, projections[_STEP + 3, t], projections[_HIDDEN + 3, t])
    level = slope = curve = 0.0
    for a in range(size):
        of_second = of_third = 0.0
        for b in range(size):
            of_second += quadratic[a, b] * second[b]
            of_third += quadratic[a, b] * third[b]
        level -= second[a] * of_second / 4 + third[a] * of_third / 12
        slope -= tilt[a] * of_second + 0.5 * second[a] * of_third
        curve += second[a] * (moved[a] - of_second) - (tilt[a] + 0.5 * third[a]) * of_third
    return level, slope, curve


@vector_kernel
def backward(
    elements: Elements,
    dynamics: Dynamics,
    seen: Singles,
    means: Floats,
    sds: Singles,
    regressions: Floats,
    projections: Singles,
    concave: bool,
    chain: Chain,
    scratch: Scratch,
) -> float:
    """Fill the chain. Gives the log-likelihood of the approximating model, or NO_DENSITY.

    regressions[t] is the slope of the state on h. `concave` drops the curvature where it is positive.
    """
    size, loading, transition = len(elements), dynamics.loading, dynamics.transition
    quadratic, step, product = scratch.matrices[0], scratch.matrices[1], scratch.matrices[2]
    linear, moved, tilt = scratch.vectors[0], scratch.vectors[3], scratch.vectors[4]
    total, determinants = 0.0, 1.0
    for t in range(len(seen) - 1, -1, -1):
        sd, scalars, gap = float(sds[t]), chain.scalars[t], chain.gap[t]
        per_sd = 1.0 / sd
        scalars[STEP], scalars[STEP_SLOPE] = projections[_STEP, t], projections[_STEP + 1, t] * per_sd
        scalars[HIDDEN], scalars[HIDDEN_SLOPE] = projections[_HIDDEN, t], projections[_HIDDEN + 1, t] * per_sd
        for a in range(size):
            gap[a] = on_element(a, loading, scalars[STEP], scalars[HIDDEN])
            gap[a] -= means[min(t + 1, len(seen) - 1), a]
            for b in range(size):
                gap[a] += transition[a, b] * means[t, b]
                step[a, b] = transition[a, b]
            step[a, 0] += on_element(a, loading, scalars[STEP_SLOPE], scalars[HIDDEN_SLOPE])
        for a in range(size):
            bent = slope = 0.0
            for b in range(size):
                chain.next_quadratic[t, a, b] = quadratic[a, b]
                bent += quadratic[a, b] * gap[b]
                slope += step[a, b] * regressions[t, b]
                entry = 0.0
                for c in range(size):
                    entry += quadratic[a, c] * step[c, b]
                product[a, b] = entry
            chain.next_linear[t, a], moved[a], tilt[a] = linear[a], linear[a] - bent, slope * sd
            total += gap[a] * (linear[a] - 0.5 * bent)

        level, slope, curve = _curved_effect(elements, loading, projections, t, scratch)
        curve += projections[_DENSITY + 2, t]
        curve = min(curve, 0.0) if concave else curve
        scalars[LEVEL] = level + projections[_DENSITY, t] - curve / 2
        scalars[SLOPE] = (slope + projections[_DENSITY + 1, t]) * per_sd
        scalars[CURVE] = 0.5 * curve * per_sd * per_sd

        for a in range(size):
            slope = 0.0
            for b in range(size):
                slope += step[b, a] * moved[b]
                entry = 0.0
                for c in range(size):
                    entry += step[c, a] * product[c, b]
                quadratic[a, b] = entry
            linear[a] = slope
        linear[0] += scalars[SLOPE]
        quadratic[0, 0] -= 2 * scalars[CURVE]
        noise = (
            dynamics.initial_noise if t == 0 else dynamics.noise if seen[t - 1] > 0 else dynamics.idle_noise
        )
        exponent, determinant = _twist(elements, noise, chain, t, scratch)
        if determinant == 0.0:
            return NO_DENSITY
        total, determinants = total + scalars[LEVEL] + exponent, determinants * determinant
        if t % 8 == 0:  # a logarithm costs as much as the rest of a tick
            total, determinants = total - 0.5 * math.log(determinants), 1.0
    for a in range(size):
        total -= means[0, a] * linear[a]
        for b in range(size):
            total -= 0.5 * means[0, a] * quadratic[a, b] * means[0, b]
    return total


@vector_kernel
def forward(
    elements: Elements,
    dynamics: Dynamics,
    means: Floats,
    chain: Chain,
    moves: Floats,
    covariances: Floats,
    scratch: Scratch,
) -> None:
    """The approximating model's mean deviations, and the covariances of the state with h."""
    size, transition = len(elements), dynamics.transition
    covariance, step, product = scratch.matrices[0], scratch.matrices[1], scratch.matrices[2]
    expected, slopes = scratch.vectors[0], scratch.vectors[1]
    for a in range(size):
        expected[a] = -means[0, a]
    for t in range(len(means)):
        keep, spread, scalars = chain.keep[t], chain.spread[t], chain.scalars[t]
        for a in range(size):
            move = chain.offset[t, a]
            for b in range(size):
                move += keep[a, b] * expected[b]
                entry = 0.0
                for c in range(size):
                    entry += keep[a, c] * (transition[c, b] + (slopes[c] if b == 0 else 0.0))
                step[a, b] = entry
            moves[t, a] = move
        for a in range(size):
            for b in range(size):
                entry = 0.0
                for c in range(size):
                    entry += step[a, c] * covariance[c, b]
                product[a, b] = entry
        for a in range(size):
            for b in range(size):
                entry = 0.0
                for c in range(size):
                    entry += product[a, c] * step[b, c] + spread[a, c] * spread[b, c]
                covariance[a, b] = entry
            covariances[t, a] = covariance[a, 0]
            slopes[a] = on_element(a, dynamics.loading, scalars[STEP_SLOPE], scalars[HIDDEN_SLOPE])
            mean = chain.gap[t, a] + slopes[a] * moves[t, 0]
            for b in range(size):
                mean += transition[a, b] * moves[t, b]
            expected[a] = mean
