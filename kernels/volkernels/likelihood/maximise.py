"""Maximum likelihood, in two stages.

L-BFGS-B first climbs the importance density's lower bound, which is cheap, has a gradient, and
peaks close to the likelihood. Newton steps on the Monte Carlo likelihood then remove the
difference, and their Hessian gives the standard errors. Differences are taken over about one
standard error, which keeps them far above float32's rounding.

With several factors both stages would cost too much. Fisher scoring then does the climbing where it can,
and the Hessian is that of the lower bound, so that only gradients need draws.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from volkernels.arrays import Floats
from volkernels.likelihood.scoring import Score, Scoring
from volkernels.likelihood.space import CannotFit, Space
from volkernels.likelihood.surface import Surface
from volkernels.models.base import Model, Params

_TARGET_ERROR, _NOISIEST = 0.05, 0.2
_MAX_NEWTON_STEPS = 8
# In the free coordinates: no difference is taken, and no step made, over more than this.
_LONGEST_MOVE = 0.5
# With several factors: the standard errors over which the Hessian is taken, the share of that for a gradient,
# and the gain of a step after which the Hessian still serves.
_REACH, _SHORT, _SAME_HESSIAN_GAIN = 0.5, 0.4, 1.0


@dataclass(frozen=True)
class Maximum:
    """An estimate, with the log-likelihood there and that figure's Monte Carlo error."""

    params: Params
    stderr: Params
    """Of the estimated parameters. NaN where the estimate lies on a boundary or the likelihood is flat."""
    loglik: float
    loglik_error: float
    converged: bool
    quasi_loglik: float | None = None


