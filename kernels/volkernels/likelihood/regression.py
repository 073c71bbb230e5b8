"""The regressions of efficient importance sampling (Richard and Zhang, 2007), by quadrature.

Under the importance density h_t = mean_t + sd_t x, with x standard normal. Each tick's term of the
log joint density, log p(z_t | h_t) + log p(h_{t+1} | h_t, z_t), is projected on quadratics in
(h_t, h_{t+1}). h_{t+1} enters as a quadratic already, so Gauss-Hermite nodes in x alone suffice,
and a model need not supply derivatives.

Loops run over time within a tile, so that they vectorise and stay in the first-level cache.
"""

import math

import numpy as np

from volkernels.arrays import HALF, ZERO, Floats, Singles
from volkernels.jit import inline, vector_kernel
from volkernels.models.base import Equations
from volkernels.models.measure import Measures, add_at_node

TILE = 256
_nodes, _weights = np.polynomial.hermite_e.hermegauss(6)
NODES = _nodes.astype(np.float32)
_WEIGHTS = (np.polynomial.hermite_e.hermevander(_nodes, 3).T * _weights / _weights.sum()).astype(np.float32)
_COUNT = len(NODES)

# Rows of `moments`, the importance density tick by tick. h_{t+1} = NEXT_MEAN + NEXT_SHIFT x + noise.
MEAN, SD, NEXT_MEAN, NEXT_SHIFT, NEXT_NOISE, STEP_PRECISION = range(6)
# Rows of `terms`, as coefficients of x, (x^2 - 1) / 2 and (x^3 - 3x) / 6. The step's mean is
# STEP + STEP_SHIFT x, plus a curved part led by STEP_CURVE. The effect of that part and
# log p(z_t | h_t) add up to LINEAR, QUADRATIC and CUBIC. VALUE is the whole term's mean, less the
# step's normalising constant.
VALUE, STEP, STEP_SHIFT, STEP_CURVE, LINEAR, QUADRATIC, CUBIC = TERMS = range(7)


def workspace() -> Singles:
    """Scratch memory for `project`, since kernels cannot allocate."""
    return np.zeros((2 * _COUNT, TILE), np.float32)


@inline
def evaluate(model: Equations, z: Singles, seen: Singles, mean: Singles, sd: Singles, work: Singles) -> None:
    """Fill `work`, node by tick: first the rows of log densities, then those of step means."""
    for k in range(_COUNT):
        densities, steps, node = work[k], work[_COUNT + k], NODES[k]
        for t in range(len(z)):
            h = mean[t] + sd[t] * node
            step, idle = model.step_mean(z[t], h), model.idle_mean(h)
            densities[t] = seen[t] * model.log_density(z[t], h)
            steps[t] = step if seen[t] > ZERO else idle


@inline
def integrate(work: Singles, row: int, degree: int, out: Singles) -> None:
    """out = E[f(x) He_degree(x)], from f at the nodes in the rows of `work` that start at `row`."""
    w = _WEIGHTS[degree]
    for t in range(len(out)):
        lower_half = w[0] * work[row, t] + w[1] * work[row + 1, t] + w[2] * work[row + 2, t]
        out[t] = lower_half + w[3] * work[row + 3, t] + w[4] * work[row + 4, t] + w[5] * work[row + 5, t]


@vector_kernel
def project(
    model: Equations,
    z: Singles,
    seen: Singles,
    measures: Measures,
    moments: Singles,
    terms: Singles,
    work: Singles,
) -> None:
    """Fill `terms`. Where a return is missing, z and `seen` are 0."""
    for first in range(0, len(z), TILE):
        tile = slice(first, min(first + TILE, len(z)))
        evaluate(model, z[tile], seen[tile], moments[MEAN][tile], moments[SD][tile], work)
        for k in range(_COUNT):
            add_at_node(measures, tile, z[tile], moments[MEAN][tile], moments[SD][tile], NODES[k], work[k])
        size = len(z[tile])
        steps, shifts, values = terms[STEP][tile], terms[STEP_SHIFT][tile], terms[VALUE][tile]
        next_means, next_shifts = moments[NEXT_MEAN][tile], moments[NEXT_SHIFT][tile]
        next_noises, precisions = moments[NEXT_NOISE][tile], moments[STEP_PRECISION][tile]
        for degree in range(3):
            integrate(work, _COUNT, degree, terms[STEP + degree][tile])
        for k in range(_COUNT):
            at_node, rests, node = work[_COUNT + k], work[k], NODES[k]
            for t in range(size):
                curved = at_node[t] - steps[t] - shifts[t] * node
                miss = next_means[t] - steps[t] + (next_shifts[t] - shifts[t]) * node
                rests[t] += precisions[t] * curved * (miss - HALF * curved)
        for degree in range(4):
            integrate(work, 0, degree, terms[LINEAR + degree - 1 if degree else VALUE][tile])
        for t in range(size):
            miss, tilt = next_means[t] - steps[t], next_shifts[t] - shifts[t]
            values[t] -= HALF * precisions[t] * (miss * miss + tilt * tilt + next_noises[t])


@vector_kernel
def describe(mean: Floats, slope: Floats, noise: Floats, variance: Floats, moments: Singles) -> None:
    """Fill `moments`, but for STEP_PRECISION, from the Markov chain of `banded.factor`."""
    for t in range(len(mean)):
        moments[MEAN, t] = mean[t]
    for t in range(len(mean)):
        moments[SD, t] = math.sqrt(variance[t])
    for t in range(len(mean) - 1):
        moments[NEXT_MEAN, t] = mean[t + 1]
    for t in range(len(mean) - 1):
        moments[NEXT_SHIFT, t] = slope[t + 1] * moments[SD, t]
    for t in range(len(mean) - 1):
        moments[NEXT_NOISE, t] = noise[t + 1]


@vector_kernel
def assemble(
    moments: Singles,
    terms: Singles,
    initial_precision: float,
    diagonal: Floats,
    upper: Floats,
    gradient: Floats,
) -> None:
    """Sum the projected terms into a tridiagonal precision, and the gradient at the current mean."""
    carried_precision, carried_gradient = initial_precision, -initial_precision * moments[MEAN, 0]
    for t in range(len(diagonal)):
        per_sd, precision = 1.0 / moments[SD, t], np.float64(moments[STEP_PRECISION, t])
        persistence = terms[STEP_SHIFT, t] * per_sd
        pull = precision * (moments[NEXT_MEAN, t] - terms[STEP, t])
        diagonal[t] = carried_precision + precision * persistence**2 - terms[QUADRATIC, t] * per_sd**2
        upper[t] = -precision * persistence
        gradient[t] = carried_gradient + persistence * pull + terms[LINEAR, t] * per_sd
        carried_precision, carried_gradient = precision, -pull
