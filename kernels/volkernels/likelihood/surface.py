"""The log-likelihood of one series as a function of the free parameters."""

import math
from typing import Any, Protocol

import numpy as np

from volkernels.arrays import Floats
from volkernels.filters.bank import log_likelihood
from volkernels.likelihood.problem import Problem
from volkernels.likelihood.sampling import ScalarFitter
from volkernels.likelihood.space import Space
from volkernels.likelihood.twisted import TwistedFitter
from volkernels.likelihood.weights import PAIRS, Weights, draw_sheet
from volkernels.simd.counter import generator

_MOST_SHEETS = 64
_MOST_DRAWN_STATES = 200_000_000


class Fitter(Protocol):
    """Fits importance densities. One that has been fitted is a good start for the next."""

    def fit(self, problem: Problem, start: Any = None) -> tuple[Any, float]:
        """The density, and its deterministic lower bound on the log-likelihood."""

    def lower_bound(self, problem: Problem, density: Any, /) -> float:
        """The bound that this density gives, without fitting it again."""

    def sampler(self, problem: Problem, start: Any = None, *, refit: bool = True) -> Weights:
        """What weighs draws of the density for this problem. Without `refit`, `start` may serve as it is."""


class Surface:
    """Evaluates a space's log-likelihood at any point, with the same random numbers each time.

    It keeps the last importance density, from which the next point's is found in a few steps.
    """

    def __init__(self, space: Space, key: int, *, with_prior: bool = False, pairs: int = PAIRS) -> None:
        """`key` seeds the draws, and each sheet of them has this many antithetic `pairs`."""
        self.space, self._key, self._with_prior, self._pairs = space, key, with_prior, pairs
        size, dimension = space.series.size, space.model.dimension
        self._fitter: Fitter = ScalarFitter(size) if dimension == 1 else TwistedFitter(size, dimension)
        self._density: Any = None
        self._filtering = False
        self._rows = size * dimension
        self._sheets = [draw_sheet(generator(key), self._rows, pairs)]

    def sample_at_mode(self) -> None:
        """From now on use Laplace's density. It has no lower bound."""
        self._fitter = TwistedFitter(self.space.series.size, self.space.model.dimension, at_mode=True)
        self._density = None

    def can_filter(self) -> bool:
        """Whether `use_filter` is still an option: the model has one factor, and it has not been called."""
        return isinstance(self._fitter, ScalarFitter) and not self._filtering

    def use_filter(self) -> None:
        """From now on sum the particle filter's scores. With one factor that is exact, but slower.

        It takes over where the path's posterior is too far from normal: jumps give it two peaks.
        """
        self._filtering = True

    def _filtered(self, point: Floats, key: int) -> float:
        space, series = self.space, self.space.series
        design = None if series.design is None else np.vstack([series.design, series.design[-1:]])
        returns = np.where(series.seen > 0, series.values, np.nan)
        return log_likelihood(space.model, space.inner(point), returns, key, design)

    def _filtered_runs(self, point: Floats) -> Floats:
        return np.array([self._filtered(point, self._key ^ run) for run in (1, 2, 3, 4)])

    def lower_bound(self, point: Floats) -> tuple[float, Floats]:
        """The importance density's deterministic bound on the objective, and its gradient.

        The density maximises the bound, so holding it still does not change the gradient.
        """
        space = self.space
        self._density, bound = self._fitter.fit(space.problem(point), self._density)
        prior, gradient = space.log_prior(point) if self._with_prior else (0.0, np.zeros(len(point)))
        for index, nudge in enumerate(np.eye(len(point)) * 4e-3):
            above, below = (
                self._fitter.lower_bound(space.problem(point + s), self._density) for s in (nudge, -nudge)
            )
            gradient[index] += (above - below) / (2 * nudge[index])
        return bound + prior, gradient

    def approximate(self, point: Floats) -> float:
        """The lower bound on the objective, which is smooth and needs no draws."""
        prior = self.space.log_prior(point)[0] if self._with_prior else 0.0
        return self._fitter.fit(self.space.problem(point), self._density)[1] + prior

    def objective(self, point: Floats, *, refit: bool = True) -> float:
        """The Monte Carlo log-likelihood, on the same draws at every point, plus the log prior if any."""
        prior = self.space.log_prior(point)[0] if self._with_prior else 0.0
        if self._filtering:
            return self._filtered(point, self._key) + prior
        sampler = self._fitter.sampler(self.space.problem(point), self._density, refit=refit)
        for sheet in self._sheets:
            sampler.add(sheet)
        return sampler.estimate()[0] + prior

    def roughness(self, point: Floats) -> float:
        """The sd of the noise in `objective` from one point to the next. Reused draws leave none."""
        return float(self._filtered_runs(point).std(ddof=1)) if self._filtering else 0.0

    def centre_on(self, point: Floats) -> None:
        """Start later importance densities from the one at this point."""
        self._density, _ = self._fitter.fit(self.space.problem(point), self._density)

    def widen(self, sheets: int) -> None:
        """Let `objective` use this many sheets of draws, as far as memory allows."""
        for index in range(len(self._sheets), min(sheets, _MOST_DRAWN_STATES // (4 * PAIRS * self._rows))):
            self._sheets.append(draw_sheet(generator(self._key, index), self._rows, self._pairs))

    def loglik(self, point: Floats, target_error: float) -> tuple[float, float]:
        """The log-likelihood and its error, from draws that played no part in choosing the point."""
        if self._filtering:
            values = self._filtered_runs(point)
            return float(values.mean()) + self.space.log_jacobian, float(values.std(ddof=1)) / 2
        sampler = self._fitter.sampler(self.space.problem(point), self._density)
        rng = generator(self._key, _MOST_SHEETS)
        most, wanted = min(_MOST_SHEETS, max(2, _MOST_DRAWN_STATES // (2 * PAIRS * self._rows))), 2
        while True:
            while len(sampler.sheets) < wanted:
                sampler.add(draw_sheet(rng, self._rows, self._pairs))
            value, error = sampler.estimate()
            if not error > target_error or wanted == most:
                return value + self.space.log_jacobian, error
            wanted = min(most, math.ceil(wanted * min((error / target_error) ** 2, 4)))
