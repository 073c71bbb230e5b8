"""How a return arises from the log variance h and one error eps, which leverage feeds back into h."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from volkernels.arrays import HALF, ONE, ZERO, Floats, f32
from volkernels.jit import compiled_methods, inline
from volkernels.models.base import Params
from volkernels.models.errors import CompiledErrors, Errors, NormalErrors
from volkernels.models.parameters import IN_MEAN, IN_MEAN_LOG, Parameter
from volkernels.simd.functions import lambert_w, log
from volkernels.simd.instructions import exp, maximum, minimum


class CompiledObservation(Protocol):
    """The methods of `Equations` that concern z_t given h_t, and the error behind a return."""

    def load_from(self, row: Floats, start: int) -> Self:
        """The same equations with the values of `Observation.constants`, which begin at `row[start]`."""

    def error(self, z: float, h: float) -> float:
        """The eps that gives the return z at this h."""

    def log_density(self, z: float, h: float) -> float: ...
    def tail(self, z: float, h: float) -> float: ...
    def volatility(self, z: float, h: float) -> float: ...
    def mean(self, h: float) -> float: ...
    def second_moment(self, h: float) -> float: ...
    def jump_probability(self, z: float, h: float) -> float: ...


class Observation(Protocol):
    """The half of an observation equation that Python calls. Its members are like those of `Errors`."""

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    @property
    def compiled(self) -> CompiledObservation: ...

    def constants(self, params: Params) -> list[float]: ...

    def draw(self, params: Params, h: Floats, rng: np.random.Generator) -> Floats:
        """One z for each log variance in `h`."""


@inline
def bounded(eps: float) -> float:
    """Clip an error to the range in which its square is finite in float32."""
    return minimum(maximum(eps, f32(-1e15)), f32(1e15))


@compiled_methods
class ScaledReturn(NamedTuple):
    """The compiled half of `Scaled`."""

    errors: CompiledErrors

    def load_from(self, row: Floats, start: int) -> "ScaledReturn":
        return ScaledReturn(self.errors.load_from(row, start))

    def error(self, z: float, h: float) -> float:
        return bounded(z * exp(-HALF * h))

    def log_density(self, z: float, h: float) -> float:
        return self.errors.log_pdf(self.error(z, h)) - HALF * h

    def tail(self, z: float, h: float) -> float:
        return self.errors.beyond(self.error(z, h), z)

    def volatility(self, z: float, h: float) -> float:
        return exp(HALF * h)

    def mean(self, h: float) -> float:
        return ZERO

    def second_moment(self, h: float) -> float:
        return exp(h)

    def jump_probability(self, z: float, h: float) -> float:
        return ZERO


@dataclass(frozen=True)
class Scaled:
    """The usual observation equation, z = exp(h / 2) eps, with any law of errors."""

    errors: Errors

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.errors.parameters

    @property
    def compiled(self) -> ScaledReturn:
        return ScaledReturn(self.errors.compiled)

    def constants(self, params: Params) -> list[float]:
        return self.errors.constants(params)

    def draw(self, params: Params, h: Floats, rng: np.random.Generator) -> Floats:
        return np.exp(h / 2) * self.errors.draw(params, len(h), rng)


@compiled_methods
class InMeanReturn(NamedTuple):
    """The compiled half of `InMean`: the mean of z is per_variance exp(h) + per_log_variance h."""

    per_variance: float
    per_log_variance: float
    errors: CompiledErrors

    def load_from(self, row: Floats, start: int) -> "InMeanReturn":
        return InMeanReturn(f32(row[start]), f32(row[start + 1]), self.errors.load_from(row, start + 2))

    def mean(self, h: float) -> float:
        return self.per_variance * exp(minimum(h, f32(20))) + self.per_log_variance * h

    def error(self, z: float, h: float) -> float:
        return bounded((z - self.mean(h)) * exp(-HALF * h))

    def log_density(self, z: float, h: float) -> float:
        return self.errors.log_pdf(self.error(z, h)) - HALF * h

    def tail(self, z: float, h: float) -> float:
        return self.errors.beyond(self.error(z, h), z)

    def volatility(self, z: float, h: float) -> float:
        return exp(HALF * h)

    def second_moment(self, h: float) -> float:
        return exp(h) + self.mean(h) * self.mean(h)

    def jump_probability(self, z: float, h: float) -> float:
        return ZERO


@dataclass(frozen=True)
class InMean:
    """Adds in_mean sigma^2 exp(h) to the return or, if `linear`, in_mean h."""

    errors: Errors
    linear: bool

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.errors.parameters, IN_MEAN_LOG if self.linear else IN_MEAN)

    @property
    def compiled(self) -> InMeanReturn:
        return InMeanReturn(ZERO, ZERO, self.errors.compiled)

    def constants(self, params: Params) -> list[float]:
        slope, sigma = params["in_mean"], params["sigma"]
        per_variance = 0.0 if self.linear else slope * sigma
        per_log_variance = slope / sigma if self.linear else 0.0
        return [per_variance, per_log_variance, *self.errors.constants(params)]

    def draw(self, params: Params, h: Floats, rng: np.random.Generator) -> Floats:
        per_variance, per_log_variance, *_ = self.constants(params)
        return per_variance * np.exp(h) + per_log_variance * h + Scaled(self.errors).draw(params, h, rng)


_FOLD = f32(-0.36)  # just above -1 / e


@compiled_methods
class SameDayReturn(NamedTuple):
    """The compiled half of `SameDay`. The two moments are those of z at h = 0."""

    half_push: float = ZERO
    first_moment: float = ZERO
    square_moment: float = ZERO
    normal: NormalErrors = NormalErrors()

    def load_from(self, row: Floats, start: int) -> "SameDayReturn":
        return SameDayReturn(f32(row[start]), f32(row[start + 1]), f32(row[start + 2]), self.normal)

    def lift(self, z: float, h: float) -> float:
        """push eps / 2, from z exp(-h / 2) = eps exp(push eps / 2)."""
        return lambert_w(maximum(self.half_push * bounded(z * exp(-HALF * h)), _FOLD))

    def error(self, z: float, h: float) -> float:
        return bounded(z * exp(-HALF * h - self.lift(z, h)))

    def log_density(self, z: float, h: float) -> float:
        lift = self.lift(z, h)
        return self.normal.log_pdf(self.error(z, h)) - HALF * h - lift - log(ONE + lift)

    def tail(self, z: float, h: float) -> float:
        return self.normal.beyond(self.error(z, h), z)

    def volatility(self, z: float, h: float) -> float:
        return exp(HALF * h + self.lift(z, h))

    def mean(self, h: float) -> float:
        return self.first_moment * exp(HALF * h)

    def second_moment(self, h: float) -> float:
        return self.square_moment * exp(h)

    def jump_probability(self, z: float, h: float) -> float:
        return ZERO


@dataclass(frozen=True)
class SameDay:
    """The timing of Jacquier, Polson and Rossi: z = exp((h + push eps) / 2) eps, with normal eps.

    Here h is the part of the day's log variance that does not depend on the day's error, and push sums
    sigma_v rho over the factors with this timing. The map from eps to z folds back where
    |push eps| = 2, about 17 standard deviations out on equity indices; that branch is left out.
    """

    factors: tuple[str, ...]
    """Their parameters' suffixes."""
    parameters = ()
    compiled = SameDayReturn()

    def _push(self, params: Params) -> float:
        return sum(params[f"sigma_v{factor}"] * params[f"rho{factor}"] for factor in self.factors)

    def constants(self, params: Params) -> list[float]:
        push = self._push(params)
        return [push / 2, push / 2 * math.exp(push**2 / 8), (1 + push**2) * math.exp(push**2 / 2)]

    def draw(self, params: Params, h: Floats, rng: np.random.Generator) -> Floats:
        eps = rng.standard_normal(len(h))
        return np.exp((h + self._push(params) * eps) / 2) * eps
