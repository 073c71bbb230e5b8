"""Standard normal errors."""

import math
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from volkernels.arrays import HALF, Floats, f32
from volkernels.jit import compiled_methods
from volkernels.models.base import Params
from volkernels.models.parameters import Parameter
from volkernels.simd.functions import normal_tail

_LOG_PEAK = -0.5 * math.log(2 * math.pi)


@compiled_methods
class NormalErrors(NamedTuple):
    log_peak: float = f32(_LOG_PEAK)

    def load_from(self, row: Floats, start: int) -> "NormalErrors":
        return self

    def log_pdf(self, eps: float) -> float:
        return self.log_peak - HALF * eps * eps

    def beyond(self, eps: float) -> float:
        return normal_tail(abs(eps))

    def draw_variance(self, rng: np.random.Generator) -> float:
        return 1.0


class Normal:
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    compiled: ClassVar = NormalErrors()

    def __init__(self, params: Params | None = None) -> None:
        self.constants: list[float] = []

    def pdf(self, x: Floats) -> Floats:
        return np.exp(_LOG_PEAK - 0.5 * x * x)

    def cdf(self, x: Floats) -> Floats:
        return np.asarray(special.ndtr(x))

    def partial_mean(self, x: Floats) -> Floats:
        return -self.pdf(x)
