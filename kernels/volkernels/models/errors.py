"""Laws of the error eps, which has mean 0 and variance 1. Each has a compiled half and a NumPy half."""

import math
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import special

from volkernels.arrays import HALF, ONE, ZERO, Floats, f32
from volkernels.jit import compiled_methods
from volkernels.models.base import Params
from volkernels.models.parameters import NU, SKEW, Parameter
from volkernels.simd.functions import log1p, normal_tail
from volkernels.simd.instructions import minimum

LOG_NORMAL_PEAK = f32(-0.5 * math.log(2 * math.pi))


class CompiledErrors(Protocol):
    """The half of a law that kernels call: a NamedTuple of float32 constants, with `@compiled_methods`."""

    def load_from(self, row: Floats, start: int) -> Self:
        """The same law with the values of `Errors.constants`, which begin at `row[start]`."""

    def log_pdf(self, eps: float) -> float:
        """The log density, with its normalising constant. It must be finite for any |eps| up to 1e15."""

    def beyond(self, eps: float, side: float) -> float:
        """P(E <= eps) if `side` is negative, else P(E > eps)."""


class Errors(Protocol):
    """The half of a law that Python calls."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The law's own parameters, which are added to the model's."""

    @property
    def compiled(self) -> CompiledErrors:
        """An instance of the compiled half. Only its type matters: `load_from` supplies the constants."""

    def __hash__(self) -> int: ...

    def constants(self, params: Params) -> list[float]:
        """What the compiled half needs, worked out once for a set of parameters."""

    def draw(self, params: Params, size: int, rng: np.random.Generator) -> Floats:
        """`size` independent errors."""

    def quantiles(self, params: Params, levels: Floats) -> Floats:
        """The inverse of the distribution function, at each of these probabilities."""


@compiled_methods
class NormalErrors(NamedTuple):
    """The compiled half of `Normal`."""

    log_peak: float = LOG_NORMAL_PEAK

    def load_from(self, row: Floats, start: int) -> "NormalErrors":
        return self

    def log_pdf(self, eps: float) -> float:
        return self.log_peak - HALF * eps * eps

    def beyond(self, eps: float, side: float) -> float:
        far = normal_tail(abs(eps))
        return far if (eps < ZERO) == (side < ZERO) else ONE - far


class Normal:
    """The standard normal law."""

    parameters = ()
    compiled = NormalErrors()

    def constants(self, params: Params) -> list[float]:
        return []

    def draw(self, params: Params, size: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal(size)

    def quantiles(self, params: Params, levels: Floats) -> Floats:
        return np.asarray(special.ndtri(levels))


@compiled_methods
class StudentErrors(NamedTuple):
    """The compiled half of `Student`. `inverse_width` is 1 / (nu - 2), and `log_peak` is log f(0)."""

    nu: float = ZERO
    inverse_width: float = ZERO
    log_peak: float = ZERO

    def load_from(self, row: Floats, start: int) -> "StudentErrors":
        return StudentErrors(f32(row[start]), f32(row[start + 1]), f32(row[start + 2]))

    def log_pdf(self, eps: float) -> float:
        return self.log_peak - HALF * (self.nu + ONE) * log1p(eps * eps * self.inverse_width)

    def beyond(self, eps: float, side: float) -> float:
        """Hill's expansion (1970) of the normal deviate that has the same tail."""
        a = self.nu - HALF
        b = f32(48) * a * a
        q = minimum(a * log1p(eps * eps * self.inverse_width), f32(100))
        higher = (((f32(0.4) * q + f32(3.3)) * q + f32(24)) * q + f32(85.5)) / (
            f32(0.8) * q * q + f32(100) + b
        )
        far = normal_tail(math.sqrt(q) * (ONE + (q + f32(3) - higher) / b))
        return far if (eps < ZERO) == (side < ZERO) else ONE - far


class Student:
    """Student's t, scaled to variance 1: f(eps) = f(0) (1 + eps^2 / (nu - 2))^(-(nu + 1) / 2)."""

    parameters = (NU,)
    compiled = StudentErrors()

    def constants(self, params: Params) -> list[float]:
        nu = params["nu"]
        return [
            nu,
            1 / (nu - 2),
            math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(math.pi * (nu - 2)),
        ]

    def draw(self, params: Params, size: int, rng: np.random.Generator) -> Floats:
        return rng.standard_t(params["nu"], size) * math.sqrt(1 - 2 / params["nu"])

    def quantiles(self, params: Params, levels: Floats) -> Floats:
        return np.asarray(special.stdtrit(params["nu"], levels) * math.sqrt(1 - 2 / params["nu"]))


@compiled_methods
class SkewedErrors(NamedTuple):
    """The compiled half of `SkewedStudent`. The slopes map each side of the mode onto a symmetric t."""

    mode: float = ZERO
    left_slope: float = ZERO
    right_slope: float = ZERO
    left_mass: float = ZERO  # twice the probability below the mode
    log_jacobian: float = ZERO
    student: StudentErrors = StudentErrors()

    def load_from(self, row: Floats, start: int) -> "SkewedErrors":
        mode = f32(row[start])
        left_slope, right_slope = f32(row[start + 1]), f32(row[start + 2])
        left_mass, log_jacobian = f32(row[start + 3]), f32(row[start + 4])
        student = self.student.load_from(row, start + 5)
        return SkewedErrors(mode, left_slope, right_slope, left_mass, log_jacobian, student)

    def symmetric(self, eps: float) -> float:
        """The value of the symmetric t that corresponds to eps."""
        return (eps - self.mode) * (self.left_slope if eps < self.mode else self.right_slope)

    def log_pdf(self, eps: float) -> float:
        return self.log_jacobian + self.student.log_pdf(self.symmetric(eps))

    def beyond(self, eps: float, side: float) -> float:
        u = self.symmetric(eps)
        far = self.student.beyond(u, u) * (self.left_mass if u < ZERO else f32(2) - self.left_mass)
        return far if (u < ZERO) == (side < ZERO) else ONE - far


class SkewedStudent:
    """Hansen's (1994) skewed t: its halves are scaled by 1 - skew and 1 + skew, then it is standardised."""

    parameters = (NU, SKEW)
    compiled = SkewedErrors()

    def _mean_and_sd(self, params: Params) -> tuple[float, float]:
        nu, _, log_peak = Student().constants(params)
        mean = 4 * params["skew"] * math.exp(log_peak) * (nu - 2) / (nu - 1)
        return mean, math.sqrt(1 + 3 * params["skew"] ** 2 - mean**2)

    def constants(self, params: Params) -> list[float]:
        (mean, sd), skew = self._mean_and_sd(params), params["skew"]
        return [
            -mean / sd,
            sd / (1 - skew),
            sd / (1 + skew),
            1 - skew,
            math.log(sd),
            *Student().constants(params),
        ]

    def draw(self, params: Params, size: int, rng: np.random.Generator) -> Floats:
        (mean, sd), skew = self._mean_and_sd(params), params["skew"]
        side_scales = np.where(rng.random(size) < (1 - skew) / 2, skew - 1, 1 + skew)
        return np.asarray((side_scales * np.abs(Student().draw(params, size, rng)) - mean) / sd)

    def quantiles(self, params: Params, levels: Floats) -> Floats:
        (mean, sd), skew = self._mean_and_sd(params), params["skew"]
        left = levels < (1 - skew) / 2
        far = Student().quantiles(params, np.where(left, levels / (1 - skew), (1 - levels) / (1 + skew)))
        return np.asarray((np.where(left, 1 - skew, -1 - skew) * far - mean) / sd)
