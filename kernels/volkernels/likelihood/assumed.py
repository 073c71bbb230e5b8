"""An assumed-density filter: a quick stand-in for the likelihood, which runs many parameter sets at once.

The state is taken as normal before each return. Gauss-Hermite nodes of h then give the return's density,
and the mean and covariance of the next state. With heavy-tailed errors that is within a fraction of a unit
of the true log-likelihood. It only ever guides a search: the Monte Carlo likelihood has the last word.

Every array is flat, with LANES adjacent values for each quantity, so that loops over the lanes vectorise.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from volkernels.arrays import ONE, ZERO, Floats, Singles, f32
from volkernels.jit import inline, vector_kernel
from volkernels.likelihood.problem import Series
from volkernels.likelihood.twisting import Elements
from volkernels.models import measure
from volkernels.models.base import LARGEST_Z, Equations, Model, Params
from volkernels.simd import instructions
from volkernels.simd.functions import log
from volkernels.simd.instructions import add_product, copy_lanes, exp, maximum, minimum

LANES = 2 * instructions.LANES
_HALF = instructions.LANES
_nodes, _weights = np.polynomial.hermite_e.hermegauss(5)
_NODES, _LOG_WEIGHTS = _nodes.astype(np.float32), np.log(_weights / _weights.sum()).astype(np.float32)
_COUNT = len(_NODES)
MOST_CONSTANTS = 24
"""In the row of a model that this filter can take."""
_LARGEST_H = f32(50.0)
# The blocks of `matrices`, each with a row for every pair of elements. The loading fills part of its block.
_TRANSITION, _NOISE, _IDLE_NOISE, _INITIAL, _LOADING = range(5)
# The blocks of `nodes`, each with a row for every node.
_H, _WEIGHT, _STEP, _HIDDEN, _NODE_BLOCKS = range(5)
# Rows of `moments`: the posterior means of a node's x, step mean and hidden step, then their covariances.
_MEANS, _COVARIANCES, _MOMENT_ROWS = 0, 3, 12
# Rows of `work`. `effects` holds how the next state depends on x, on the step mean and on the hidden step.
_NODES_ROW, _MOMENTS, _MEAN, _COVARIANCE, _SLOPES, _EFFECTS = range(6)
_NEXT_MEAN, _THROUGH_X, _PRODUCT, _ZEROS, _WORK_ROWS = range(6, 11)


class _Measures(NamedTuple):
    """Like `measure.Measures`, with a value for each lane."""

    values: Singles
    seen: Singles
    laws: Singles
    """A row for each field of a `measure.Law`."""
    return_scores: Singles
    """Receives the score of the return alone, wherever a measure is seen."""


def _measures(model: Model, sets: Sequence[Params], series: Series, scales: Floats) -> _Measures:
    if not model.has_measure:
        none = np.zeros((0, LANES), np.float32)
        return _Measures(none, np.zeros(0, np.float32), none, none)
    (logs, seen), constants = series.measures(model), np.array(list(map(measure.constants, sets))).T
    values = np.ascontiguousarray(logs[:, None] - constants[0] - 2 * np.log(scales), np.float32)
    return _Measures(values, seen, np.ascontiguousarray(constants[1:], np.float32), np.zeros_like(values))


@inline
def _four(table: Singles, first: int) -> tuple[float, ...]:
    return table[first], table[first + LANES], table[first + 2 * LANES], table[first + 3 * LANES]


@inline
def _twelve(table: Singles, first: int) -> tuple[float, ...]:
    return _four(table, first) + _four(table, first + 4 * LANES) + _four(table, first + 8 * LANES)


@inline
def _row(table: Singles, lane: int) -> Any:
    """A lane's constants. Unlike a strided view, a tuple leaves the loop over lanes free to vectorise."""
    return _twelve(table, lane) + _twelve(table, lane + 12 * LANES)


@inline
def _evaluate(prototype: Equations, table: Singles, z: Singles, observed: bool, nodes: Singles) -> None:
    """Each node's log density, step mean and hidden step."""
    for k in range(_COUNT):
        at = nodes[k * LANES :]
        for lane in range(len(z)):
            model, value, h = prototype.load(_row(table, lane)), z[lane], at[_H * _COUNT * LANES + lane]
            density, hidden = model.log_density(value, h), model.hidden_step(value, h)
            step, idle = model.step_mean(value, h), model.idle_mean(h)
            at[_WEIGHT * _COUNT * LANES + lane] = density if observed else ZERO
            at[_STEP * _COUNT * LANES + lane] = step if observed else idle
            at[_HIDDEN * _COUNT * LANES + lane] = hidden if observed else ZERO


@inline
def _add_measure(z: Singles, values: Singles, laws: Singles, nodes: Singles) -> None:
    """Add a measure's log density to each node's."""
    rates, sizes, signs = laws[0], laws[1], laws[2]
    for k in range(_COUNT):
        at = nodes[k * LANES :]
        for lane in range(len(z)):
            h = at[_H * _COUNT * LANES + lane]
            density = measure.log_density(
                values[lane], z[lane], h, measure.Law(rates[lane], sizes[lane], signs[lane])
            )
            at[_WEIGHT * _COUNT * LANES + lane] += density


