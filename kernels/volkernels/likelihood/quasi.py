"""Quasi-maximum likelihood on log squared returns, which are h plus noise.

A Kalman filter gives the Gaussian likelihood. Leverage enters through the returns' signs (Harvey and
Shephard, 1996). Long memory has no finite state, and gets Whittle's likelihood instead. Standard errors
are of the sandwich kind, since the noise is far from normal.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from volkernels.arrays import Floats
from volkernels.jit import kernel
from volkernels.likelihood.maximise import Maximum
from volkernels.likelihood.space import CannotFit, Space
from volkernels.likelihood.surface import Surface
from volkernels.models.base import LogSquares, Model, Params

# In units of the typical square. Fuller's own 0.02 would flatten the slope on h by a tenth.
_OFFSET = 5e-4
_LEVELS = (np.arange(2000) + 0.5) / 2000
Terms = Callable[[Floats], Floats]
"""From a point, the terms of the quasi-log-likelihood."""


def _fuller(values: Floats) -> Floats:
    """log(x^2), bent so that a zero is finite."""
    squares = values**2 + _OFFSET
    return np.log(squares) - _OFFSET / squares


@kernel
def _kalman(x: Floats, signs: Floats, noise: Floats, matrices: Floats, state: Floats, out: Floats) -> None:
    """Fill `out` with the Gaussian log density of each log square in x, given those before it.

    noise[0] is for negative returns and noise[1] for positive ones. Each holds the mean and variance of log
    eps^2, those of eps, and their covariance.
    """
    transition, loading = matrices[0], matrices[1, 0]
    step_noise, idle_noise = matrices[2], matrices[3]
    covariance, product = matrices[4], matrices[5]
    mean, gain, moved, size = state[0], state[1], state[2], state.shape[1]
    for t in range(len(x)):
        seen = not math.isnan(x[t])
        side = noise[1 if signs[t] > 0 else 0]
        error = x[t] - mean[0] - side[0] if seen else 0.0
        spread = covariance[0, 0] + side[1]
        out[t] = -0.5 * (math.log(2 * math.pi * spread) + error * error / spread) if seen else 0.0
        for a in range(size):
            moved[a], gain[a] = (loading[a] * side[2], loading[a] * side[4]) if seen else (0.0, 0.0)
            for b in range(size):
                moved[a] += transition[a, b] * mean[b]
                if seen:
                    gain[a] += transition[a, b] * covariance[b, 0]
                product[a, b] = 0.0
                for c in range(size):
                    product[a, b] += transition[a, c] * covariance[c, b]
        for a in range(size):
            mean[a] = moved[a] + gain[a] * error / spread
            for b in range(size):
                total = step_noise[a, b] + loading[a] * loading[b] * side[3] if seen else idle_noise[a, b]
                for c in range(size):
                    total += product[a, c] * transition[b, c]
                covariance[a, b] = total - gain[a] * gain[b] / spread


def _noise_moments(linear: LogSquares, params: Params) -> Floats:
    eps = linear.error_quantiles(params, _LEVELS)
    rows = []
    for side in (eps[eps < 0], eps[eps >= 0]):
        covariance = np.cov(logs := _fuller(side), side)
        rows.append([logs.mean(), covariance[0, 0], side.mean(), covariance[1, 1], covariance[0, 1]])
    return np.array(rows)


def _terms(space: Space, linear: LogSquares) -> Terms:
    shapes = linear.error_parameters
    moments = functools.cache(lambda *values: _noise_moments(linear, dict(zip(shapes, values, strict=True))))
    seen = space.series.seen > 0

    def terms(point: Floats) -> Floats:
        params, z = space.inner(point), space.problem(point).z
        noise, sigma = moments(*(params[name] for name in shapes)), params["sigma"]
        x = np.where(seen, _fuller(_residuals(space, params)) - 2 * math.log(sigma), np.nan)
        if linear.spectrum is not None:
            frequencies = 2 * np.pi * np.arange(1, (len(x) + 1) // 2) / len(x)
            periodogram = (
                np.abs(np.fft.rfft(np.nan_to_num(x - np.nanmean(x)))[1 : len(frequencies) + 1]) ** 2
                / seen.sum()
            )
            spectrum = seen.mean() * linear.spectrum(params, frequencies) + noise[:, 1].mean()
            # Whittle's likelihood does not see the level, so the mean is a term of its own.
            level = -0.5 * (np.nanmean(x) - noise[:, 0].mean()) ** 2 * len(x) / spectrum[0]
            return np.append(-np.log(2 * np.pi * spectrum) - periodogram / spectrum, level)
        transition, loading, *roots = linear.dynamics(params)
        matrices = np.array(
            [transition, np.tile(loading, (len(loading), 1)), *(root @ root.T for root in roots), transition]
        )
        out = np.empty(len(x))
        _kalman(x, z.astype(float), noise, matrices, np.zeros((3, len(loading))), out)
        return out

    return terms


def _residuals(space: Space, params: Params) -> Floats:
    """Returns less their mean and the regressors' effect on variance, in units of the typical return."""
    regressors, series = space.model.regressors, space.series
    if series.design is None:
        return series.values - params["mu"]
    shifts, scales = regressors.effects(regressors.coefficients(params), series.design)
    return (series.values - params["mu"] - shifts) / scales


