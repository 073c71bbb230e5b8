"""Stochastic volatility with one autoregressive factor, any law of errors, and optional leverage.

z_t     = exp(h_t / 2) eps_t
h_{t+1} = phi h_t + sigma_v (rho eps_t + sqrt(1 - rho^2) eta_t)
"""

import math
from typing import NamedTuple, Protocol, Self

import numpy as np

from volkernels.arrays import HALF, Floats, f32
from volkernels.jit import compiled_methods, inline
from volkernels.models.base import ErrorLaw, Model, Params
from volkernels.models.parameters import MU, PHI, RHO, SIGMA, SIGMA_V, Parameter
from volkernels.simd.instructions import exp, maximum, minimum

# One return can multiply volatility by at most exp(6) through leverage. Unbounded, the variance
# of the next return does not exist under t errors.
LARGEST_LEVERAGE_STEP = f32(12.0)


class CompiledErrors(Protocol):
    """The law of eps, which has mean 0 and variance 1, as a NamedTuple with compiled methods."""

    def load_from(self, row: Floats, start: int) -> Self: ...

    def log_pdf(self, eps: float) -> float: ...

    def beyond(self, eps: float) -> float:
        """The probability of an error farther out than `eps`, on its side of 0."""

    def draw_variance(self, rng: np.random.Generator) -> float:
        """Draw the variance given which eps is normal."""


class Errors(ErrorLaw, Protocol):
    constants: list[float]


class ErrorFamily(Protocol):
    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    @property
    def compiled(self) -> CompiledErrors: ...

    def __call__(self, params: Params) -> Errors: ...


@compiled_methods
class OneFactor(NamedTuple):
    phi: float
    sigma_v: float
    leverage: float  # sigma_v rho
    own_sd: float  # sigma_v sqrt(1 - rho^2)
    stationary_sd: float
    errors: CompiledErrors

    def load(self, row: Floats) -> "OneFactor":
        errors = self.errors.load_from(row, 7)
        return OneFactor(f32(row[2]), f32(row[3]), f32(row[4]), f32(row[5]), f32(row[6]), errors)

    def initial_sd(self) -> float:
        return self.stationary_sd

    def log_density(self, z: float, h: float) -> float:
        return self.errors.log_pdf(_error(z, h)) - HALF * h

    def tail(self, z: float, h: float) -> float:
        return self.errors.beyond(_error(z, h))

    def volatility(self, h: float) -> float:
        return exp(HALF * h)

    def step_mean(self, z: float, h: float) -> float:
        push = self.leverage * _error(z, h)
        return self.phi * h + minimum(maximum(push, -LARGEST_LEVERAGE_STEP), LARGEST_LEVERAGE_STEP)

    def step_sd(self) -> float:
        return self.own_sd

    def idle_mean(self, h: float) -> float:
        return self.phi * h

    def idle_sd(self) -> float:
        return self.sigma_v

    def draw(self, h: float, rng: np.random.Generator, bound: float) -> tuple[float, float, float]:
        # Given its variance, eps is jointly normal with the shock that moves h.
        variance = self.errors.draw_variance(rng)
        shock_variance = self.leverage**2 * variance + self.own_sd**2
        shock = math.sqrt(shock_variance) * rng.standard_normal()
        limit = bound * self.sigma_v
        scale = math.exp(0.5 * h)
        return (
            self.phi * h + min(max(shock, -limit), limit),
            scale * shock * self.leverage * variance / shock_variance,
            scale * scale * variance * self.own_sd**2 / shock_variance,
        )


@inline
def _error(z: float, h: float) -> float:
    """eps_t, held where its square is finite in float32."""
    return minimum(maximum(z * exp(-HALF * h), f32(-1e15)), f32(1e15))


def one_factor(name: str, family: ErrorFamily, *, leverage: bool) -> Model:
    def constants(params: Params) -> Floats:
        phi, sigma_v, rho = params["phi"], params["sigma_v"], params.get("rho", 0.0)
        steps = [sigma_v * rho, sigma_v * math.sqrt(1 - rho**2), sigma_v / math.sqrt(1 - phi**2)]
        return np.array([params["mu"], params["sigma"], phi, sigma_v, *steps, *family(params).constants])

    parameters = (MU, SIGMA, PHI, SIGMA_V, *([RHO] if leverage else []), *family.parameters)
    zero = f32(0)
    return Model(
        name, parameters, OneFactor(zero, zero, zero, zero, zero, family.compiled), constants, family
    )
