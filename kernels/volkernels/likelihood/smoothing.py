"""The volatility path given all returns, from weighted draws of the importance density."""

import numpy as np

from volkernels.arrays import Floats
from volkernels.likelihood.problem import Problem, Series
from volkernels.likelihood.twisted import BLOCK, TwistedFitter
from volkernels.likelihood.weights import PAIRS, draw_sheet
from volkernels.models.base import Model, Params
from volkernels.simd.counter import generator

_MOST_SHEETS, _MOST_VALUES = 32, 50_000_000
_MARGIN = 128


def smooth(model: Model, params: Params, returns: Floats, key: int, design: Floats | None = None) -> Floats:
    """Three rows, with a column for each return: the mean of its volatility, and the 5% and 95% quantiles."""
    problem, size, rng = Problem(model, params, Series(returns, design)), len(returns), generator(key)
    sampler = TwistedFitter(size, model.dimension).sampler(problem)
    paths = np.empty(
        (max(min(_MOST_SHEETS, _MOST_VALUES // (2 * PAIRS * size)), 1), size, 2 * PAIRS), np.float32
    )
    for sheet in paths:
        sampler.add(draw_sheet(rng, size * model.dimension), sheet)
    blocks, smoothed = np.concatenate(sampler.sheets, axis=1), np.empty((3, size))
    for first in range(0, size, _MARGIN):
        # Distant blocks' weights add noise and say nothing about these ticks.
        near = blocks[max(first - _MARGIN, 0) // BLOCK : (first + 2 * _MARGIN - 1) // BLOCK + 1].sum(axis=0)
        weights = np.exp(near - near.max())
        weights /= weights.sum()
        draws = np.concatenate(list(paths[:, first : first + _MARGIN]), axis=1)
        chosen = np.minimum(
            weights.cumsum().searchsorted((np.arange(len(weights)) + 0.5) / len(weights)), len(weights) - 1
        )
        smoothed[0, first : first + _MARGIN] = draws @ weights
        smoothed[1:, first : first + _MARGIN] = np.quantile(draws[:, chosen], [0.05, 0.95], axis=1)
    return smoothed * problem.scales
