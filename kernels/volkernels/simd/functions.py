"""Branch-free float32 versions of the functions that models need."""

import math

import numpy as np

from volkernels.arrays import HALF, ONE, f32
from volkernels.jit import inline
from volkernels.simd.instructions import exp, minimum, split_exponent

_LOG_2 = f32(math.log(2))
_QUARTER = f32(0.25)
# Products of two numbers above exp(-40) are never denormal, which is slow on many processors.
NEGLIGIBLE_LOG = f32(-40.0)


def _mills_polynomial() -> tuple[float, ...]:
    """P(Z > x) exp(x^2 / 2) / u as a polynomial in u = 1 / (1 + x / 4), for x in [0, 12]."""

    def ratio(u: float) -> float:
        x = 4 * (1 / u - 1)
        return math.erfc(x / math.sqrt(2)) / 2 * math.exp(x * x / 2) / u

    series = np.polynomial.Chebyshev.interpolate(np.vectorize(ratio), 7, domain=[0.25, 1])
    return tuple(f32(c) for c in series.convert(kind=np.polynomial.Polynomial).coef)


_MILLS = _mills_polynomial()
_FARTHEST = f32(math.sqrt(-2 * NEGLIGIBLE_LOG))


@inline
def log(x: float) -> float:
    """log(x) for a positive x, from the series of 2 atanh((m - 1) / (m + 1))."""
    mantissa, exponent = split_exponent(x)
    s = (mantissa - ONE) / (mantissa + ONE)
    q = s * s
    return exponent * _LOG_2 + s * (f32(2) + q * (f32(2 / 3) + q * (f32(2 / 5) + q * f32(2 / 7))))


@inline
def log1p(x: float) -> float:
    """log(1 + x) for x >= 0, without losing a small x to rounding."""
    small = minimum(x, f32(0.01))
    series = small * (ONE - small * (HALF - small * f32(1 / 3)))
    direct = log(ONE + x)
    return series if x < f32(0.01) else direct


@inline
def normal_tail(x: float) -> float:
    """P(Z > x) for x >= 0, to a relative error of 1e-5. Saturates near 1e-19."""
    x = minimum(x, _FARTHEST)
    u = ONE / (ONE + _QUARTER * x)
    c = _MILLS
    ratio = c[0] + u * (c[1] + u * (c[2] + u * (c[3] + u * (c[4] + u * (c[5] + u * (c[6] + u * c[7]))))))
    return u * ratio * exp(-HALF * x * x)


@inline
def lambert_w(x: float) -> float:
    """The w >= -1 with w exp(w) = x, for x above -1 / e. Halley's steps from Winitzki's guess."""
    guess = log(ONE + x)
    w = guess * (ONE - log(ONE + guess) / (f32(2) + guess)) if x > f32(0.01) else x / (ONE + x)
    for _ in range(3):
        miss = w - x * exp(-w)
        w -= miss / (ONE + w - HALF * (w + f32(2)) * miss / (ONE + w))
    return w
