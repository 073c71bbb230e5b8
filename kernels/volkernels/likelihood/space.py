"""The space in which parameters are sought.

Returns and regressors are brought to unit size, so that no estimate depends on their units. A point holds
the parameters that are not fixed, each in its unbounded coordinate.
"""

import math

import numpy as np

from volkernels.arrays import Floats
from volkernels.likelihood.problem import Problem, Series
from volkernels.models import measure
from volkernels.models.base import Model, Params

FEWEST_OBSERVATIONS = 20


class CannotFit(ValueError):
    """The data do not determine the parameters."""


def _typical_size(observed: Floats) -> float:
    """A scale that neither outliers nor a share of zeros can move far. Refuses returns that have none."""
    if len(observed) < FEWEST_OBSERVATIONS:
        raise CannotFit(f"a fit needs at least {FEWEST_OBSERVATIONS} returns, and there are {len(observed)}")
    middle = np.median(observed)
    share = float(np.isclose(observed, middle, rtol=1e-9, atol=1e-30).mean())
    if share > 0.5:
        raise CannotFit(f"{share:.0%} of the returns equal {middle:g}, so the likelihood has no maximum")
    deviations = np.abs(observed - middle)
    return float(np.median(deviations[deviations > 0]) / 0.6745)


def _checked_offset(returns: Floats, log_measures: Floats, fixed: Params) -> float:
    known = np.count_nonzero(~np.isnan(returns + log_measures))
    if known < FEWEST_OBSERVATIONS and any(one.name not in fixed for one in measure.PARAMETERS):
        raise CannotFit(f"a fit needs at least {FEWEST_OBSERVATIONS} usable measures, and there are {known}")
    return measure.rough_offset(returns, log_measures)


class Space:
    """One estimation problem: a rescaled series, and the map between points and the user's parameters.

    `free` lists the parameters that a point holds, and `lower` and `upper` bound its coordinates.
    """

    def __init__(self, model: Model, returns: Floats, fixed: Params, design: Floats | None = None) -> None:
        """`design` has a row for each return."""
        observed = returns[~np.isnan(returns)]
        scale = _typical_size(observed) if len(fixed) < len(model.parameters) else 1.0
        self.factors = model.rescale(dict.fromkeys(model.names, 1.0), scale)
        """What turns each parameter here into the user's."""
        self._starts = {"mu": float(np.median(observed)) if len(observed) else 0.0}
        if design is not None:
            log_measures, design = (
                design[:, len(model.regressors.terms) :],
                design[:, : len(model.regressors.terms)],
            )
            if model.has_measure:
                self._starts[measure.OFFSET.name] = _checked_offset(returns, log_measures[:, 0], fixed)
            spreads = design.std(axis=0)
            spreads[spreads <= 1e-9 * np.abs(design).max(axis=0, initial=0)] = 0
            names = [parameter.name for parameter in model.regressors.parameters]
            # A column that never varies, such as Saturday for a stock, has no effect to estimate.
            fixed = {name: 0.0 for name, spread in zip(names, spreads, strict=True) if not spread} | fixed
            divisors = [
                scale if name == "lag" else spread or 1.0
                for name, spread in zip(names, spreads.tolist(), strict=True)
            ]
            design = np.hstack([design / divisors, log_measures - 2 * math.log(scale)])
            self.factors |= {
                name: self.factors[name] / divisor
                for name, divisor in zip(names, divisors, strict=True)
                if name != "lag"
            }
        self.model, self.series, self.fixed = model, Series(returns / scale, design), fixed
        self.log_jacobian = -len(observed) * math.log(scale)
        self._fixed = {name: value / self.factors[name] for name, value in fixed.items()}
        self.free = [parameter for parameter in model.parameters if parameter.name not in fixed]
        self.lower, self.upper = (np.array([p.to_free(p.search[side]) for p in self.free]) for side in (0, 1))
        self._keep_factors_in_order()
        self.rough_errors = np.array([p.spread for p in self.free]) / math.sqrt(max(len(observed), 1))
        """Rough standard errors."""
        self._prior_mean = np.array([p.to_free(p.typical) for p in self.free])
        self.prior_precision = np.array([p.prior_sd**-2 for p in self.free])

    def _keep_factors_in_order(self) -> None:
        for index, parameter in enumerate(self.free):
            if parameter.name == "phi" and "phi2" in self.fixed:
                self.lower[index] = min(parameter.to_free(self.fixed["phi2"]) + 1e-3, self.upper[index])
            if parameter.name == "phi2" and "phi" in self.fixed:
                self.upper[index] = max(parameter.to_free(self.fixed["phi"]) - 1e-3, self.lower[index])

    def point(self, params: Params) -> Floats:
        """The point for these parameters, held within the bounds. Those left out take typical values."""
        given = {name: value / self.factors[name] for name, value in (self._starts | params).items()}
        values = [min(max(given.get(p.name, p.typical), p.search[0]), p.search[1]) for p in self.free]
        return np.clip(
            [p.to_free(value) for p, value in zip(self.free, values, strict=True)], self.lower, self.upper
        )

    def in_order(self, point: Floats) -> Floats:
        """Swap the two factors if the second is the more persistent. Otherwise gives the same object."""
        found = self.params(point)
        if found.get("phi2", -1) <= found["phi"]:
            return point
        for name in ("phi", "sigma_v", "rho", "impact"):
            if name in found:
                found[name], found[f"{name}2"] = found[f"{name}2"], found[name]
        return self.point(found)

    def inner(self, point: Floats) -> Params:
        """The parameters for the rescaled series."""
        return {p.name: p.from_free(x) for p, x in zip(self.free, point.tolist(), strict=True)} | self._fixed

    def params(self, point: Floats) -> Params:
        """All the parameters at this point, fixed ones included, in the units of the user's returns."""
        inner = self.inner(point)
        return {name: self.fixed.get(name, inner[name] * self.factors[name]) for name in self.model.names}

    def slopes(self, point: Floats) -> Floats:
        """The derivative of each free parameter with respect to its own coordinate."""
        above, below = self.params(point + 1e-5), self.params(point - 1e-5)
        return np.array([(above[p.name] - below[p.name]) / 2e-5 for p in self.free])

    def standard_errors(self, point: Floats, errors: Floats) -> Params:
        """Turn standard errors of the coordinates into those of the parameters, by the delta method."""
        return dict(zip((p.name for p in self.free), (self.slopes(point) * errors).tolist(), strict=True))

    def problem(self, point: Floats) -> Problem:
        """The rescaled series under the parameters at this point."""
        return Problem(self.model, self.inner(point), self.series)

    def log_prior(self, point: Floats) -> tuple[float, Floats]:
        """The log density of the weak priors that steady the daemon's refits, and its gradient."""
        gradient = -self.prior_precision * (point - self._prior_mean)
        return 0.5 * float(gradient @ (point - self._prior_mean)), gradient
