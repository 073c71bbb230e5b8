"""Importance sampling for a state of any dimension, by either of two ways to fit the density.

"eis" fits each tick's quadratic over the spread of h (Richard and Zhang; Choi). "laplace" takes it at the
mode (Durham; Jungbacker and Koopman). Where the density of a return is not log-concave, the curvature is
kept if the result is still a density, and dropped otherwise.
"""

import math
from dataclasses import dataclass

import numpy as np

from volkernels.arrays import HALF, ZERO, Floats, Singles, f32
from volkernels.jit import vector_kernel
from volkernels.likelihood import regression, twisting
from volkernels.likelihood.importance import local_level
from volkernels.likelihood.problem import Problem
from volkernels.likelihood.twisting import CURVE, LEVEL, PULL, SLOPE, STEP, STEP_SLOPE, STIFFNESS, Chain
from volkernels.likelihood.weights import PAIRS, Weights
from volkernels.models.base import Dynamics, Equations
from volkernels.simd.instructions import maximum, minimum

BLOCK = 256
_MODE_SD = 0.1  # narrow enough to give derivatives, and wide enough for float32
_MAX_ITERATIONS, _TOLERANCE, _LONGEST_MOVE = 60, 5e-3, 1.0
_LARGEST_DEVIATION = f32(40.0)


@dataclass(frozen=True)
class Nodes:
    """Where the quadratics are fitted."""

    means: Floats
    covariances: Floats
    """Of the state with h."""