def _climb_lower_bound(surface: Surface, start: Floats) -> tuple[float, Floats]:
    """Gives the depth of the peak, and its place."""
    space, scales = surface.space, surface.space.rough_errors

    def descend(scaled: Floats) -> tuple[float, Floats]:
        value, gradient = surface.lower_bound(scaled * scales)
        if not np.isfinite([value, *gradient]).all():
            return 1e30, np.zeros_like(gradient)
        return -value, -gradient * scales

    bounds = optimize.Bounds(space.lower / scales, space.upper / scales)
    options = {"gtol": 0.05, "ftol": 0, "maxiter": 80, "maxls": 8}
    found = optimize.minimize(
        descend, start / scales, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return float(found.fun), np.asarray(found.x * scales)


def _quadratic(
    function: Callable[[Floats], float], centre: Floats, axes: Floats
) -> tuple[float, Floats, Floats]:
    """Value, gradient and negative Hessian, in units of the rows of `axes`."""
    middle = function(centre)
    above, below = (np.array([function(centre + sign * axis) for axis in axes]) for sign in (1, -1))
    curvature = np.diag(2 * middle - above - below)
    for i, j in itertools.combinations(range(len(axes)), 2):
        both = function(centre + axes[i] + axes[j]) + function(centre - axes[i] - axes[j])
        curvature[i, j] = curvature[j, i] = (above[i] + below[i] + above[j] + below[j] - both) / 2 - middle
    return middle, (above - below) / 2, curvature


def _natural_axes(axes: Floats, curvature: Floats, reach: float) -> Floats:
    """Axes along which this curvature is diagonal, each `reach` standard errors long."""
    values, vectors = np.linalg.eigh(curvature)
    natural = reach * (vectors.T @ axes) / np.sqrt(np.maximum(np.abs(values), 1e-9))[:, None]
    return np.asarray(natural / np.maximum(2 * np.abs(natural).max(axis=1, keepdims=True) / _LONGEST_MOVE, 1))


def _step_up(surface: Surface, point: Floats, step: Floats, value: float) -> tuple[Floats, float]:
    """Take the step, or part of it, if that raises the objective above `value`. Also gives by how much."""
    step = step / max(np.abs(step).max() / _LONGEST_MOVE, 1)
    for fraction in (1, 0.3):
        trial = np.clip(point + fraction * step, surface.space.lower, surface.space.upper)
        if (improvement := surface.objective(trial) - value) > 0:
            return trial, improvement
    return point, improvement


def _refine(surface: Surface, point: Floats) -> tuple[Floats, Floats, bool]:
    """The maximum of the Monte Carlo likelihood, standard errors in free coordinates, and convergence."""
    lower, upper, scales = surface.space.lower, surface.space.upper, surface.space.rough_errors
    inside = (point > lower + 0.01) & (point < upper - 0.01)
    errors = np.full(len(point), np.nan)
    if not inside.any():
        return point, errors, True
    # Second differences are reach squared, and must stand well above the objective's roughness.
    reach = min(max(5 * math.sqrt(surface.roughness(point)), 0.5), 1.5)
    axes = np.diag(np.minimum(reach * scales, _LONGEST_MOVE / 2))[inside]
    for _ in range(_MAX_NEWTON_STEPS):
        surface.centre_on(point)
        value, gradient, curvature = _quadratic(surface.objective, point, axes)
        if not np.isfinite(curvature).all():
            break
        values, vectors = np.linalg.eigh(curvature)
        # Where the surface is flat or convex, this still points uphill.
        inverse = (vectors / np.maximum(np.abs(values), 1e-4)) @ vectors.T
        gain = 0.5 * gradient @ inverse @ gradient
        step = inverse @ gradient @ axes
        errors[inside] = np.sqrt(np.diag(axes.T @ inverse @ axes))[inside] if values[0] > 1e-4 else np.nan
        point, improvement = _step_up(surface, point, step, value)
        # The Hessian is good enough if it was taken nearby, over no more than a few standard errors.
        if (gain < 0.1 or improvement < 0.01) and values[-1] < 3 + 4 * reach**2:
            return point, errors, True
        axes = _natural_axes(axes, curvature, reach)
    return point, errors, False


def _refine_cheaply(
    surface: Surface, point: Floats, information: Floats | None
) -> tuple[Floats, Floats, bool]:
    """Like `_refine`, with the lower bound's Hessian. `information`, if known, is a first guess at it."""
    space, errors = surface.space, np.full(len(point), np.nan)
    inside = (point > space.lower + 0.01) & (point < space.upper - 0.01)
    if not inside.any():
        return point, errors, True
    axes = np.diag(np.minimum(_REACH * space.rough_errors, _LONGEST_MOVE / 2))[inside]
    if information is not None:
        axes = _natural_axes(axes, axes @ information @ axes.T, _REACH)
    gain = math.inf
    for _ in range(_MAX_NEWTON_STEPS):
        surface.centre_on(point)
        if gain > _SAME_HESSIAN_GAIN:
            curvature = _quadratic(surface.approximate, point, axes)[2]
            if not np.isfinite(curvature).all():
                break
            values, vectors = np.linalg.eigh(curvature)
            inverse = (vectors / np.maximum(np.abs(values), 1e-4)) @ vectors.T
            errors[inside] = np.sqrt(np.diag(axes.T @ inverse @ axes))[inside] if values[0] > 1e-4 else np.nan
        value = surface.objective(point, refit=False)
        ahead = np.array([surface.objective(point + _SHORT * axis, refit=False) for axis in axes])
        gradient = (ahead - value) / _SHORT + 0.5 * _SHORT * np.diag(curvature)
        gain, step = 0.5 * gradient @ inverse @ gradient, inverse @ gradient @ axes
        if not math.isfinite(gain):
            break
        point, improvement = _step_up(surface, point, step, value)
        if values[-1] > 3 + 4 * _REACH**2:  # the Hessian was taken over too many standard errors
            gain = math.inf
        elif gain < 0.1 or improvement < 0.01:
            return point, errors, True
        if gain > _SAME_HESSIAN_GAIN:
            axes = _natural_axes(axes, curvature, _REACH)
    return point, errors, False


def _climb_by_scoring(surface: Surface, start: Params | None, with_prior: bool) -> Score | None:
    """The highest peak of the assumed-density likelihood, unless the lower bound there belies it."""
    space = surface.space
    scoring, peaks = Scoring(space, with_prior=with_prior), []
    for params in [start] if start else [{}, *space.model.other_starts]:
        peak = scoring.climb(scoring.at(space.point(params)))
        if peak is not None and (ordered := space.in_order(peak.point)) is not peak.point:
            peak = scoring.climb(scoring.at(ordered))
        if peak is None:
            return None
        surface.centre_on(peak.point)
        if not scoring.agrees(surface.approximate(peak.point), peak):
            return None
        peaks.append(peak)
    return max(peaks, key=lambda peak: peak.value)


def climb(surface: Surface, start: Params | None) -> Floats:
    """The highest peak of the lower bound."""
    space = surface.space
    starts = [start] if start else [{}, *space.model.other_starts]
    _, point = min(
        (_climb_lower_bound(surface, space.point(one)) for one in starts), key=lambda peak: peak[0]
    )
    ordered = space.in_order(point)
    return point if ordered is point else _climb_lower_bound(surface, ordered)[1]


def maximise(
    model: Model,
    returns: Floats,
    *,
    design: Floats | None = None,
    fixed: Params | None = None,
    start: Params | None = None,
    key: int = 0,
    with_prior: bool = False,
    at_mode: bool = False,
    target_error: float = _TARGET_ERROR,
) -> Maximum:
    """Estimate the parameters that are not `fixed`.

    `with_prior` adds each parameter's weak prior, and `at_mode` samples from Laplace's density.
    """
    space = Space(model, returns, fixed or {}, design)
    surface = Surface(space, key, with_prior=with_prior)
    with np.errstate(all="ignore"):  # a search passes through absurd values, and is told so by the result
        is_costly = bool(space.free) and model.dimension > 1 and not at_mode
        peak = _climb_by_scoring(surface, start, with_prior) if is_costly else None
        if peak:
            point = peak.point
        elif space.free:
            point = climb(surface, start)
        else:
            point = np.empty(0)
        if at_mode:
            surface.sample_at_mode()
        errors, converged = np.empty(0), True
        if space.free:
            _, error = surface.loglik(point, math.inf)
            if not error < _NOISIEST and surface.can_filter():
                surface.use_filter()
            else:
                surface.widen(min(math.ceil((error / 0.08) ** 2), 8) if math.isfinite(error) else 1)
            converged = False
            if is_costly:
                point, errors, converged = _refine_cheaply(surface, point, peak.information if peak else None)
                if peak and np.isnan(errors).all():  # one flat direction need not cost the others theirs
                    errors = Scoring(space, with_prior=with_prior).standard_errors(peak, point)
            if not converged:
                point, errors, converged = _refine(surface, point)
            if surface.can_filter() and (not converged or np.isnan(errors).all()):
                surface.use_filter()
                point, errors, converged = _refine(surface, point)
        loglik, error = surface.loglik(point, target_error)
        if not error < max(_NOISIEST / 2, target_error) and surface.can_filter():
            surface.use_filter()
            loglik, error = surface.loglik(point, target_error)
    if not math.isfinite(loglik + error):
        raise CannotFit("the likelihood is not finite at the estimate")
    return Maximum(space.params(point), space.standard_errors(point, errors), loglik, error, converged)
