"""A second measurement of h: a period's realised variance, or the variance that its range implies.

    log m_t = measure_offset + log(sigma^2 exp(h_t))
              + measure_size log(1 + eps_t^2 / 2) + measure_sign eps_t / sqrt(1 + eps_t^2 / 10)
              + measure_noise u_t

after Takahashi, Omori and Watanabe (2009). eps_t is the return over its volatility: a period with a large
return, or a fall, has a large measure too, and the second line keeps that from counting twice. u_t is
logistic with variance 1, so that one wild measure has a bounded effect. The offset stands for the measure's
unit, and for the hours that it leaves out.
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
SIZE = Parameter("measure_size", (-1, 3), (-0.5, 1.8), 0.7, float, float, 1.5, 0.4)
SIGN = Parameter("measure_sign", (-2, 2), (-1, 1), 0.0, float, float, 0.6, 0.2)
PARAMETERS = (OFFSET, NOISE, SIZE, SIGN)
RANGE_TO_VARIANCE = 1 / (4 * math.log(2))
"""Times a squared log range (Parkinson, 1980)."""
_LOGISTIC_RATE = math.pi / math.sqrt(3)
_LARGEST_SQUARE = f32(1e18)


class Law(NamedTuple):
    """Of a log measure, about its offset."""

    rate: float
    """Of the logistic noise."""
    size: float
    sign: float


def constants(params: dict[str, float]) -> tuple[float, float, float, float]:
    """The offset, and the fields of a `Law`."""
    return params[OFFSET.name], _LOGISTIC_RATE / params[NOISE.name], params[SIZE.name], params[SIGN.name]


class Measures(NamedTuple):
    """A series' measures as the likelihood's kernels take them. The arrays are empty in a model without."""

    values: Singles
    """log m, less the offset and the log of the squared scale. 0 where `seen` is."""
    seen: Singles
    law: Law


NONE = Measures(np.zeros(0, np.float32), np.zeros(0, np.float32), Law(f32(1), f32(0), f32(0)))


@inline
def log_density(value: float, z: float, h: float, law: Law) -> float:
    """log p(log m | z, h), less log(rate). `value` is as in `Measures`."""
    error = z * exp(-HALF * h)
    square = minimum(error * error, _LARGEST_SQUARE)
    link = law.size * log(ONE + HALF * square) + law.sign * error / math.sqrt(ONE + f32(0.1) * square)
    distance = law.rate * abs(value - h - link)
    return -distance - f32(2) * log(ONE + exp(maximum(-distance, NEGLIGIBLE_LOG)))


@inline
def add_at_node(
    measures: Measures, tile: slice, z: Singles, mean: Singles, sd: Singles, node: float, densities: Singles
) -> None:
    """Add the measures' log densities for a tile of ticks, at h = mean + sd node. The rest are the tile's."""
    values, seen, law = measures.values[tile], measures.seen[tile], measures.law
    for t in range(len(values)):
        densities[t] += seen[t] * log_density(values[t], z[t], mean[t] + sd[t] * node, law)


@inline
def add_to_draws(
    measures: Measures, t: int, z: float, mean: float, deviations: Singles, sums: Singles
) -> None:
    """Add the log density of tick t's measure, if it has one, for each draw of h = mean + deviation."""
    if len(measures.seen) and measures.seen[t] > 0:
        value, law = measures.values[t], measures.law
        for d in range(len(sums)):
            sums[d] += log_density(value, z, mean + deviations[d], law)


def rough_offset(returns: Floats, log_measures: Floats) -> float:
    """Where a search should begin, whatever the measures' unit."""
    both = (np.abs(returns) > 0) & ~np.isnan(log_measures)
    if not both.any():
        return OFFSET.typical
    excess = np.median(log_measures[both] - 2 * np.log(np.abs(returns[both]) / 0.6745))
    return float(excess - 0.5)


def draw(params: dict[str, float], errors: Floats, volatility: Floats, rng: np.random.Generator) -> Floats:
    """A measure for each period, from its return's eps and its volatility."""
    offset, rate, size, sign = constants(params)
    link = size * np.log1p(errors**2 / 2) + sign * errors / np.sqrt(1 + errors**2 / 10)
    return np.asarray(volatility**2 * np.exp(offset + link + rng.logistic(0, 1 / rate, len(errors))))