@vector_kernel
def _sample(
    model: Equations,
    dynamics: Dynamics,
    z: Singles,
    seen: Singles,
    means: Floats,
    chain: Chain,
    sheet: Singles,
    out: Floats,
    volatilities: Singles,
    work: Singles,
) -> None:
    """Add each draw's log weights to out[block]. `volatilities`, if it has rows, receives the paths."""
    size, draws, pairs = means.shape[1], work.shape[2], sheet.shape[1]
    expected, deviations, sums, curved = work[0], work[1], work[2, 0], work[3, 0]
    for a in range(size):
        for d in range(draws):
            expected[a, d] = -means[0, a]
    for t in range(len(z)):
        for a in range(size):
            row, offset = deviations[a], f32(chain.offset[t, a])
            for d in range(draws):
                row[d] = offset
            for b in range(size):
                keep, spread, source, normals = (
                    f32(chain.keep[t, a, b]),
                    f32(chain.spread[t, a, b]),
                    expected[b],
                    sheet[t * size + b],
                )
                for d in range(draws):
                    row[d] += keep * source[d]
                if spread != ZERO:
                    for d in range(pairs):
                        row[d] += spread * normals[d]
                    for d in range(pairs):
                        row[pairs + d] -= spread * normals[d]
        scalars, value, observed, mean, first = (
            chain.scalars[t],
            z[t],
            seen[t],
            f32(means[t, 0]),
            deviations[0],
        )
        level, slope, curve, step, step_slope = (
            f32(scalars[LEVEL]),
            f32(scalars[SLOPE]),
            f32(scalars[CURVE]),
            f32(scalars[STEP]),
            f32(scalars[STEP_SLOPE]),
        )
        pull, stiffness = f32(scalars[PULL]), f32(scalars[STIFFNESS])
        for d in range(draws):
            first[d] = deviation = minimum(maximum(first[d], -_LARGEST_DEVIATION), _LARGEST_DEVIATION)
            h = mean + deviation
            pushed, idle = model.step_mean(value, h), model.idle_mean(h)
            curved[d] = bend = (pushed if observed > ZERO else idle) - step - step_slope * deviation
            fitted = level + deviation * (slope + curve * deviation)
            sums[d] += (
                observed * model.log_density(value, h) - fitted + bend * (pull + HALF * stiffness * bend)
            )
        if len(volatilities):
            for d in range(draws):
                volatilities[t, d] = model.volatility(value, mean + first[d])
        for a in range(size):
            row, gap, loading, cross = (
                expected[a],
                f32(chain.gap[t, a]),
                f32(dynamics.loading[a]),
                f32(chain.cross[t, a]),
            )
            for d in range(draws):
                row[d] = gap + loading * (step_slope * first[d] + curved[d])
            for b in range(size):
                weight, source = f32(dynamics.transition[a, b]), deviations[b]
                if weight != ZERO:
                    for d in range(draws):
                        row[d] += weight * source[d]
            for d in range(draws):
                sums[d] -= cross * curved[d] * row[d]
        if t % 16 == 15 or t == len(z) - 1:  # float32 holds short sums only
            totals = out[t // BLOCK]
            for d in range(draws):
                totals[d] += sums[d]
                sums[d] = ZERO


class TwistedSampler(Weights):
    def __init__(self, problem: Problem, nodes: Nodes, chain: Chain, constant: float) -> None:
        super().__init__(constant)
        self._problem, self._means, self._chain = problem, nodes.means, chain

    def add(self, sheet: Singles, volatilities: Singles | None = None) -> None:
        """`volatilities`, time by draw, receives the paths in units of the problem's scales."""
        problem, series = self._problem, self._problem.series
        out = np.zeros((math.ceil(series.size / BLOCK), 2 * PAIRS))
        work = np.zeros((4, self._means.shape[1], 2 * PAIRS), np.float32)
        paths = np.empty((0, 0), np.float32) if volatilities is None else volatilities
        _sample(
            problem.equations,
            _packed(problem),
            problem.z,
            series.seen,
            self._means,
            self._chain,
            sheet,
            out,
            paths,
            work,
        )
        self.sheets.append(out)


def _packed(problem: Problem) -> Dynamics:
    """One layout of arrays means one compiled version."""
    return Dynamics(*map(np.ascontiguousarray, problem.dynamics))


class TwistedFitter:
    """Fits densities to one series. A sampler is valid until the next call."""

    def __init__(self, size: int, dimension: int, *, at_mode: bool = False) -> None:
        self._dimension, self._at_mode = dimension, at_mode
        self._chain, self._work = Chain.empty(size, dimension), regression.workspace()
        self._projections = np.zeros((twisting.PROJECTIONS, size), np.float32)

    def _scratch(self) -> Floats:
        return np.zeros((5, max(self._dimension, 2), self._dimension))

    def _backward(self, problem: Problem, nodes: Nodes) -> float:
        variances, seen = nodes.covariances[:, :1], problem.series.seen
        sds = np.sqrt(np.clip(variances[:, 0], 1e-4, _MODE_SD**2 if self._at_mode else 25)).astype(np.float32)
        centres = nodes.means[:, 0].astype(np.float32)
        twisting.project(problem.equations, problem.z, seen, centres, sds, self._projections, self._work)
        shared = _packed(problem), seen, nodes.means, sds, nodes.covariances / variances, self._projections
        for concave in (False, True):
            value = twisting.backward(*shared, concave, self._chain, self._scratch())
            if twisting.NO_DENSITY < value < math.inf:
                return value + problem.log_jacobian
        return -math.inf

    def lower_bound(self, problem: Problem, nodes: Nodes) -> float:
        return self._backward(problem, nodes)

    def fit(self, problem: Problem, start: Nodes | None = None) -> tuple[Nodes, float]:
        if (nodes := start) is None:
            slopes = (
                stationary := problem.dynamics.initial_noise @ problem.dynamics.initial_noise[0]
            ) / stationary[0]
            nodes = Nodes(
                np.outer(local_level(problem), slopes),
                np.tile(min(0.1, stationary[0]) * slopes, (problem.series.size, 1)),
            )
        step, last_change = 1.0, math.inf
        moves, covariances = np.empty((2, *nodes.means.shape))
        for _ in range(_MAX_ITERATIONS):
            if (value := self._backward(problem, nodes)) == -math.inf:
                return self.fit(problem) if start is not None else (nodes, value)
            twisting.forward(_packed(problem), nodes.means, self._chain, moves, covariances, self._scratch())
            widening = np.sqrt(covariances[:, 0]) - np.sqrt(nodes.covariances[:, 0])
            change = max(float(np.abs(moves[:, 0]).max()), float(np.abs(widening).max()))
            if not change > _TOLERANCE:
                return nodes, value
            step, last_change = (
                max(step / 2, 0.2) if change > 0.9 * last_change else min(1.3 * step, 1.0),
                change,
            )
            steps = step / np.maximum(np.abs(moves[:, :1]) / _LONGEST_MOVE, 1)
            nodes = Nodes(
                np.clip(nodes.means + steps * moves, -500, 500),
                nodes.covariances + step * (covariances - nodes.covariances),
            )
        return nodes, self._backward(problem, nodes)

    def sampler(self, problem: Problem, start: Nodes | None = None) -> TwistedSampler:
        nodes, constant = self.fit(problem, start)
        return TwistedSampler(problem, nodes, self._chain, constant)
