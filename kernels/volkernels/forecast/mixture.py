"""A predictive distribution: a weighted mixture of shifted and scaled copies of one law."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from volkernels.arrays import Floats
from volkernels.models.base import ErrorLaw


@dataclass(frozen=True)
class Mixture:
    law: ErrorLaw
    """Has mean 0 and variance 1."""
    weights: Floats
    locations: Floats
    scales: Floats

    @cached_property
    def mean(self) -> float:
        return self._average(self.locations)

    @cached_property
    def sd(self) -> float:
        return math.sqrt(self._average(self.scales**2 + (self.locations - self.mean) ** 2))

    def _average(self, values: Floats) -> float:
        return float((self.weights * values).sum())

    def _standardise(self, x: float) -> Floats:
        return np.clip((x - self.locations) / self.scales, -1e100, 1e100)

    def pdf(self, x: float) -> float:
        return self._average(self.law.pdf(self._standardise(x)) / self.scales)

    def cdf(self, x: float) -> float:
        return min(self._average(self.law.cdf(self._standardise(x))), 1.0)

    def quantile(self, level: float) -> float:
        unit = math.exp(self._average(np.log(self.scales)))

        def excess(stretched: float) -> float:  # sinh reaches heavy tails in few steps
            return self.cdf(self.mean + unit * math.sinh(stretched)) - level

        reach = 4.0
        while excess(-reach) > 0 or excess(reach) < 0:
            reach *= 2
        return self.mean + unit * math.sinh(optimize.brentq(excess, -reach, reach, xtol=1e-10))

    def risk(self, level: float) -> tuple[float, float]:
        """Value at risk and expected shortfall at this tail probability. Losses are positive."""
        threshold = self.quantile(level)
        x = self._standardise(threshold)
        below = self._average(self.locations * self.law.cdf(x) + self.scales * self.law.partial_mean(x))
        return -threshold, -below / level
