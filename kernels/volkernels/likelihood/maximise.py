"""Maximum likelihood, in two stages.

L-BFGS-B first climbs the importance density's lower bound, which is cheap, has a gradient, and
peaks close to the likelihood. Newton steps on the Monte Carlo likelihood then remove the
difference, and their Hessian gives the standard errors. Differences are taken over about one
standard error, which keeps them far above float32's rounding.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from volkernels.arrays import Floats
from volkernels.likelihood.surface import Surface
from volkernels.models.base import Model, Params

FEWEST_OBSERVATIONS = 20
_TARGET_ERROR = 0.05
_MAX_NEWTON_STEPS = 8
# In the free coordinates: no difference is taken, and no step made, over more than this.
_LONGEST_MOVE = 0.5


class CannotFit(ValueError):
    """The data do not determine the parameters."""


@dataclass(frozen=True)
class Maximum:
    params: Params
    stderr: Params
    """Of the estimated parameters. NaN where the estimate lies on a boundary or the likelihood is flat."""
    loglik: float
    loglik_error: float
    converged: bool


def _typical_size(returns: Floats) -> float:
    """A scale that neither outliers nor a share of zeros can move far."""
    observed = returns[~np.isnan(returns)]
    deviations = np.abs(observed - np.median(observed))
    return float(np.median(deviations[deviations > 0]) / 0.6745) if deviations.any() else 0.0


def _check_informative(returns: Floats) -> None:
    observed = returns[~np.isnan(returns)]
    if len(observed) < FEWEST_OBSERVATIONS:
        raise CannotFit(f"a fit needs at least {FEWEST_OBSERVATIONS} returns, and there are {len(observed)}")
    middle = np.median(observed)
    share = float(np.isclose(observed, middle, rtol=1e-9, atol=0).mean())
    if share > 0.5:
        raise CannotFit(f"{share:.0%} of the returns equal {middle:g}, so the likelihood has no maximum")


def _climb_lower_bound(surface: Surface, start: Floats, units: Floats) -> Floats:
    def descend(scaled: Floats) -> tuple[float, Floats]:
        value, gradient = surface.lower_bound(scaled * units)
        if not np.isfinite([value, *gradient]).all():
            return 1e30, np.zeros_like(gradient)
        return -value, -gradient * units

    bounds = optimize.Bounds(surface.lower / units, surface.upper / units)
    options = {"gtol": 0.05, "ftol": 0, "maxiter": 80, "maxls": 8}
    found = optimize.minimize(
        descend, start / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.asarray(found.x * units)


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


def _natural_axes(axes: Floats, curvature: Floats) -> Floats:
    """Axes along which this curvature is diagonal, each half a standard error long."""
    values, vectors = np.linalg.eigh(curvature)
    natural = 0.5 * (vectors.T @ axes) / np.sqrt(np.maximum(np.abs(values), 1e-9))[:, None]
    return np.asarray(natural / np.maximum(2 * np.abs(natural).max(axis=1, keepdims=True) / _LONGEST_MOVE, 1))


def _refine(surface: Surface, point: Floats, units: Floats) -> tuple[Floats, Floats, bool]:
    """The maximum of the Monte Carlo likelihood, standard errors in free coordinates, and convergence."""
    inside = (point > surface.lower + 0.01) & (point < surface.upper - 0.01)
    errors = np.full(len(point), np.nan)
    if not inside.any():
        return point, errors, True
    axes = np.diag(np.minimum(0.5 * units, _LONGEST_MOVE / 2))[inside]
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
        step /= max(np.abs(step).max() / _LONGEST_MOVE, 1)
        errors[inside] = np.sqrt(np.diag(axes.T @ inverse @ axes))[inside] if values[0] > 1e-4 else np.nan
        for fraction in (1, 0.3):
            trial = np.clip(point + fraction * step, surface.lower, surface.upper)
            if (improvement := surface.objective(trial) - value) > 0:
                point = trial
                break
        # The Hessian is good enough if it was taken nearby, over no more than a few standard errors.
        if (gain < 0.1 or improvement < 0.01) and values[-1] < 4:
            return point, errors, True
        axes = _natural_axes(axes, curvature)
    return point, errors, False


def maximise(
    model: Model,
    returns: Floats,
    *,
    fixed: Params | None = None,
    start: Params | None = None,
    key: int = 0,
    with_prior: bool = False,
) -> Maximum:
    """Estimate the parameters that are not `fixed`. `with_prior` adds each parameter's weak prior."""
    fixed = fixed or {}
    if len(fixed) == len(model.parameters):
        loglik, error = Surface(model, returns, fixed, key, with_prior=False).loglik(
            np.empty(0), _TARGET_ERROR
        )
        return Maximum(dict(fixed), {}, loglik, error, converged=True)

    _check_informative(returns)
    scale = _typical_size(returns)
    surface = Surface(model, returns / scale, model.rescale(fixed, 1 / scale), key, with_prior=with_prior)
    units = np.array([p.spread for p in surface.free]) / math.sqrt(surface.series.observations)
    cold = model.typical() | {"mu": float(np.nanmedian(returns)) / scale}
    point = _climb_lower_bound(surface, surface.point(cold | model.rescale(start or {}, 1 / scale)), units)
    _, error = surface.loglik(point, math.inf)
    surface.widen(min(math.ceil((error / 0.08) ** 2), 8) if math.isfinite(error) else 1)
    point, errors, converged = _refine(surface, point, units)
    loglik, error = surface.loglik(point, _TARGET_ERROR)
    if not math.isfinite(loglik + error):
        raise CannotFit("the likelihood is not finite near its maximum")

    above, below = surface.params(point + 1e-6), surface.params(point - 1e-6)
    stderr = {
        p.name: (above[p.name] - below[p.name]) / 2e-6 * e
        for p, e in zip(surface.free, errors.tolist(), strict=True)
    }
    params = model.rescale(surface.params(point), scale) | fixed
    loglik -= surface.series.observations * math.log(scale)
    return Maximum(params, model.rescale(stderr, scale), loglik, error, converged)
