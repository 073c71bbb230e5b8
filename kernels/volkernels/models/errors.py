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
    def load_from(self, row: Floats, start: int) -> Self: ...

    def log_pdf(self, eps: float) -> float: ...

    def beyond(self, eps: float, side: float) -> float:
        """P(E <= eps) if `side` is negative, else P(E > eps)."""


class Errors(Protocol):
    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    @property
    def compiled(self) -> CompiledErrors: ...

    def __hash__(self) -> int: ...

    def constants(self, params: Params) -> list[float]: ...

    def draw(self, params: Params, size: int, rng: np.random.Generator) -> Floats: ...

    def quantiles(self, params: Params, levels: Floats) -> Floats: ...


@compiled_methods
class NormalErrors(NamedTuple):
    log_peak: float = LOG_NORMAL_PEAK

    def load_from(self, row: Floats, start: int) -> "NormalErrors":
        return self

    def log_pdf(self, eps: float) -> float:
        return self.log_peak - HALF * eps * eps

    def beyond(self, eps: float, side: float) -> float:
        far = normal_tail(abs(eps))
        return far if (eps < ZERO) == (side < ZERO) else ONE - far


class Normal:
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
    """f(eps) = f(0) (1 + eps^2 / (nu - 2))^(-(nu + 1) / 2)"""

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
    mode: float = ZERO
    left_slope: float = ZERO
    right_slope: float = ZERO
    left_mass: float = ZERO  # twice the probability below the mode
    log_stretch: float = ZERO
    student: StudentErrors = StudentErrors()

    def load_from(self, row: Floats, start: int) -> "SkewedErrors":
        mode, left, right, mass = (
            f32(row[start]),
            f32(row[start + 1]),
            f32(row[start + 2]),
            f32(row[start + 3]),
        )
        return SkewedErrors(
            mode, left, right, mass, f32(row[start + 4]), self.student.load_from(row, start + 5)
        )

    def symmetric(self, eps: float) -> float:
        return (eps - self.mode) * (self.left_slope if eps < self.mode else self.right_slope)

    def log_pdf(self, eps: float) -> float:
        return self.log_stretch + self.student.log_pdf(self.symmetric(eps))

    def beyond(self, eps: float, side: float) -> float:
        u = self.symmetric(eps)
        far = self.student.beyond(u, u) * (self.left_mass if u < ZERO else f32(2) - self.left_mass)
        return far if (u < ZERO) == (side < ZERO) else ONE - far


class SkewedStudent:
    """Hansen's (1994): a t whose halves are stretched by 1 - skew and 1 + skew, then standardised."""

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
        stretch = np.where(rng.random(size) < (1 - skew) / 2, skew - 1, 1 + skew)
        return np.asarray((stretch * np.abs(Student().draw(params, size, rng)) - mean) / sd)

    def quantiles(self, params: Params, levels: Floats) -> Floats:
        (mean, sd), skew = self._mean_and_sd(params), params["skew"]
        left = levels < (1 - skew) / 2
        far = Student().quantiles(params, np.where(left, levels / (1 - skew), (1 - levels) / (1 + skew)))
        return np.asarray((np.where(left, 1 - skew, -1 - skew) * far - mean) / sd)
