"""The Monte Carlo likelihood: antithetic draws of the whole path from the importance density.

A path's weight is a product over time, so the variance of the plain average grows exponentially
with length. But the weights of blocks that are not neighbours are all but independent, since the
smoothed path forgets within some tens of ticks. With w_b the weight of block b,

    log E[prod w_b] = sum log E[w_b w_{b+1}] - sum over inner blocks of log E[w_b]

and the variance of this estimate grows only linearly. A series of at most two blocks gets the plain average.
"""

import math

import numpy as np

from volkernels.arrays import HALF, ONE, ZERO, Floats, Singles, f32
from volkernels.jit import vector_kernel
from volkernels.likelihood import regression
from volkernels.likelihood.importance import GaussianPath
from volkernels.likelihood.problem import Problem
from volkernels.models.base import Equations
from volkernels.simd.functions import log
from volkernels.simd.instructions import maximum, minimum

BLOCK = 1024
PAIRS = 32
"""Antithetic pairs in one sheet of normal draws."""

# Rows of a chain. With x the previous deviation from the mean, and c the same held within +-LIMIT,
# the next deviation is normal with mean SLOPE x + BEND c^2 + OFFSET and sd SPREAD (1 + FLARE c).
_MEAN, _SLOPE, _BEND, _OFFSET, _SPREAD, _FLARE, _LIMIT = _CHAIN = range(7)


def draw_sheet(rng: np.random.Generator, size: int) -> Singles:
    """Standard normals, time by pair. Reusing a sheet makes the likelihood smooth in the parameters."""
    return rng.standard_normal((size, PAIRS), np.float32)


@vector_kernel
def _skew(slope: Floats, noise: Floats, moments: Singles, terms: Singles, chain: Singles) -> None:
    """Bend the Gaussian chain by the cubic terms of the regressions, to first order.

    The posterior of h leans upward, and a symmetric density leaves a few draws with huge weights.
    `third` is the third derivative of log p(y_t, ..., y_T | h_t).
    """
    third = 0.0
    for t in range(len(slope) - 1, -1, -1):
        third += terms[regression.CUBIC, t] / moments[regression.SD, t] ** 3
        sd = moments[regression.SD, t - 1] if t > 0 else 1.0
        curve = (
            moments[regression.STEP_PRECISION, t - 1] * terms[regression.STEP_CURVE, t - 1] if t > 0 else 0.0
        )
        bend = 0.5 * noise[t] * (third * slope[t] ** 2 + curve / sd**2)
        chain[_MEAN, t], chain[_SLOPE, t] = moments[regression.MEAN, t], slope[t]
        chain[_BEND, t], chain[_OFFSET, t] = bend, -bend * sd**2
        chain[_SPREAD, t], chain[_LIMIT, t] = math.sqrt(noise[t]), 4 * sd
        chain[_FLARE, t] = min(max(0.5 * noise[t] * third * slope[t], -0.125 / sd), 0.125 / sd)
        third *= slope[t] ** 3


