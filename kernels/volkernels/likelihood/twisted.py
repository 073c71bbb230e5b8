"""Importance sampling for a state of any dimension, by either of two ways to fit the density.

"eis" fits each tick's quadratic over the spread of h (Richard and Zhang; Choi). "laplace" takes it at the
mode (Durham; Jungbacker and Koopman). Where the density of a return is not log-concave, the curvature is
kept if the result is still a density, and dropped otherwise.
"""

import math
from dataclasses import dataclass

import numpy as np

from volkernels.arrays import HALF, ZERO, Floats, Singles, f32
from volkernels.jit import inline, vector_kernel
from volkernels.likelihood import twisting
from volkernels.likelihood.importance import local_level
from volkernels.likelihood.problem import Problem
from volkernels.likelihood.twisting import (
    CURVE,
    HIDDEN,
    HIDDEN_SLOPE,
    LEVEL,
    SLOPE,
    STEP,
    STEP_SLOPE,
    Chain,
    Elements,
    Scratch,
)
from volkernels.likelihood.weights import Weights
from volkernels.models.base import Dynamics, Equations
from volkernels.models.measure import Measures, add_to_draws
from volkernels.simd.instructions import maximum, minimum

BLOCK = 256
_MODE_SD = 0.1  # narrow enough to give derivatives, and wide enough for float32
_MAX_ITERATIONS, _TOLERANCE, _LONGEST_MOVE = 60, 5e-3, 1.0
_LARGEST_DEVIATION = f32(40.0)
# The sampler's memory: three arrays of element by draw, and three rows of draws.
_EXPECTED, _DEVIATIONS, _CURVED = range(3)
_SUMS, _STEP_BENDS, _HIDDEN_BENDS = range(3)


@dataclass(frozen=True)
class Nodes:
    """Where the quadratics are fitted."""

    means: Floats
    covariances: Floats
    """Of the state with h."""


@inline
def _draw_deviations(
    elements: Elements, chain: Chain, t: int, normals: Singles, expected: Singles, deviations: Singles
) -> None:
    """Each draw's d_t, from its untwisted mean. The second half of the draws mirrors the first."""
    size, pairs = len(elements), normals.shape[1]
    for a in range(size):
        row, mirrored, offset = deviations[a, :pairs], deviations[a, pairs:], f32(chain.offset[t, a])
        for b in range(size):
            keep, spread = f32(chain.keep[t, a, b]), f32(chain.spread[t, a, b])
            source, mirrored_source, shocks = expected[b], expected[b, pairs:], normals[t * size + b]
            for d in range(pairs):
                row[d] = (row[d] if b else offset) + keep * source[d] + spread * shocks[d]
            for d in range(pairs):
                mirrored[d] = (mirrored[d] if b else offset) + keep * mirrored_source[d] - spread * shocks[d]


@inline
def _observe(
    model: Equations, z: float, seen: float, mean: float, scalars: Floats, deviations: Singles, work: Singles
) -> None:
    """Add the log density's excess over its quadratic to the sums, and note the pushes' curved parts."""
    level, slope, curve = f32(scalars[LEVEL]), f32(scalars[SLOPE]), f32(scalars[CURVE])
    step, step_slope = f32(scalars[STEP]), f32(scalars[STEP_SLOPE])
    hidden, hidden_slope = f32(scalars[HIDDEN]), f32(scalars[HIDDEN_SLOPE])
    sums, step_bends, hidden_bends = work[_SUMS], work[_STEP_BENDS], work[_HIDDEN_BENDS]
    for d in range(len(deviations)):
        deviation = minimum(maximum(deviations[d], -_LARGEST_DEVIATION), _LARGEST_DEVIATION)
        h = mean + deviation
        pushed, idle, aside = model.step_mean(z, h), model.idle_mean(h), model.hidden_step(z, h)
        sums[d] += seen * model.log_density(z, h) - (level + deviation * (slope + curve * deviation))
        step_bends[d] = (pushed if seen > ZERO else idle) - step - step_slope * deviation
        hidden_bends[d] = seen * aside - hidden - hidden_slope * deviation
        deviations[d] = deviation


@inline
def _step(
    elements: Elements, dynamics: Dynamics, chain: Chain, t: int, states: Singles, work: Singles
) -> None:
    """Find the next untwisted means, and add what their curved parts change in the next psi to the sums."""
    size, scalars, sums = len(elements), chain.scalars[t], work[_SUMS]
    expected, deviations, curved = states[_EXPECTED], states[_DEVIATIONS], states[_CURVED]
    step_bends, hidden_bends, first = work[_STEP_BENDS], work[_HIDDEN_BENDS], deviations[0]
    for a in range(size):
        row, bends, gap, loading = expected[a], curved[a], f32(chain.gap[t, a]), f32(dynamics.loading[a])
        slope = f32(twisting.on_element(a, dynamics.loading, scalars[STEP_SLOPE], scalars[HIDDEN_SLOPE]))
        for d in range(len(row)):
            bends[d] = loading * step_bends[d] + (hidden_bends[d] if a == 1 else ZERO)
            row[d] = gap + slope * first[d] + bends[d]
        for b in range(size):
            weight, source = f32(dynamics.transition[a, b]), deviations[b]
            if weight != ZERO:
                for d in range(len(row)):
                    row[d] += weight * source[d]
    for a in range(size):
        bends = curved[a]
        for b in range(size):
            pull = f32(chain.next_linear[t, a]) if b == 0 else ZERO
            stiffness, others, means = f32(chain.next_quadratic[t, a, b]), curved[b], expected[b]
            for d in range(len(sums)):
                sums[d] += bends[d] * (pull - stiffness * (means[d] - HALF * others[d]))


