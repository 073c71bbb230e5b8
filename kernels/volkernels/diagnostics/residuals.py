"""Tests of generalised residuals, which are independent standard normals under a correct model."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from volkernels.arrays import Floats

LAGS = 20
FEWEST_RESIDUALS = 3 * LAGS
_BDS_POINTS = 6000


class Test(NamedTuple):
    """The outcome of a statistical test. A small p-value speaks against the model."""

    name: str
    statistic: float
    p_value: float


def chi_square(name: str, statistic: float, degrees: int) -> Test:
    """The test whose statistic is chi-square, with this many degrees of freedom, under a correct model."""
    return Test(name, float(statistic), float(special.chdtrc(degrees, max(statistic, 0))))


def standard_normal(name: str, score: float) -> Test:
    """The two-sided test whose statistic is standard normal under a correct model."""
    return Test(name, float(score), float(2 * special.ndtr(-abs(score))))


def generalised(pit: Floats) -> Floats:
    """The normal quantile of each return's predictive probability. NaN stays NaN."""
    return np.asarray(special.ndtri(np.clip(pit, 1e-15, 1 - 1e-15)))


def autocorrelations(x: Floats, lags: int) -> Floats:
    """The autocorrelations at lags 1 to `lags`, along the first axis."""
    x = x - x.mean(axis=0)
    return np.asarray(
        np.array([(x[k:] * x[:-k]).sum() for k in range(1, lags + 1)]) / max((x * x).sum(), 1e-300)
    )


def kurtosis(x: Floats) -> float:
    """The fourth standardised moment, which is 3 for a normal law."""
    squares = (x - x.mean()) ** 2
    return float((squares**2).mean() / max(squares.mean() ** 2, 1e-300))


def jarque_bera(x: Floats) -> Test:
    """Test whether the skewness and the kurtosis are those of a normal law."""
    skewness = ((x - x.mean()) ** 3).mean() / max(x.std() ** 3, 1e-300)
    return chi_square("jarque_bera", len(x) / 6 * (skewness**2 + (kurtosis(x) - 3) ** 2 / 4), 2)


def kolmogorov_smirnov(x: Floats) -> Test:
    """Test the largest gap between the empirical distribution function and the standard normal one."""
    gaps = special.ndtr(np.sort(x)) - np.arange(len(x)) / len(x)
    distance, root = max(gaps.max(), 1 / len(x) - gaps.min()), math.sqrt(len(x))
    return Test(
        "kolmogorov_smirnov",
        float(distance),
        float(special.kolmogorov((root + 0.12 + 0.11 / root) * distance)),
    )


def box_pierce(x: Floats, name: str) -> Test:
    """Test whether the first LAGS autocorrelations are all 0."""
    return chi_square(name, len(x) * (autocorrelations(x, LAGS) ** 2).sum(), LAGS)


def ljung_box(x: Floats, name: str) -> Test:
    """Like `box_pierce`, with weights that suit short series better."""
    size = len(x)
    return chi_square(
        name,
        size * (size + 2) * (autocorrelations(x, LAGS) ** 2 / (size - np.arange(1, LAGS + 1))).sum(),
        LAGS,
    )


def arch(x: Floats) -> Test:
    """Engle's test of how much of a square the LAGS squares before it explain."""
    windows = np.lib.stride_tricks.sliding_window_view(x**2, LAGS + 1)
    covariance = np.cov(windows.T)
    explained = covariance[-1, :-1] @ np.linalg.lstsq(covariance[:-1, :-1], covariance[-1, :-1])[0]
    return chi_square("arch", len(windows) * explained / max(covariance[-1, -1], 1e-300), LAGS)


def bds(x: Floats) -> Test:
    """Brock, Dechert and Scheinkman's test of independence, for pairs within 1.5 standard deviations.

    It takes the latest points only, since its memory grows with the square of their number.
    """
    x = x[-_BDS_POINTS:]
    size, reach = len(x), 1.5 * x.std(ddof=1)
    near = (x[:, None] < x + reach) & (x[:, None] > x - reach)
    counts = near.sum(axis=1) - 1.0
    single = counts.sum() / (size * (size - 1))
    triple = (counts * (counts - 1)).sum() / (size * (size - 1) * (size - 2))
    later, both = (
        (np.count_nonzero(m) - size + 1) / ((size - 1) * (size - 2))
        for m in (near[1:, 1:], near[1:, 1:] & near[:-1, :-1])
    )
    return standard_normal(
        "bds", math.sqrt(size - 1) * (both - later**2) / max(2 * abs(triple - single**2), 1e-12)
    )


def all_tests(residuals: Floats) -> list[Test]:
    """Run every test on the residuals that are not missing. Gives none if they are too few, or constant."""
    x = residuals[~np.isnan(residuals)]
    if len(x) < FEWEST_RESIDUALS or not x.std() > 1e-9:
        return []
    dependence = (
        box_pierce(x**2, "box_pierce_squares"),
        ljung_box(x, "ljung_box"),
        ljung_box(x**2, "ljung_box_squares"),
    )
    return [jarque_bera(x), kolmogorov_smirnov(x), *dependence, arch(x), bds(x)]
