"""Bringing a fit up to date, as the daemon does again and again: with priors, and at the least cost."""

import math

import numpy as np

from volkernels.arrays import Floats
from volkernels.filters.bank import log_likelihood
from volkernels.likelihood.maximise import Maximum, maximise
from volkernels.likelihood.scoring import FEW_PAIRS, Score, Scoring
from volkernels.likelihood.space import CannotFit, Space
from volkernels.likelihood.surface import Surface
from volkernels.models.base import Model, Params

_LARGEST_LOGLIK_ERROR, _TARGET_ERROR = 1.0, 0.2
_TOLERATED_LOSS = 10.0
"""The priors may cost a fit this much log-likelihood against the parameters in force."""
_MEASURE_WEIGHT = 0.05
"""Of the measures' log-likelihood, beside that of the returns.

A measure says far more about h than a return, and has quirks of its own. At full weight the parameters would
be those that forecast the measure best, and what is served is the return.
"""


def _check_loss(loss: float) -> None:
    if not loss < _TOLERATED_LOSS:
        raise CannotFit(f"it forecasts the window worse than the parameters in force, by {loss:.1f}")


class Update:
    """A fit of a series for which some parameters are in force already.

    `returns` has NaN for a missing one. `design`, if the model has regressors, has a row for each return
    and one for the next. The parameters named in `pinned` keep their values.
    """

    def __init__(
        self, model: Model, params: Params, pinned: tuple[str, ...], returns: Floats, design: Floats | None
    ) -> None:
        self._model, self._params, self._returns, self._design = model, params, returns, design
        self._fixed = {name: params[name] for name in pinned}
        self._space = Space(model, returns, self._fixed, None if design is None else design[:-1])
        self.observations = self._space.series.observations
        self._scoring = Scoring(self._space, with_prior=True, measure_weight=_MEASURE_WEIGHT)
        with np.errstate(all="ignore"):
            self._in_force = self._scoring.at(self._space.point(params))

    def promised_gain(self) -> float:
        """The log-likelihood that a fit would add, by a score test. It is infinite if that cannot be told."""
        if not np.isfinite(self._in_force.information).all():
            return math.inf
        return max(self._scoring.newton(self._in_force)[1], 0.0)

    def run(self, key: int) -> Maximum:
        """Raises CannotFit, with the reason, unless the result passes every check."""
        with np.errstate(all="ignore"):  # a search passes through absurd values, and is told so by the result
            peak = self._scoring.climb(self._in_force)
            finish = self._by_filter if self._model.has_measure else self._from_peak
            found = None if peak is None else finish(peak, key)
        return found or self.search_in_full(key)

    def _from_peak(self, peak: Score, key: int) -> Maximum | None:
        space = self._space
        surface = Surface(space, key, with_prior=True, pairs=FEW_PAIRS)
        if (point := self._scoring.correct(surface, peak)) is None:
            return None
        loglik, error = surface.loglik(point, math.inf)
        if not (math.isfinite(loglik) and error < _TARGET_ERROR):
            return None
        _check_loss(self._in_force.loglik - peak.loglik)
        errors = space.standard_errors(point, self._scoring.standard_errors(peak, point))
        return Maximum(space.params(point), errors, loglik, error, converged=True)

    def _by_filter(self, peak: Score, key: int) -> Maximum | None:
        """Only the particle filter's likelihood tells the returns' part from the measures'."""
        space, point = self._space, peak.point

        def loglik(params: Params, run: int = 0, weight: float = _MEASURE_WEIGHT) -> float:
            return log_likelihood(self._model, params, self._returns, key ^ run, self._design, weight)

        def objective(point: Floats) -> float:
            return loglik(space.params(point)) + space.log_prior(point)[0]

        value = objective(point)
        moved, _ = self._scoring.step_on(objective, peak, value)
        point = moved if objective(moved) > value else point
        params = space.params(point)
        one, other = loglik(params, 1, 1.0), loglik(params, 2, 1.0)
        if not abs(one - other) < _LARGEST_LOGLIK_ERROR:
            return None
        _check_loss(self._in_force.loglik - peak.loglik)
        errors = space.standard_errors(point, self._scoring.standard_errors(peak, point))
        return Maximum(params, errors, (one + other) / 2, abs(one - other) / 2, converged=True)

    def search_in_full(self, key: int) -> Maximum:
        """Without the assumed-density filter, which jumps and thin-tailed errors in a crash can mislead."""
        model, returns, design = self._model, self._returns, self._design
        found = maximise(
            model,
            returns,
            design=None if design is None else design[:-1],
            fixed=self._fixed,
            start=self._params,
            key=key,
            with_prior=True,
            target_error=_TARGET_ERROR,
        )
        if not found.converged:
            raise CannotFit("the search did not converge")
        if found.loglik_error > _LARGEST_LOGLIK_ERROR:
            raise CannotFit(f"the likelihood's Monte Carlo error is {found.loglik_error:.1f}")
        # The filter is what serves, and it computes the likelihood by an independent method.
        new, old = (
            log_likelihood(model, params, returns, key, design) for params in (found.params, self._params)
        )
        _check_loss(old - new)
        return found
