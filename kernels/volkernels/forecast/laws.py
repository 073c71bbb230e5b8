"""Predictive distributions. Quantiles and tail risk follow from a distribution function alone."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import optimize, special

from volkernels.arrays import ZERO, Floats, Singles, f32
from volkernels.jit import vector_kernel
from volkernels.models.base import LARGEST_Z, Equations
from volkernels.simd.functions import NEGLIGIBLE_LOG
from volkernels.simd.instructions import exp, maximum

# Distances below a quantile for integrating the tail: even steps in their logarithm.
_LOG_STEP = 0.2
_DEPTHS = np.exp(np.arange(-14, 10, _LOG_STEP))
# After the largest return that a filter takes, the next one's tails lie further out still.
_FARTHEST_Z = 1e4 * LARGEST_Z


class Law(ABC):
    """A predictive distribution, in the units of the returns. A subclass gives `pdf` and `cdf`."""

    mean: float
    sd: float
    width: float
    """A typical deviation, which heavy tails do not inflate."""

    @abstractmethod
    def pdf(self, x: Floats) -> Floats:
        """The density at each point of a one-dimensional array."""

    @abstractmethod
    def cdf(self, x: Floats) -> Floats:
        """The probability of a return at or below each point of a one-dimensional array."""

    def quantile(self, level: float) -> float:
        """The return at which `cdf` reaches this probability."""

        def excess(position: float) -> float:  # sinh reaches heavy tails in few steps
            return float(self.cdf(np.array([self.mean + self.width * math.sinh(position)]))[0]) - level

        reach = 4.0
        while (excess(-reach) > 0 or excess(reach) < 0) and reach < 100:
            reach *= 2
        return self.mean + self.width * math.sinh(optimize.brentq(excess, -reach, reach, xtol=1e-7))

    def risk(self, level: float) -> tuple[float, float]:
        """Value at risk and expected shortfall at this tail probability. Losses are positive."""
        threshold, depths = self.quantile(level), self.width * _DEPTHS
        return -threshold, _LOG_STEP * float(self.cdf(threshold - depths) @ depths) / level - threshold


@vector_kernel
def _evaluate(model: Equations, states: Singles, weights: Singles, points: Singles, out: Floats) -> None:
    for k in range(len(points)):
        z, density, tail = points[k], ZERO, ZERO
        for j in range(len(states)):
            density += weights[j] * exp(maximum(model.log_density(z, states[j]), NEGLIGIBLE_LOG))
            tail += weights[j] * model.tail(z, states[j])
        out[0, k], out[1, k] = density, tail if z < ZERO else 1.0 - tail


@vector_kernel
def _moments(model: Equations, states: Singles, weights: Singles) -> tuple[float, float, float]:
    first = second = width = 0.0
    for j in range(len(states)):
        first += weights[j] * model.mean(states[j])
        second += weights[j] * model.second_moment(states[j])
        width += weights[j] * math.sqrt(model.second_moment(states[j]))
    return first, math.sqrt(max(second - first * first, f32(1e-30))), width


class OneStep(Law):
    """The mixture over a filter's particles, by the same equations that will score the next return."""

    def __init__(
        self, equations: Equations, states: Floats, weights: Floats, location: float, scale: float
    ) -> None:
        kept = weights > 1e-30
        self._model = equations, states[kept].astype(np.float32), weights[kept].astype(np.float32)
        self._location, self._scale = location, scale
        mean, sd, width = _moments(*self._model)
        self.mean, self.sd, self.width = location + scale * mean, scale * sd, scale * width

    def _at(self, x: Floats) -> Floats:
        """A row of densities of z, and a row of the distribution function."""
        reach = _FARTHEST_Z * self._scale
        z = np.clip(x - self._location, -reach, reach) / self._scale
        out = np.empty((2, len(x)))
        _evaluate(*self._model, z.astype(np.float32), out)
        return np.where(out < 1e-17, 0.0, out)  # where the kernels saturate

    def pdf(self, x: Floats) -> Floats:
        return np.asarray(self._at(x)[0] / self._scale)

    def cdf(self, x: Floats) -> Floats:
        return np.asarray(np.minimum(self._at(x)[1], 1.0))


class Smoothed(Law):
    """Simulated outcomes, gathered into a mixture of normals with the same mean and variance."""

    def __init__(self, outcomes: Floats, mean: float) -> None:
        outcomes, size = np.sort(outcomes), len(outcomes)
        # Groups are small in the tails and large in the middle.
        edges = np.unique(
            np.round(size * special.ndtr(np.linspace(-4.5, 4.5, 400))).astype(int).clip(0, size - 1)
        )
        counts = np.diff(edges, append=size)
        centres = np.add.reduceat(outcomes, edges) / counts
        self.mean, self.sd = mean, float(outcomes.std())
        self.width = max(float(outcomes[size * 5 // 6] - outcomes[size // 6]) / 2, 1e-300)
        self._weights, deviations = counts / size, centres - outcomes.mean()
        self._sds = size**-0.2 * np.hypot(self.width, deviations / 2)
        shrink = self.sd / math.sqrt(self._weights @ (deviations**2 + self._sds**2))
        self._centres, self._sds = mean + shrink * deviations, shrink * self._sds

    def _standardise(self, x: Floats) -> Floats:
        return np.asarray(np.clip(np.clip(x[:, None] - self._centres, -1e100, 1e100) / self._sds, -40, 40))

    def pdf(self, x: Floats) -> Floats:
        return np.asarray(
            np.exp(-0.5 * self._standardise(x) ** 2) @ (self._weights / self._sds) / math.sqrt(2 * math.pi)
        )

    def cdf(self, x: Floats) -> Floats:
        return np.asarray(np.minimum(special.ndtr(self._standardise(x)) @ self._weights, 1.0))
