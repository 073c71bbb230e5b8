"""Model parameters: their ranges, and the unbounded coordinates in which they are estimated."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model, with what a search needs to know about it.

    Searches run in a free coordinate, which `to_free` and `from_free` map to the whole real line and back:
    atanh for a correlation, log for a scale.
    """

    name: str
    valid: tuple[float, float]
    """The open interval of values that are accepted."""
    search: tuple[float, float]
    """The closed interval in which an estimate is sought, for returns of unit scale."""
    typical: float
    """Where a search starts, and what a new asset uses, for returns of unit scale."""
    to_free: Callable[[float], float]
    from_free: Callable[[float], float]
    spread: float
    """A rough standard error, in the free coordinate, times the root of the sample size."""
    prior_sd: float
    """Standard deviation, in the free coordinate, of the weak prior centred on `typical`."""
    units: int = 0
    """The power of the returns' scale with which the value scales."""

    def check(self, value: float) -> float:
        """Give the value as a float. Raises ValueError, with the parameter's name, if it is not valid."""
        low, high = self.valid
        try:
            number = float(value)
        except (TypeError, ValueError):
            raise ValueError(f"{self.name} must be a number, not {value!r}") from None
        if not low < number < high:
            raise ValueError(f"{self.name} must lie strictly between {low:g} and {high:g}, not {number:g}")
        return number


def _above_two(nu: float) -> float:
    return math.log(nu - 2)


def _two_plus_exp(free: float) -> float:
    return 2 + math.exp(free)


def _log_odds(probability: float) -> float:
    return math.log(probability / (1 - probability))


def _probability(free: float) -> float:
    return 1 / (1 + math.exp(-free))


def _log_odds_of_double(half_probability: float) -> float:
    return _log_odds(2 * half_probability)


def _half_probability(free: float) -> float:
    return _probability(free) / 2


MU = Parameter("mu", (-1e30, 1e30), (-10, 10), 0.0, float, float, 0.8, 0.05, units=1)
SIGMA = Parameter("sigma", (1e-30, 1e30), (1e-3, 1e3), 1.0, math.log, math.exp, 4, 2.0, units=1)
PHI = Parameter("phi", (-1, 1), (-0.99, 0.99995), 0.98, math.atanh, math.tanh, 7, 0.6)
SIGMA_V = Parameter("sigma_v", (1e-9, 5), (1e-3, 3), 0.15, math.log, math.exp, 6, 0.4)
RHO = Parameter("rho", (-1, 1), (-0.99, 0.99), 0.0, math.atanh, math.tanh, 5, 0.6)
NU = Parameter("nu", (2, 1e6), (2.1, 300), 8.0, _above_two, _two_plus_exp, 14, 0.7)
SKEW = Parameter("skew", (-1, 1), (-0.9, 0.9), 0.0, math.atanh, math.tanh, 1.4, 0.1)
PHI2 = Parameter("phi2", (-1, 1), (-0.95, 0.995), 0.85, math.atanh, math.tanh, 14, 0.8)
D = Parameter("d", (0, 0.5), (0.01, 0.495), 0.4, _log_odds_of_double, _half_probability, 25, 1.0)
IMPACT = Parameter("impact", (0, 0.5), (0.002, 0.48), 0.15, _log_odds_of_double, _half_probability, 16, 0.25)
FEEDBACK = Parameter("feedback", (-1, 10), (0, 5), 0.9, float, float, 16, 0.15)
NOISE = replace(SIGMA, name="noise", search=(0.01, 10), typical=0.4, spread=8, prior_sd=0.7)
IN_MEAN = replace(MU, name="in_mean", spread=1.2, units=-1)
IN_MEAN_LOG = replace(MU, name="in_mean", spread=1.2)
JUMP_PROB = Parameter("jump_prob", (0, 1), (1e-4, 0.5), 0.01, _log_odds, _probability, 30, 1.0)
JUMP_MEAN = replace(MU, name="jump_mean", search=(-30, 30), spread=40, prior_sd=2.0)
JUMP_SD = replace(SIGMA, name="jump_sd", search=(0.2, 100), typical=3.0, spread=16, prior_sd=0.5)
COEFFICIENT = replace(MU, name="", spread=1, prior_sd=0.5, units=0)
"""Of a regressor with unit spread."""