@inline
def _node(nodes: Singles, block: int, k: int, lane: int) -> float:
    return nodes[(block * _COUNT + k) * LANES + lane]  # type: ignore[no-any-return]


@inline
def _average(nodes: Singles, moments: Singles, scores: Singles) -> None:
    """Weigh the nodes by the return's density, which gives its log score and `moments`."""
    for lane in range(len(scores)):
        peak = _node(nodes, _WEIGHT, 0, lane)
        for k in range(1, _COUNT):
            peak = maximum(peak, _node(nodes, _WEIGHT, k, lane))
        # Sums are about the middle node's values, which keeps their differences accurate in float32.
        middle_step, middle_hidden = _node(nodes, _STEP, 2, lane), _node(nodes, _HIDDEN, 2, lane)
        total = x = s = u = xx = xs = xu = ss = su = uu = ZERO
        for k in range(_COUNT):
            weight = exp(maximum(_node(nodes, _WEIGHT, k, lane) - peak, f32(-30)) + _LOG_WEIGHTS[k])
            step = _node(nodes, _STEP, k, lane) - middle_step
            hidden, node = _node(nodes, _HIDDEN, k, lane) - middle_hidden, _NODES[k]
            total, x, s, u = total + weight, x + weight * node, s + weight * step, u + weight * hidden
            xx, xs, xu = xx + weight * node * node, xs + weight * node * step, xu + weight * node * hidden
            ss, su, uu = ss + weight * step * step, su + weight * step * hidden, uu + weight * hidden * hidden
        scores[lane], share = peak + log(total), ONE / total
        x, s, u = x * share, s * share, u * share
        means = x, middle_step + s, middle_hidden + u
        xs, xu, su = xs * share - x * s, xu * share - x * u, su * share - s * u
        covariances = xx * share - x * x, xs, xu, xs, ss * share - s * s, su, xu, su, uu * share - u * u
        for row in range(3):
            moments[(_MEANS + row) * LANES + lane] = means[row]
        for row in range(9):
            moments[(_COVARIANCES + row) * LANES + lane] = covariances[row]


@inline
def _copy(out: Singles, row: int, source: Singles, source_row: int) -> None:
    copy_lanes(out, row * LANES, source, source_row * LANES)
    copy_lanes(out, row * LANES + _HALF, source, source_row * LANES + _HALF)


@inline
def _multiply(
    out: Singles, left: Singles, right: Singles, shape: tuple[int, int, int], transposed: bool
) -> None:
    """out += left right, or left right' if `transposed`. `shape` is the rows, the inner size, the columns."""
    rows, inner, columns = shape
    for a in range(rows):
        for b in range(columns):
            for c in range(inner):
                target, first = (a * columns + b) * LANES, (a * inner + c) * LANES
                second = (b * inner + c if transposed else c * columns + b) * LANES
                add_product(out, target, left, first, right, second)
                add_product(out, target + _HALF, left, first + _HALF, right, second + _HALF)


@inline
def _place_nodes(size: int, lanes: int, work: Singles) -> None:
    """The state is its mean, plus `slopes` times a standard normal x, plus a rest that h says nothing of.

    Finds the slopes and the nodes' h, and leaves the covariance of the rest.
    """
    nodes, mean, covariance = work[_NODES_ROW], work[_MEAN], work[_COVARIANCE]
    slopes, scratch = work[_SLOPES], work[_PRODUCT]
    for lane in range(lanes):
        sd = math.sqrt(maximum(covariance[lane], f32(1e-12)))
        scratch[lane], scratch[LANES + lane], centre = ONE / sd, -ONE / (sd * sd), mean[lane]
        for k in range(_COUNT):
            h = minimum(maximum(centre + sd * _NODES[k], -_LARGEST_H), _LARGEST_H)
            nodes[(_H * _COUNT + k) * LANES + lane] = h
    of_h, pulls = work[_NEXT_MEAN], work[_THROUGH_X]
    for a in range(size):
        _copy(of_h, a, covariance, a)
        _copy(slopes, a, work[_ZEROS], 0)
        _copy(pulls, a, work[_ZEROS], 0)
    _multiply(slopes, of_h, scratch, (size, 1, 1), False)
    _multiply(pulls, of_h, scratch[LANES:], (size, 1, 1), False)
    _multiply(covariance, pulls, of_h, (size, 1, size), False)