@vector_kernel
def _sample(
    model: Equations,
    elements: Elements,
    dynamics: Dynamics,
    z: Singles,
    seen: Singles,
    measures: Measures,
    means: Floats,
    chain: Chain,
    sheet: Singles,
    out: Floats,
    volatilities: Singles,
    states: Singles,
    work: Singles,
) -> None:
    """Add each draw's log weights to out[block]. `volatilities`, if it has rows, receives the paths."""
    expected, deviations, sums = states[_EXPECTED], states[_DEVIATIONS], work[_SUMS]
    for a in range(len(elements)):
        for d in range(len(sums)):
            expected[a, d] = -means[0, a]
    for t in range(len(z)):
        mean, first = f32(means[t, 0]), deviations[0]
        _draw_deviations(elements, chain, t, sheet, expected, deviations)
        _observe(model, z[t], seen[t], mean, chain.scalars[t], first, work)
        add_to_draws(measures, t, z[t], mean, first, sums)
        if len(volatilities):
            value, path = z[t], volatilities[t]
            for d in range(len(path)):
                path[d] = model.volatility(value, mean + first[d])
        _step(elements, dynamics, chain, t, states, work)
        if t % 16 == 15 or t == len(z) - 1:  # float32 holds short sums only
            totals = out[t // BLOCK]
            for d in range(len(sums)):
                totals[d] += sums[d]
                sums[d] = ZERO


class TwistedSampler(Weights):
    """Weighs paths of the whole state that are drawn from a `twisting.Chain`."""

    def __init__(self, problem: Problem, nodes: Nodes, chain: Chain, constant: float) -> None:
        super().__init__(constant)
        self._problem, self._means, self._chain = problem, nodes.means, chain

    def add(self, sheet: Singles, volatilities: Singles | None = None) -> None:
        """`volatilities`, time by draw, receives the paths in units of the problem's scales."""
        problem, series = self._problem, self._problem.series
        dimension, draws = self._means.shape[1], 2 * sheet.shape[1]
        out = np.zeros((math.ceil(series.size / BLOCK), draws))
        states, work = np.zeros((3, dimension, draws), np.float32), np.zeros((3, draws), np.float32)
        paths = np.empty((0, 0), np.float32) if volatilities is None else volatilities
        _sample(
            problem.equations,
            tuple(range(dimension)),
            _packed(problem),
            problem.z,
            series.seen,
            problem.measures,
            self._means,
            self._chain,
            sheet,
            out,
            paths,
            states,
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
        self._elements = tuple(range(dimension))
        self._chain, self._work = Chain.empty(size, dimension), twisting.workspace()
        self._projections = np.zeros((twisting.PROJECTIONS, size), np.float32)

    def _backward(self, problem: Problem, nodes: Nodes) -> float:
        variances, seen = nodes.covariances[:, :1], problem.series.seen
        sds = np.sqrt(np.clip(variances[:, 0], 1e-4, _MODE_SD**2 if self._at_mode else 25)).astype(np.float32)
        centres = nodes.means[:, 0].astype(np.float32)
        twisting.project(
            problem.equations, problem.z, seen, problem.measures, centres, sds, self._projections, self._work
        )
        shared = _packed(problem), seen, nodes.means, sds, nodes.covariances / variances, self._projections
        for concave in (False, True):
            value = twisting.backward(
                self._elements, *shared, concave, self._chain, Scratch.of(self._dimension)
            )
            if twisting.NO_DENSITY < value < math.inf:
                return value + problem.log_jacobian
        return -math.inf

    def lower_bound(self, problem: Problem, nodes: Nodes) -> float:
        return self._backward(problem, nodes)

    def fit(self, problem: Problem, start: Nodes | None = None) -> tuple[Nodes, float]:
        if (nodes := start) is None:
            stationary = problem.dynamics.initial_noise @ problem.dynamics.initial_noise[0]
            slopes = stationary / stationary[0]
            nodes = Nodes(
                np.outer(local_level(problem), slopes),
                np.tile(min(0.1, stationary[0]) * slopes, (problem.series.size, 1)),
            )
        step, last_change = 1.0, math.inf
        moves, covariances = np.empty((2, *nodes.means.shape))
        for _ in range(_MAX_ITERATIONS):
            if (value := self._backward(problem, nodes)) == -math.inf:
                return self.fit(problem) if start is not None else (nodes, value)
            twisting.forward(
                self._elements,
                _packed(problem),
                nodes.means,
                self._chain,
                moves,
                covariances,
                Scratch.of(self._dimension),
            )
            widening = np.sqrt(covariances[:, 0]) - np.sqrt(nodes.covariances[:, 0])
            change = max(float(np.abs(moves[:, 0]).max()), float(np.abs(widening).max()))
            if not change > _TOLERANCE:
                return nodes, value
            step = max(step / 2, 0.2) if change > 0.9 * last_change else min(1.3 * step, 1.0)
            last_change = change
            steps = step / np.maximum(np.abs(moves[:, :1]) / _LONGEST_MOVE, 1)
            nodes = Nodes(
                np.clip(nodes.means + steps * moves, -500, 500),
                nodes.covariances + step * (covariances - nodes.covariances),
            )
        return nodes, self._backward(problem, nodes)

    def sampler(self, problem: Problem, start: Nodes | None = None, *, refit: bool = True) -> TwistedSampler:
        """Without `refit` the nodes stay at `start`. Close to where they were fitted, that is as good."""
        if refit or start is None:
            nodes, constant = self.fit(problem, start)
        else:
            nodes, constant = start, self._backward(problem, start)
        return TwistedSampler(problem, nodes, self._chain, constant)
