"""Scores and tests of forecasts."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from volkernels.arrays import Floats
from volkernels.diagnostics.residuals import Test, chi_square, standard_normal


def qlike(returns: Floats, variances: Floats) -> Floats:
    """The loss log v + y^2 / v. Lower is better, and only differences mean something."""
    return np.log(variances) + returns**2 / variances


def _deviance(hits: float, total: float, rate: float) -> float:
    return -2 * float(special.xlogy(hits, rate) + special.xlogy(total - hits, 1 - rate))


def kupiec(breaches: NDArray[np.bool_], level: float) -> Test:
    """Kupiec's test of whether breaches of a value at risk come at the rate `level`."""
    hits, total = int(breaches.sum()), len(breaches)
    return chi_square("kupiec", _deviance(hits, total, level) - _deviance(hits, total, hits / total), 1)


def christoffersen(breaches: NDArray[np.bool_], level: float) -> Test:
    """Christoffersen's test of whether breaches come at the rate `level`, after a breach or not."""
    after_a_breach, after_none = breaches[1:][breaches[:-1]], breaches[1:][~breaches[:-1]]
    groups = [group for group in (after_a_breach, after_none) if len(group)]
    gain = sum(_deviance(g.sum(), len(g), level) - _deviance(g.sum(), len(g), g.mean()) for g in groups)
    return chi_square("christoffersen", gain, 2)


def shortfall(pit: Floats, level: float) -> Test:
    """Du and Escanciano's (2017) test of the mean depth of breaches.

    Its statistic is positive if the expected shortfall is too small.
    """
    depths = np.maximum(level - pit, 0) / level
    return standard_normal(
        "shortfall",
        math.sqrt(len(pit)) * (depths.mean() - level / 2) / math.sqrt(level * (1 / 3 - level / 4)),
    )


def diebold_mariano(differences: Floats) -> Test:
    """Whether two forecasts' scores differ on average, with Newey and West's variance."""
    size, centred = len(differences), differences - differences.mean()
    lags = int(size ** (1 / 3))
    variance = centred @ centred + sum(
        2 * (1 - k / (lags + 1)) * centred[k:] @ centred[:-k] for k in range(1, lags + 1)
    )
    return standard_normal("diebold_mariano", differences.sum() / math.sqrt(max(variance, 1e-300)))


def moving_variance(returns: Floats, decay: float = 0.94) -> Floats:
    """RiskMetrics' exponential average of squares, after each return."""
    variances, total, weight = np.empty(len(returns)), 0.0, 1e-300
    for t, y in enumerate(returns.tolist()):
        if not math.isnan(y):
            total, weight = decay * total + y * y, decay * weight + 1
        variances[t] = total / weight
    return variances
