"""Prior laws of single parameters."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from volkernels.arrays import Floats
from volkernels.likelihood.space import Space

LogDensity = Callable[[float], float]
_WIDENING = 2.5
"""The default priors are those that steady the daemon's refits, made this much wider."""
_FORMS = {
    "normal": ("mean, sd", lambda x, m, s: -0.5 * ((x - m) / s) ** 2),
    "lognormal": (
        "mean of log, sd of log",
        lambda x, m, s: -0.5 * ((math.log(x) - m) / s) ** 2 - math.log(x),
    ),
    "uniform": ("low, high", lambda x, low, high: 0.0 if low <= x <= high else -math.inf),
    "beta": ("a, b", lambda x, a, b: (a - 1) * math.log(x) + (b - 1) * math.log1p(-x)),
    "gamma": ("shape, rate", lambda x, shape, rate: (shape - 1) * math.log(x) - rate * x),
    "invgamma": ("shape, scale", lambda x, shape, scale: -(shape + 1) * math.log(x) - scale / x),
    "invgamma2": ("shape, scale of the square", lambda x, a, b: -(2 * a + 1) * math.log(x) - b / x**2),
}


def log_density(prior: Any) -> LogDensity:
    """From a text such as `beta(20, 1.5)`, or anything with `logpdf`, such as a SciPy distribution."""
    if hasattr(prior, "logpdf"):
        return lambda x: float(prior.logpdf(x))
    try:
        name, first, second = re.findall(r"^(\w+)\(([^,]+),([^,]+)\)$", str(prior).replace(" ", ""))[0]
        form, a, b = _FORMS[name][1], float(first), float(second)
    except (IndexError, KeyError, ValueError):
        known = ", ".join(f"{name}({arguments})" for name, (arguments, _) in _FORMS.items())
        raise ValueError(f"cannot read the prior {prior!r}; write one of {known}") from None
    least = {"normal": b, "lognormal": b, "uniform": b - a}.get(name, min(a, b))
    if not (least > 0 and math.isfinite(a + b)):
        raise ValueError(f"the prior {prior!r} is not a distribution")

    def evaluate(x: float) -> float:
        try:
            return float(form(x, a, b))  # type: ignore[no-untyped-call]
        except ValueError:  # outside its support
            return -math.inf

    return evaluate


class Prior:
    """The joint density in a space's coordinates.

    It is 0 outside the range in which parameters are sought.
    """

    def __init__(self, space: Space, given: Mapping[str, Any]) -> None:
        space.model.check_names(given)
        self._space = space
        self._given = {
            index: log_density(given[p.name]) for index, p in enumerate(space.free) if p.name in given
        }
        self._mean = np.array([p.to_free(p.typical) for p in space.free])
        self._precision = np.array(
            [(p.name not in given) / (_WIDENING * p.prior_sd) ** 2 for p in space.free]
        )

    def __call__(self, point: Floats) -> float:
        space = self._space
        if (point < space.lower).any() or (point > space.upper).any():
            return -math.inf
        params, total = space.params(point), -0.5 * float(self._precision @ (point - self._mean) ** 2)
        if params.get("phi2", -1) >= params["phi"]:
            return -math.inf
        slopes = space.slopes(point) if self._given else point
        return total + sum(
            f(params[space.free[i].name]) + math.log(slopes[i]) for i, f in self._given.items()
        )

    def a_supported_point(self, point: Floats) -> Floats:
        """The nearest along each axis where the given priors are not 0."""
        point, space = point.copy(), self._space
        for index, density in self._given.items():
            parameter = space.free[index]
            grid = np.append(np.linspace(space.lower[index], space.upper[index], 20_001), point[index])
            grid = grid[
                [density(parameter.from_free(x) * space.factors[parameter.name]) > -math.inf for x in grid]
            ]
            if not len(grid):
                raise ValueError(f"the prior of {parameter.name} has no mass where that parameter can lie")
            margin = 0.02 * min(np.ptp(grid), 1)
            point[index] = np.clip(point[index], grid.min() + margin, grid.max() - margin)
        return point
