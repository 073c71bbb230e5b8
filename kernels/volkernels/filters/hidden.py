"""The rest of a state that has more elements than h, integrated out particle by particle.

Given a particle's h, the other elements are taken as normal, with a mean for that particle and one
covariance for all. A Kalman step then gives each parent's next h and what that says about the rest,
and each new particle averages over its parents. Only that averaging is an approximation.
"""

import math

import numpy as np

from volkernels.arrays import ONE, ZERO, Floats, Record, Singles, f32
from volkernels.filters.marginal import HEIGHTS, Bells, carry
from volkernels.jit import inline
from volkernels.models.base import Dynamics, Equations
from volkernels.simd.instructions import maximum, minimum

# Matrices of one filter. The last holds its covariance in [1:, 1:], and the gain in [1:, 0].
_TRANSITION, _LOADING, _NOISE, _IDLE_NOISE, _INITIAL, _SCRATCH, COVARIANCE = MATRICES = range(7)
CARRIED = 4
"""The first of the workspace's rows for each parent's part in the hidden means. Two more follow them."""


def matrices(dynamics: Dynamics) -> Floats:
    """The dynamics of the factors that the grid does not hold, as one array for the kernels."""
    transition, loading, *noises = dynamics
    return np.array(
        [
            transition,
            np.diag(loading),
            *(noise @ noise.T for noise in noises),
            *np.zeros((2, *transition.shape)),
        ]
    )


@inline
def _condition(own: Floats, parents: int, work: Singles) -> float:
    """Split the next state's covariance, in the scratch matrix, into h and the rest given h."""
    joint, rest = own[_SCRATCH], own[COVARIANCE]
    for a in range(1, len(joint)):
        rest[a, 0] = joint[a, 0] / joint[0, 0]
        for b in range(1, len(joint)):
            rest[a, b] = joint[a, b] - rest[a, 0] * joint[0, b]
        for i in range(parents):
            work[CARRIED + a - 1, i] -= f32(rest[a, 0]) * work[2, i]
    return math.sqrt(joint[0, 0])


@inline
def start(own: Floats, level: float, sd: float, work: Singles) -> None:
    """Prepare `gather` for a first draw of particles, from one parent.

    The other elements are 0 on average where h is `level`. Doubt about h beyond the stationary is doubt
    about its level, not about them.
    """
    for a in range(len(own[0])):
        work[CARRIED + a, 0] = ZERO
        for b in range(len(own[0])):
            own[_SCRATCH, a, b] = own[_INITIAL, a, b]
    own[_SCRATCH, 0, 0] = max(own[_SCRATCH, 0, 0], sd * sd)
    _condition(own, 0, work)
    for a in range(1, len(own[0])):
        work[CARRIED + a - 1, 0] = -own[COVARIANCE, a, 0] * level


@inline
def predict(
    model: Equations, own: Floats, cloud: Record, means: Singles, z: float, observed: bool, work: Singles
) -> float:
    """Replace each parent's `step_mean` by the mean of its next h. Gives the standard deviation of that."""
    transition, size = own[_TRANSITION], len(own[0])
    for a in range(size - 1, -1, -1):  # h comes last, because it overwrites the step means
        out, loading = work[CARRIED + a - 1 if a else 2], f32(own[_LOADING, a, a])
        first, gap = f32(transition[a, 0] * cloud.origin), f32(transition[a, 0] * cloud.spacing)
        for i in range(cloud.size):
            out[i] = loading * work[2, i] + first + gap * f32(np.int32(i))
        for b in range(1, size):
            weight = f32(transition[a, b])
            for i in range(cloud.size):
                out[i] += weight * means[b - 1, i]
    if observed:
        second, origin, spacing = work[CARRIED], f32(cloud.origin), f32(cloud.spacing)
        for i in range(cloud.size):
            second[i] += model.hidden_step(z, origin + spacing * f32(np.int32(i)))
    for a in range(size):
        for b in range(size):
            total = own[_NOISE if observed else _IDLE_NOISE, a, b]
            for c in range(1, size):
                for d in range(1, size):
                    total += transition[a, c] * own[COVARIANCE, c, d] * transition[b, d]
            own[_SCRATCH, a, b] = total
    return _condition(own, cloud.size, work)


@inline
def gather(own: Floats, cloud: Record, bells: Bells, means: Singles, work: Singles) -> None:
    """Give the new particles their means, and add the spread among each one's parents to the covariance."""
    hidden, parents, totals, shifted = len(means), bells.parents, work[HEIGHTS - 2], work[HEIGHTS - 1]
    for a in range(hidden):
        carried, sums = work[CARRIED + a], means[a]
        lowest = highest = carried[0]
        for i in range(parents):
            lowest, highest = minimum(lowest, carried[i]), maximum(highest, carried[i])
        # Values of at least 1 keep the products out of the slow subnormal range.
        for i in range(parents):
            shifted[i] = carried[i] - lowest + ONE
        carry(bells, shifted, sums, work)
        for j in range(cloud.size):
            sums[j] = minimum(
                maximum(sums[j] / maximum(work[3, j], f32(1e-37)) + lowest - ONE, lowest), highest
            )
    for j in range(cloud.size):
        totals[j] = maximum(work[3, j], f32(1e-10)) * f32(1e-20)
    for a in range(hidden):
        for b in range(a + 1):
            between_parents = _covariance(work[1], work[CARRIED + a], work[CARRIED + b], parents)
            spread = between_parents - _covariance(totals, means[a], means[b], cloud.size)
            own[COVARIANCE, a + 1, b + 1] += spread
            own[COVARIANCE, b + 1, a + 1] = own[COVARIANCE, a + 1, b + 1]
    for a in range(hidden):
        own[COVARIANCE, a + 1, a + 1] = max(own[COVARIANCE, a + 1, a + 1], 0.0)
        for j in range(cloud.size):
            means[a, j] += own[COVARIANCE, a + 1, 0] * (cloud.origin + cloud.spacing * j)


@inline
def _covariance(weights: Singles, x: Singles, y: Singles, size: int) -> float:
    total = sum_x = sum_y = sum_xy = 0.0
    for i in range(size):
        weight = np.float64(weights[i])
        total += weight
        sum_x += weight * x[i]
        sum_y += weight * y[i]
        sum_xy += weight * x[i] * y[i]
    return float(sum_xy / total - sum_x * sum_y / total**2)


@inline
def second_mean(cloud: Record, means: Singles, work: Singles) -> float:
    """The posterior mean of the state's second element."""
    total = ZERO
    for i in range(cloud.size):
        total += work[1, i] * means[0, i]
    return total