def _least_squares(
    model: Model, returns: Floats, fixed: Params, design: Floats | None
) -> tuple[Params, Params]:
    """The parameters of the mean, about which log squares say little, and their standard errors."""
    columns = {"mu": np.ones(len(returns))}
    for index, parameter in enumerate(model.regressors.parameters):
        if design is not None and model.regressors.terms[index][0] == "mean" and design[:, index].std() > 0:
            columns[parameter.name] = design[:, index]
    seen, names = ~np.isnan(returns), [name for name in columns if name not in fixed]
    if not names:
        return {}, {}
    y = (returns - sum(fixed[name] * column for name, column in columns.items() if name in fixed))[seen]
    x = np.column_stack([columns[name][seen] for name in names])
    inverse = np.linalg.pinv(x)
    errors = np.sqrt(inverse**2 @ (y - x @ (inverse @ y)) ** 2)
    estimates = dict(zip(names, (inverse @ y).tolist(), strict=True))
    return estimates, dict(zip(names, errors.tolist(), strict=True))


def _sandwich(terms: Terms, point: Floats, space: Space) -> Floats:
    steps = np.diag(np.minimum(0.1 * space.rough_errors, 0.02))

    def scores(at: Floats) -> Floats:
        return np.array([(terms(at + step) - terms(at - step)) / (2 * step.sum()) for step in steps])

    inside = np.flatnonzero((point > space.lower + 0.01) & (point < space.upper - 0.01))
    hessian = np.array(
        [(scores(point - step) - scores(point + step)).sum(axis=1) / (2 * step.sum()) for step in steps]
    )
    inverse, errors = np.linalg.pinv(hessian[np.ix_(inside, inside)]), np.full(len(point), np.nan)
    spread = inverse @ scores(point)[inside]
    errors[inside] = np.sqrt(np.maximum((spread**2).sum(axis=1), np.diag(inverse)))
    return errors


def maximise_quasi(
    model: Model, returns: Floats, design: Floats | None, fixed: Params, start: Params, key: int
) -> Maximum:
    """Estimate the parameters that are not `fixed`, by quasi-maximum likelihood.

    The result's `loglik` is the true log-likelihood at the estimate, so that it compares with other methods'.
    """
    if (linear := model.log_squares) is None:
        raise ValueError(f"qml needs a model that is linear in log squared returns, and {model.name} is not")
    Space(model, returns, fixed, design)  # refuses what cannot be fitted
    means, stderr = _least_squares(model, returns, fixed, design)
    # Log squares cannot tell the skew, and Whittle's likelihood ignores the signs that tell the leverage.
    unidentified = ("skew", "rho") if linear.spectrum else ("skew",)
    unseen = {name: 0.0 for name in unidentified if name in model.names}
    space = Space(model, returns, unseen | fixed | means, design)
    terms, point, converged = _terms(space, linear), np.empty(0), True
    if space.free:
        scales = space.rough_errors
        bounds = optimize.Bounds(space.lower / scales, space.upper / scales)
        searches = (
            optimize.minimize(
                lambda x: -terms(x * scales).sum(),
                space.point(one) / scales,
                bounds=bounds,
                options={"eps": 1e-5, "ftol": 1e-11},
            )
            for one in ([start] if start else [{}, *model.other_starts])
        )
        found = min(searches, key=lambda search: search.fun)
        point = space.in_order(found.x * scales)
        converged = bool(np.abs(found.jac).max() < 0.1 or found.success)
        stderr |= space.standard_errors(point, _sandwich(terms, point, space))
    loglik, error = Surface(space, key).loglik(point, 0.05)
    if not math.isfinite(loglik + error):
        raise CannotFit("the likelihood is not finite at the estimate")
    return Maximum(space.params(point), stderr, loglik, error, converged, float(terms(point).sum()))
