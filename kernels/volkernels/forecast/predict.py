"""From a filter's particles to the distribution of the return summed over a horizon.

One step ahead the mixture over particles is exact. Further ahead, whole paths are simulated.
"""

from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats
from volkernels.filters.bank import Particles
from volkernels.forecast.laws import Law, OneStep, Smoothed
from volkernels.forecast.paths import steps
from volkernels.models.base import Model, Params

_MOST_PATHS, _FEWEST_PATHS, _SIMULATED_STEPS = 65_536, 2_048, 8_000_000


class Outlook(NamedTuple):
    """What the clock and the regressors do to each coming tick.

    Its return is seasonal (mu + shift + sigma scale z), plus the effect of its lag.
    """

    seasonals: Floats
    shifts: Floats
    scales: Floats

    @staticmethod
    def plain(horizon: int) -> "Outlook":
        """The outlook with no daily pattern and no regressors."""
        return Outlook(np.ones(horizon), np.zeros(horizon), np.ones(horizon))


def _starts(particles: Particles, paths: int, rng: np.random.Generator) -> Floats:
    parents = np.searchsorted(np.cumsum(particles.weights), (np.arange(paths) + rng.random()) / paths)
    states = particles.means[:, np.minimum(parents, len(particles.weights) - 1)]
    values, vectors = np.linalg.eigh(particles.covariance)
    states[1:] += vectors * np.sqrt(np.maximum(values, 0)) @ rng.standard_normal((len(values), paths))
    return states


def predict(
    model: Model, params: Params, particles: Particles, outlook: Outlook, rng: np.random.Generator
) -> Law:
    """The law of the return summed over the outlook's ticks, given a filter's particles.

    The outlook's first shift includes the effect of `lag`; later ones do not.
    """
    mu, sigma, horizon = params["mu"], params["sigma"], len(outlook.seasonals)
    seasonals, shifts, scales = outlook
    if horizon == 1:
        equations = model.equations.load(model.prepare(params)[0])
        location, scale = seasonals[0] * (shifts[0] + mu), seasonals[0] * scales[0] * sigma
        return OneStep(equations, particles.means[0], particles.weights, float(location), float(scale))
    paths = min(max(_SIMULATED_STEPS // horizon, _FEWEST_PATHS), _MOST_PATHS)
    total, last = np.zeros((2, paths))
    mean = last_mean = 0.0
    lag = params.get("lag", 0.0)
    simulated = steps(model, params, _starts(particles, paths, rng), rng, model.shock_bound)
    for seasonal, shift, scale, step in zip(*outlook, simulated, strict=False):
        last = shift + lag * last + mu + scale * sigma * step.z
        # Averaging the paths' conditional means leaves out the errors' noise.
        last_mean = shift + lag * last_mean + mu + scale * sigma * step.mean.mean()
        total, mean = total + seasonal * last, mean + seasonal * last_mean
    return Smoothed(total, float(mean))
