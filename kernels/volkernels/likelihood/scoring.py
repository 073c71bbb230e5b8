"""A quick way to the maximum of the Monte Carlo likelihood, for a search that has a prior or a good start.

1. Fisher scoring climbs the assumed-density filter's likelihood. One pass of that filter gives the gradient,
   and the outer product of the returns' scores gives the curvature (Berndt, Hall, Hall and Hausman, 1974).
2. Newton steps with that curvature, on the gradient of the Monte Carlo likelihood, remove the difference.

No Hessian is taken by differences. Where the two likelihoods disagree, the caller must search in full.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats
from volkernels.likelihood import assumed
from volkernels.likelihood.space import Space
from volkernels.likelihood.surface import Surface

_MOST_SCORING_STEPS, _MOST_NEWTON_STEPS = 40, 4
# A step that promises less log-likelihood than this ends a stage.
_SCORING_GAIN, _NEWTON_GAIN = 0.05, 0.1
_NUDGE = 0.01
_LONGEST_MOVE = 1.0
"""In the free coordinates."""
_DIFFERENCE = 0.2
"""In standard errors, for the gradient of the Monte Carlo likelihood."""
_LARGEST_DISAGREEMENT = 1e-3
"""Between the two log-likelihoods, for each return."""
FEW_PAIRS = 8
"""Antithetic pairs that suffice for that gradient, since every point reuses them."""


class Score(NamedTuple):
    """The assumed-density filter's view of one point. All but `loglik` include the prior, if there is one."""

    point: Floats
    loglik: float
    value: float
    gradient: Floats
    information: Floats


class Scoring:
    """The search over one space, with or without its parameters' priors."""

    def __init__(self, space: Space, *, with_prior: bool, measure_weight: float = 1.0) -> None:
        self._space, self._with_prior, self._measure_weight = space, with_prior, measure_weight

    def at(self, point: Floats) -> Score:
        """Its value is NaN or -inf where the filter breaks down."""
        space = self._space
        nudges = np.where(point + _NUDGE > space.upper, -1, 1) * np.minimum(_NUDGE, 0.1 * space.rough_errors)
        sets = [space.inner(one) for one in (point, *(point + np.diag(nudges)))]
        scores = assumed.log_scores(space.model, sets, space.series, self._measure_weight)
        slopes = (scores[:, 1:] - scores[:, :1]) / nudges
        loglik, information = float(scores[:, 0].sum()), slopes.T @ slopes
        gradient = slopes.sum(axis=0) + 0.5 * nudges * np.diag(information)  # a one-sided difference's bias
        if not self._with_prior:
            return Score(point, loglik, loglik, gradient, information)
        prior, prior_gradient = space.log_prior(point)
        information += np.diag(space.prior_precision)
        return Score(point, loglik, loglik + prior, gradient + prior_gradient, information)

    def newton(self, score: Score, damping: float = 0.0) -> tuple[Floats, float]:
        """The step to the peak of the score's quadratic, and the gain that it promises."""
        space, step = self._space, np.zeros(len(score.point))
        held = np.where(score.gradient > 0, score.point >= space.upper, score.point <= space.lower)
        free = np.flatnonzero(~held)
        curvature = score.information + np.diag(damping * space.rough_errors**-2 + 1e-3)
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], score.gradient[free])
        gain = 0.5 * float(step @ score.gradient)
        return step / max(np.abs(step).max() / _LONGEST_MOVE, 1), gain

    def _moved(self, point: Floats, step: Floats) -> Floats:
        return np.clip(point + step, self._space.lower, self._space.upper)

    def climb(self, score: Score) -> Score | None:
        """The score near the peak, or None if the filter breaks down. A step that fails is damped."""
        damping = 0.0
        for _ in range(_MOST_SCORING_STEPS):
            if not _is_finite(score):
                return None
            step, gain = self.newton(score, damping)
            if gain < _SCORING_GAIN:
                break
            trial = self.at(self._moved(score.point, step))
            if not (_is_finite(trial) and trial.value - score.value > 0.25 * gain):
                damping = max(4 * damping, 0.05)
            elif trial.value - score.value > 0.6 * gain:
                damping /= 4
            if _is_finite(trial) and trial.value > score.value:
                score = trial
        return score

    def agrees(self, value: float, score: Score) -> bool:
        """Whether a better estimate of the score's value bears the assumed-density filter out."""
        return abs(value - score.value) < _LARGEST_DISAGREEMENT * self._space.series.observations

    def step_on(
        self, objective: Callable[[Floats], float], score: Score, value: float
    ) -> tuple[Floats, float]:
        """A Newton step on another objective, which has this value at the score's point.

        Gives the new point and the gain that it promises, which is NaN if the objective is not finite.
        """
        point, curvatures = score.point, np.diag(score.information)
        nudges = np.minimum(_DIFFERENCE / np.sqrt(curvatures + 1e-3), 0.1)
        signed = np.where(point + nudges > self._space.upper, -nudges, nudges)
        values = np.array([objective(one) for one in point + np.diag(signed)])
        gradient = (values - value) / signed + 0.5 * signed * curvatures
        if not np.isfinite(gradient).all():
            return point, math.nan
        step, gain = self.newton(score._replace(gradient=gradient))
        return self._moved(point, step), gain

    def correct(self, surface: Surface, score: Score) -> Floats | None:
        """The peak of the Monte Carlo likelihood, or None if a few steps from this score do not reach it."""
        point, objective = score.point, functools.partial(surface.objective, refit=False)
        for attempt in range(_MOST_NEWTON_STEPS):
            surface.centre_on(point)
            value = objective(point)
            if not (math.isfinite(value) and (attempt or self.agrees(value, score))):
                return None
            point, gain = self.step_on(objective, score._replace(point=point), value)
            if not gain >= _NEWTON_GAIN:
                return None if math.isnan(gain) else point
        return None

    def standard_errors(self, score: Score, point: Floats) -> Floats:
        """In the free coordinates, and NaN on a bound."""
        space, errors = self._space, np.full(len(point), np.nan)
        inside = np.flatnonzero((point > space.lower + 0.01) & (point < space.upper - 0.01))
        errors[inside] = np.sqrt(np.diag(np.linalg.pinv(score.information[np.ix_(inside, inside)])))
        return errors


def _is_finite(score: Score) -> bool:
    return bool(np.isfinite(score.value) and np.isfinite(score.information).all())
