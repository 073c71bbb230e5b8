"""A second measurement of h: a period's realised variance, or the variance that its range implies.

    log m_t = measure_offset + log(sigma^2 exp(h_t)) + measure_link log(1 + eps_t^2 / 2) + measure_noise u_t

as in Takahashi, Omori and Watanabe (2009). eps_t is the return over its volatility: a period with a large
return has a large measure too, and the link keeps that from counting twice. u_t is logistic with variance 1,
so that one wild measure has a bounded effect. An offset stands for the hours that the measure leaves out.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from volkernels.arrays import HALF, ONE, Floats, Singles, f32
from volkernels.jit import inline
from volkernels.models.parameters import MU, SIGMA, Parameter
from volkernels.simd.functions import NEGLIGIBLE_LOG, log
from volkernels.simd.instructions import exp, maximum, minimum

OFFSET = replace(MU, name="measure_offset", search=(-30, 30), typical=-0.8, spread=3, prior_sd=3.0, units=0)
NOISE = replace(SIGMA, name="measure_noise", search=(0.1, 5), typical=0.5, spread=1.5, prior_sd=0.5, units=0)
LINK = Parameter("measure_link", (-1, 3), (-0.5, 1.5), 0.6, float, float, 1.5, 0.4)
PARAMETERS = (OFFSET, NOISE, LINK)
RANGE_TO_VARIANCE = 1 / (4 * math.log(2))
"""Times a squared log range (Parkinson, 1980)."""
_LOGISTIC_RATE = math.pi / math.sqrt(3)
_LARGEST_SQUARE = f32(1e18)


def constants(params: dict[str, float]) -> tuple[float, float, float]:
    """The offset, the logistic law's rate, and the link."""
    return params[OFFSET.name], _LOGISTIC_RATE / params[NOISE.name], params[LINK.name]


class Measures(NamedTuple):
    """A series' measures as the likelihood's kernels take them. The arrays are empty in a model without."""

    values: Singles
    """log m, less the offset and the log of the squared scale. 0 where `seen` is."""
    seen: Singles
    rate: float
    link: float


NONE = Measures(np.zeros(0, np.float32), np.zeros(0, np.float32), f32(1), f32(0))


@inline
def log_density(value: float, z: float, h: float, rate: float, link: float) -> float:
    """log p(log m | z, h), less log(rate). `value` is as in `Measures`."""
    size = log(ONE + HALF * minimum(z * z * exp(-h), _LARGEST_SQUARE))
    distance = rate * abs(value - h - link * size)
    return -distance - f32(2) * log(ONE + exp(maximum(-distance, NEGLIGIBLE_LOG)))


@inline
def add_at_node(
    measures: Measures, tile: slice, z: Singles, mean: Singles, sd: Singles, node: float, densities: Singles
) -> None:
    """Add the measures' log densities for a tile of ticks, at h = mean + sd node. The rest are the tile's."""
    values, seen, rate, link = measures.values[tile], measures.seen[tile], measures.rate, measures.link
    for t in range(len(values)):
        densities[t] += seen[t] * log_density(values[t], z[t], mean[t] + sd[t] * node, rate, link)


@inline
def add_to_draws(
    measures: Measures, t: int, z: float, mean: float, deviations: Singles, sums: Singles
) -> None:
    """Add the log density of tick t's measure, if it has one, for each draw of h = mean + deviation."""
    if len(measures.seen) and measures.seen[t] > 0:
        value, rate, link = measures.values[t], measures.rate, measures.link
        for d in range(len(sums)):
            sums[d] += log_density(value, z, mean + deviations[d], rate, link)


def rough_offset(returns: Floats, log_measures: Floats) -> float:
    """Where a search should begin, whatever the measures' unit."""
    both = (np.abs(returns) > 0) & ~np.isnan(log_measures)
    if not both.any():
        return OFFSET.typical
    excess = np.median(log_measures[both] - 2 * np.log(np.abs(returns[both]) / 0.6745))
    return float(excess - 0.5)


def draw(params: dict[str, float], errors: Floats, volatility: Floats, rng: np.random.Generator) -> Floats:
    """A measure for each period, from its return's eps and its volatility."""
    offset, rate, link = constants(params)
    noise = rng.logistic(0, 1 / rate, len(errors))
    return np.asarray(volatility**2 * np.exp(offset + link * np.log1p(errors**2 / 2) + noise))
