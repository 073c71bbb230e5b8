"""Antithetic draws of the whole path of one factor, from the skewed importance density."""

import math

import numpy as np

from volkernels.arrays import HALF, ONE, ZERO, Floats, Singles, f32
from volkernels.jit import vector_kernel
from volkernels.likelihood import regression
from volkernels.likelihood.importance import GaussianPath, ImportanceFitter
from volkernels.likelihood.problem import Problem
from volkernels.likelihood.weights import Weights
from volkernels.models.base import Equations
from volkernels.models.measure import Measures, add_to_draws
from volkernels.simd.functions import log
from volkernels.simd.instructions import maximum, minimum

BLOCK = 1024

# Rows of a chain. With x the previous deviation from the mean, and c the same held within +-LIMIT,
# the next deviation is normal with mean SLOPE x + BEND c^2 + OFFSET and sd SPREAD (1 + FLARE c).
_MEAN, _SLOPE, _BEND, _OFFSET, _SPREAD, _FLARE, _LIMIT = _CHAIN = range(7)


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
    measures: Measures,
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
        add_to_draws(measures, t, value, mean, deviation, sums)
        precision = step_precision[t]
        if t % 16 == 15 or t == len(z) - 1:  # float32 holds short sums only
            totals, last = out[t // BLOCK], ends[t // BLOCK]
            for d in range(draws):
                totals[d] += sums[d] + log(flares[d])
                sums[d], flares[d], last[d] = ZERO, ONE, deviation[d]


class Sampler(Weights):
    """Weighs paths of one factor that are drawn from the importance density, skewed like the posterior."""

    def __init__(self, problem: Problem, path: GaussianPath, terms: Singles) -> None:
        self._problem = problem
        super().__init__(problem.constant + 0.5 * path.log_determinant)
        self._chain = np.empty((len(_CHAIN), problem.series.size), np.float32)
        _skew(path.slope, path.noise, path.moments, terms, self._chain)
        # The density knows what later returns say about a block's last state, and the block's own
        # terms do not. Moving that quadratic across each border leaves the path's weight as it is,
        # and every block's weight nearly constant.
        t = np.arange(BLOCK - 1, problem.series.size - 1, BLOCK)[:, None]
        precision = problem.step_precision[t].astype(float)
        persistence = terms[regression.STEP_SHIFT, t].astype(float) / path.moments[regression.SD, t]
        self._future_slope = precision * persistence * (path.mean[t + 1] - terms[regression.STEP, t])
        self._future_curve = -0.5 * (precision * persistence**2 - path.slope[t + 1] ** 2 / path.noise[t + 1])

    def add(self, sheet: Singles) -> None:
        problem = self._problem
        draws = 2 * sheet.shape[1]
        out, ends = np.zeros((2, math.ceil(problem.series.size / BLOCK), draws))
        work = np.zeros((5, draws), np.float32)
        observed = problem.z, problem.series.seen, problem.measures
        precisions = problem.step_precision, problem.initial_precision
        _block_log_weights(problem.equations, *observed, *precisions, self._chain, sheet, out, ends, work)
        handover = ends[:-1] * (self._future_slope + self._future_curve * ends[:-1])
        out[:-1] += handover
        out[1:] -= handover
        self.sheets.append(out)


class ScalarFitter(ImportanceFitter):
    """The `surface.Fitter` for a state that is h alone."""

    def sampler(self, problem: Problem, start: GaussianPath | None = None, *, refit: bool = True) -> Sampler:
        # The regressions alone would leave the density where it was, so this one is always fitted again.
        return Sampler(problem, self.fit(problem, start)[0], self.terms)
