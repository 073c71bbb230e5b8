"""From a filter's particles to the distribution of the return summed over a horizon.

One step ahead the mixture over particles is exact. Further ahead, paths of h are simulated; given a
path the summed return is normal, so the result is a smooth mixture and not a histogram.
"""

import numpy as np

from volkernels.arrays import Floats
from volkernels.forecast.mixture import Mixture
from volkernels.jit import random_kernel
from volkernels.models.base import LOCATION, SCALE, Equations, Model, Params
from volkernels.models.normal import Normal

# In standard deviations. With t errors and leverage, exp(h) has no mean unless its shock is bounded.
SHOCK_BOUND = 8.0
_MOST_PATHS, _FEWEST_PATHS, _SIMULATED_STEPS = 16_384, 2_048, 4_000_000


@random_kernel
def _volatilities(model: Equations, states: Floats, out: Floats) -> None:
    for j in range(len(states)):
        out[j] = model.volatility(states[j])


@random_kernel
def _sum_paths(
    model: Equations, starts: Floats, horizon: int, rng: np.random.Generator, means: Floats, variances: Floats
) -> None:
    for path in range(len(starts)):
        h = starts[path]
        for _ in range(horizon):
            h, mean, variance = model.draw(h, rng, SHOCK_BOUND)
            means[path] += mean
            variances[path] += variance


def predict(
    model: Model, params: Params, states: Floats, weights: Floats, horizon: int, rng: np.random.Generator
) -> Mixture:
    """`states` and `weights` are the particles for the first return of the horizon."""
    row = model.constants(params)
    equations = model.equations.load(row)
    if horizon == 1:
        scales = np.empty(len(states))
        _volatilities(equations, states, scales)
        return Mixture(
            model.error_law(params), weights, np.full(len(states), row[LOCATION]), row[SCALE] * scales
        )

    paths = min(max(_SIMULATED_STEPS // horizon, _FEWEST_PATHS), _MOST_PATHS)
    parents = np.searchsorted(np.cumsum(weights), (np.arange(paths) + rng.random()) / paths)
    means, variances = np.zeros((2, paths))
    _sum_paths(equations, states[np.minimum(parents, len(states) - 1)], horizon, rng, means, variances)
    # Errors have mean 0, so the paths' average is simulation noise.
    locations = horizon * row[LOCATION] + row[SCALE] * (means - means.mean())
    return Mixture(Normal(), np.full(paths, 1 / paths), locations, row[SCALE] * np.sqrt(variances))
