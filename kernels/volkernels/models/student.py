"""Student t errors with nu degrees of freedom, scaled to unit variance.

f(eps) = f(0) (1 + eps^2 / (nu - 2))^(-(nu + 1) / 2)
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from volkernels.arrays import HALF, ONE, ZERO, Floats, f32
from volkernels.jit import compiled_methods
from volkernels.models.base import Params
from volkernels.models.parameters import NU, Parameter
from volkernels.simd.functions import log1p, normal_tail
from volkernels.simd.instructions import minimum


@compiled_methods
class StudentErrors(NamedTuple):
    nu: float = ZERO
    inverse_width: float = ZERO
    log_peak: float = ZERO

    def load_from(self, row: Floats, start: int) -> "StudentErrors":
        return StudentErrors(f32(row[start]), f32(row[start + 1]), f32(row[start + 2]))

    def log_pdf(self, eps: float) -> float:
        return self.log_peak - HALF * (self.nu + ONE) * log1p(eps * eps * self.inverse_width)

    def beyond(self, eps: float) -> float:
        """Hill's expansion (1970) of the normal deviate that has the same tail."""
        a = self.nu - HALF
        b = f32(48) * a * a
        q = minimum(a * log1p(eps * eps * self.inverse_width), f32(100))
        higher = (((f32(0.4) * q + f32(3.3)) * q + f32(24)) * q + f32(85.5)) / (
            f32(0.8) * q * q + f32(100) + b
        )
        return normal_tail(math.sqrt(q) * (ONE + (q + f32(3) - higher) / b))

    def draw_variance(self, rng: np.random.Generator) -> float:
        """The t is a normal whose variance is drawn like this."""
        return (self.nu - 2.0) / (2.0 * rng.standard_gamma(0.5 * self.nu))


class Student:
    parameters: ClassVar[tuple[Parameter, ...]] = (NU,)
    compiled: ClassVar = StudentErrors()

    def __init__(self, params: Params) -> None:
        self._nu = nu = params["nu"]
        self._log_peak = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(math.pi * (nu - 2))
        self.constants = [nu, 1 / (nu - 2), self._log_peak]

    def pdf(self, x: Floats) -> Floats:
        return np.exp(self._log_peak - (self._nu + 1) / 2 * np.log1p(x * x / (self._nu - 2)))

    def cdf(self, x: Floats) -> Floats:
        return np.asarray(special.stdtr(self._nu, x * math.sqrt(self._nu / (self._nu - 2))))

    def partial_mean(self, x: Floats) -> Floats:
        return -self.pdf(x) * (self._nu - 2 + x * x) / (self._nu - 1)