@inline
def _step(size: int, transition: Singles, noise: Singles, work: Singles) -> None:
    """The next state's mean and covariance."""
    moments, mean, covariance, next_mean = work[_MOMENTS], work[_MEAN], work[_COVARIANCE], work[_NEXT_MEAN]
    effects, through_x, product, zeros = work[_EFFECTS], work[_THROUGH_X], work[_PRODUCT], work[_ZEROS]
    for a in range(size):
        _copy(through_x, a, zeros, 0)
        _copy(next_mean, a, zeros, 0)
    _multiply(through_x, transition, work[_SLOPES], (size, size, 1), False)
    for a in range(size):
        _copy(effects, 3 * a, through_x, a)
    _multiply(next_mean, transition, mean, (size, size, 1), False)
    _multiply(next_mean, effects, moments, (size, 3, 1), False)
    for a in range(size):
        _copy(mean, a, next_mean, a)

    for row in range(size * size):
        _copy(product, row, zeros, 0)
    _multiply(product, transition, covariance, (size, size, size), False)
    for row in range(size * size):
        _copy(covariance, row, noise, row)
    _multiply(covariance, product, transition, (size, size, size), True)
    for row in range(3 * size):
        _copy(product, row, zeros, 0)
    _multiply(product, effects, moments[_COVARIANCES * LANES :], (size, 3, 3), False)
    _multiply(covariance, product, effects, (size, 3, size), True)


@vector_kernel
def _filter(
    prototype: Equations,
    elements: Elements,
    table: Singles,
    matrices: Singles,
    z: Singles,
    seen: Singles,
    measures: _Measures,
    scores: Singles,
    work: Singles,
) -> None:
    """Fill `scores`, time by lane. `matrices` has a row for each of its blocks, and `work` is zeroed."""
    size = len(elements)
    for row in range(size * size):
        _copy(work[_COVARIANCE], row, matrices[_INITIAL], row)
    for a in range(size):
        _copy(work[_EFFECTS], 3 * a + 1, matrices[_LOADING], a)
    if size > 1:
        for lane in range(LANES):
            work[_EFFECTS, (3 + 2) * LANES + lane] = ONE  # the hidden step moves the second element
    for t in range(len(seen)):
        observed = seen[t] > ZERO
        _place_nodes(size, z.shape[1], work)
        _evaluate(prototype, table, z[t], observed, work[_NODES_ROW])
        if len(measures.seen) and measures.seen[t] > ZERO:
            _average(work[_NODES_ROW], work[_MOMENTS], measures.return_scores[t])
            _add_measure(z[t], measures.values[t], measures.laws, work[_NODES_ROW])
        _average(work[_NODES_ROW], work[_MOMENTS], scores[t])
        _step(size, matrices[_TRANSITION], matrices[_NOISE if observed else _IDLE_NOISE], work)


def _run(model: Model, sets: Sequence[Params], series: Series, measure_weight: float) -> Singles:
    rows, dynamics = zip(*map(model.prepare, sets), strict=True)
    size, lanes = model.dimension, np.minimum(np.arange(LANES), len(sets) - 1)  # spare lanes repeat the last
    matrices = np.zeros((len(sets), 5, size, size))
    matrices[:, _TRANSITION] = [one.transition for one in dynamics]
    matrices[:, _LOADING, 0] = [one.loading for one in dynamics]
    roots = np.array([(one.noise, one.idle_noise, one.initial_noise) for one in dynamics])
    matrices[:, _NOISE : _INITIAL + 1] = roots @ roots.swapaxes(2, 3)
    table = np.zeros((MOST_CONSTANTS, LANES))
    table[: len(rows[0])] = np.array(rows)[lanes].T
    shifts, scales = table[0], table[1]
    if model.regressors.terms and series.design is not None:
        coefficients = (model.regressors.coefficients(params) for params in sets)
        effects = np.array([model.regressors.effects(one, series.design) for one in coefficients])[lanes]
        shifts, scales = shifts + effects[:, 0].T, scales * effects[:, 1].T
    z = (series.values.astype(np.float32)[:, None] - shifts.astype(np.float32)) / scales.astype(np.float32)
    np.clip(z, -LARGEST_Z, LARGEST_Z, out=z)
    scores = np.empty((series.size, LANES), np.float32)
    measures = _measures(model, [sets[lane] for lane in lanes], series, scales)
    _filter(
        model.equations,
        tuple(range(size)),
        np.ascontiguousarray(table, np.float32).ravel(),
        np.ascontiguousarray(np.moveaxis(matrices[lanes], 0, -1), np.float32).reshape(5, -1),
        np.ascontiguousarray(z),
        series.seen,
        measures,
        scores,
        np.zeros((_WORK_ROWS, LANES * max(_NODE_BLOCKS * _COUNT, _MOMENT_ROWS, size * size)), np.float32),
    )
    if model.has_measure:
        rows_seen, of_returns = measures.seen > 0, measures.return_scores[measures.seen > 0]
        of_measures = scores[rows_seen] - of_returns + np.log(measures.laws[0])
        scores[rows_seen] = of_returns + measure_weight * of_measures
    scores -= np.log(scales).astype(np.float32)
    return scores[:, : len(sets)]


def log_scores(model: Model, sets: Sequence[Params], series: Series, measure_weight: float = 1.0) -> Floats:
    """The log score of each observed return under each set of parameters, return by set.

    That of its measure, if the model has one, is added with this weight.
    """
    parts = [
        _run(model, sets[first : first + LANES], series, measure_weight)
        for first in range(0, len(sets), LANES)
    ]
    return np.hstack(parts)[series.seen > 0].astype(float)
