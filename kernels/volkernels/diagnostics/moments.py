"""The kurtosis and the autocorrelation of squares that a model implies, by simulation."""

import itertools

import numpy as np

from volkernels.arrays import Floats
from volkernels.diagnostics.residuals import kurtosis
from volkernels.forecast.paths import stationary_states, steps
from volkernels.models.base import Model, Params

_PATHS, _PERIODS = 4000, 500


def sample_moments(returns: Floats, lags: int) -> tuple[float, Floats]:
    """The kurtosis, and the autocorrelations of squares from lag 1, of a series or a period-by-path array."""
    squares = (returns - returns.mean()) ** 2
    centred = squares - squares.mean()
    products = [(centred[k:] * centred[:-k]).mean() for k in range(1, lags + 1)]
    return kurtosis(returns), np.array(products) / max((centred**2).mean(), 1e-300)


def implied_moments(
    model: Model, params: Params, lags: int, rng: np.random.Generator
) -> tuple[float, Floats]:
    """`sample_moments` of paths that are simulated from the model, without the regressors' effects.

    Where the fourth moment is infinite, the kurtosis is merely large and the autocorrelations small.
    """
    simulated = steps(model, params, stationary_states(model, params, _PATHS, rng), rng, model.shock_bound)
    return sample_moments(np.array([step.z for step in itertools.islice(simulated, _PERIODS)]), lags)
