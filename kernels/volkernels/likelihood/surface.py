"""The log-likelihood of one series as a function of the free parameters."""

import math

import numpy as np

from volkernels.arrays import Floats
from volkernels.likelihood import sampling
from volkernels.likelihood.importance import GaussianPath, ImportanceFitter
from volkernels.likelihood.problem import Problem, Series
from volkernels.models.base import Model, Params
from volkernels.simd.counter import generator

_MOST_SHEETS = 64
_MOST_DRAWN_STATES = 200_000_000


class Surface:
    """A point holds the parameters that are not fixed, each in its unbounded coordinate."""

    def __init__(self, model: Model, returns: Floats, fixed: Params, key: int, *, with_prior: bool) -> None:
        self.model, self.series, self._fixed, self._key = model, Series(returns), fixed, key
        self.free = [parameter for parameter in model.parameters if parameter.name not in fixed]
        self.lower, self.upper = (np.array([p.to_free(p.search[side]) for p in self.free]) for side in (0, 1))
        self._prior_mean = self.point(model.typical())
        self._prior_precision = np.array([p.prior_sd**-2 * with_prior for p in self.free])
        self._fitter = ImportanceFitter(self.series.size)
        self._path: GaussianPath | None = None
        self._sheets = [sampling.draw_sheet(generator(key), self.series.size)]

    def point(self, params: Params) -> Floats:
        return np.array([p.to_free(min(max(params[p.name], p.search[0]), p.search[1])) for p in self.free])

    def params(self, point: Floats) -> Params:
        values = {
            p.name: p.from_free(x) for p, x in zip(self.free, point.tolist(), strict=True)
        } | self._fixed
        return {name: values[name] for name in self.model.names}

    def _problem(self, point: Floats) -> Problem:
        return Problem(self.model, self.params(point), self.series)

    def _log_prior(self, point: Floats) -> float:
        return -0.5 * float(self._prior_precision @ (point - self._prior_mean) ** 2)

    def lower_bound(self, point: Floats) -> tuple[float, Floats]:
        """The importance density's deterministic bound on the objective, and its gradient.

        The density maximises the bound, so holding it still does not change the gradient.
        """
        self._path, bound = self._fitter.fit(self._problem(point), self._path)
        gradient = -self._prior_precision * (point - self._prior_mean)
        for index, nudge in enumerate(np.eye(len(point)) * 4e-3):
            above, below = (
                self._fitter.lower_bound(self._problem(point + s), self._path) for s in (nudge, -nudge)
            )
            gradient[index] += (above - below) / (2 * nudge[index])
        return bound + self._log_prior(point), gradient

    def objective(self, point: Floats) -> float:
        """The Monte Carlo log-likelihood, on the same draws at every point, plus the log prior if any."""
        sampler = self._sampler(point)
        for sheet in self._sheets:
            sampler.add(sheet)
        return sampler.estimate()[0] + self._log_prior(point)

    def _sampler(self, point: Floats) -> sampling.Sampler:
        problem = self._problem(point)
        path, _ = self._fitter.fit(problem, self._path)
        return sampling.Sampler(problem, path, self._fitter.terms)

    def centre_on(self, point: Floats) -> None:
        """Start later importance densities from the one at this point."""
        self._path, _ = self._fitter.fit(self._problem(point), self._path)

    def widen(self, sheets: int) -> None:
        """Let `objective` use this many sheets of draws, as far as memory allows."""
        affordable = _MOST_DRAWN_STATES // (4 * sampling.PAIRS * self.series.size)
        for index in range(len(self._sheets), min(sheets, affordable)):
            self._sheets.append(sampling.draw_sheet(generator(self._key, index), self.series.size))

    def loglik(self, point: Floats, target_error: float) -> tuple[float, float]:
        """The log-likelihood and its error, from draws that played no part in choosing the point."""
        sampler = self._sampler(point)
        rng = generator(self._key, _MOST_SHEETS)
        most = min(_MOST_SHEETS, max(2, _MOST_DRAWN_STATES // (2 * sampling.PAIRS * self.series.size)))
        wanted = 2
        while True:
            while sampler.sheets < wanted:
                sampler.add(sampling.draw_sheet(rng, self.series.size))
            value, error = sampler.estimate()
            if not error > target_error or wanted == most:
                return value, error
            wanted = min(most, math.ceil(wanted * min((error / target_error) ** 2, 4)))