@vector_kernel
def _block_log_weights(
    model: Equations,
    z: Singles,
    seen: Singles,
    step_precision: Singles,
    initial_precision: float,
    chain: Singles,
    sheet: Singles,
    out: Floats,
    ends: Floats,
    work: Singles,
) -> None:
    """out[b, d] = log p(y, h) - log q(h) over block b of draw d, without normalising constants.

    ends[b, d] is the draw's deviation from the mean at the block's last tick.
    """
    deviation, expected, sums, flares, normals = work[0], work[1], work[2], work[3], work[4]
    draws, pairs = len(deviation), sheet.shape[1]
    precision = f32(initial_precision)
    for d in range(draws):
        flares[d] = ONE
    for t in range(len(z)):
        for d in range(pairs):
            normals[d], normals[pairs + d] = sheet[t, d], -sheet[t, d]
        mean, slope, bend, offset = chain[_MEAN, t], chain[_SLOPE, t], chain[_BEND, t], chain[_OFFSET, t]
        spread, flare, limit = chain[_SPREAD, t], chain[_FLARE, t], chain[_LIMIT, t]
        value, observed = z[t], seen[t]
        for d in range(draws):
            held = minimum(maximum(deviation[d], -limit), limit)
            widening = ONE + flare * held
            deviation[d] = slope * deviation[d] + bend * held * held + offset + spread * widening * normals[d]
            h = mean + deviation[d]
            miss = h - expected[d]
            step, idle = model.step_mean(value, h), model.idle_mean(h)
            expected[d] = step if observed > ZERO else idle
            prior_less_proposal = HALF * (normals[d] * normals[d] - precision * miss * miss)
            sums[d] += observed * model.log_density(value, h) + prior_less_proposal
            flares[d] *= widening
        precision = step_precision[t]
        if t % 16 == 15 or t == len(z) - 1:  # float32 holds short sums only
            totals, last = out[t // BLOCK], ends[t // BLOCK]
            for d in range(draws):
                totals[d] += sums[d] + log(flares[d])
                sums[d], flares[d], last[d] = ZERO, ONE, deviation[d]


class Sampler:
    def __init__(self, problem: Problem, path: GaussianPath, terms: Singles) -> None:
        self._problem = problem
        self._constant = problem.constant + 0.5 * path.log_determinant
        self._chain = np.empty((len(_CHAIN), problem.series.size), np.float32)
        _skew(path.slope, path.noise, path.moments, terms, self._chain)
        self._log_weights: list[Floats] = []
        # The density knows what later returns say about a block's last state, and the block's own
        # terms do not. Moving that quadratic across each border leaves the path's weight as it is,
        # and every block's weight nearly constant.
        t = np.arange(BLOCK - 1, problem.series.size - 1, BLOCK)[:, None]
        precision = problem.step_precision[t].astype(float)
        persistence = terms[regression.STEP_SHIFT, t].astype(float) / path.moments[regression.SD, t]
        self._future_slope = precision * persistence * (path.mean[t + 1] - terms[regression.STEP, t])
        self._future_curve = -0.5 * (precision * persistence**2 - path.slope[t + 1] ** 2 / path.noise[t + 1])

    @property
    def sheets(self) -> int:
        return len(self._log_weights)

    def add(self, sheet: Singles) -> None:
        """Weigh the paths that this sheet of normals yields."""
        problem = self._problem
        out, ends = np.zeros((2, math.ceil(problem.series.size / BLOCK), 2 * PAIRS))
        work = np.zeros((5, 2 * PAIRS), np.float32)
        series = problem.z, problem.series.seen, problem.step_precision, problem.initial_precision
        _block_log_weights(problem.equations, *series, self._chain, sheet, out, ends, work)
        handover = ends[:-1] * (self._future_slope + self._future_curve * ends[:-1])
        out[:-1] += handover
        out[1:] -= handover
        self._log_weights.append(out.reshape(-1, 2, PAIRS))

    def estimate(self) -> tuple[float, float]:
        """The log-likelihood and its Monte Carlo standard deviation, from all sheets so far."""
        blocks = np.concatenate(self._log_weights, axis=2)
        joint, joint_excess = _log_means(blocks[:-1] + blocks[1:] if len(blocks) > 1 else blocks)
        inner, inner_excess = _log_means(blocks[1:-1])
        pairs = blocks.shape[2]
        variance = float((joint_excess.sum(axis=0) - inner_excess.sum(axis=0)).var(ddof=1)) / pairs
        # The log of a mean is too low by half the mean's relative variance.
        bias = 0.5 * float((joint_excess**2).sum() - (inner_excess**2).sum()) / (pairs * (pairs - 1))
        return joint - inner + bias + self._constant, math.sqrt(variance)


def _log_means(log_weights: Floats) -> tuple[float, Floats]:
    """The sum over rows of the log mean weight, and each pair's weight relative to its row's mean."""
    peak = log_weights.max(axis=(1, 2), keepdims=True, initial=-np.inf)
    weights = np.exp(log_weights - peak).mean(axis=1)
    means = weights.mean(axis=1, keepdims=True)
    return float(peak.sum() + np.log(means).sum()), weights / means - 1
