"""Heston's model, by an Euler step in the root of the variance (Durham, 2006, equation 9).

With s_t the volatility in units of sigma, and kappa = 1 - phi,

    s_{t+1} = s_t + (kappa (1 - s_t^2) - sigma_v^2 / 4) / (2 s_t)
              + (sigma_v / 2) (rho eps_t + sqrt(1 - rho^2) eta_t)

Heston's long-run variance is sigma^2, and his volatility of variance is sigma sigma_v. The state is
h = 2 (s - 1), which is close to the log variance. The step can cross 0, so s is bent to stay above it.
"""

import math
from typing import NamedTuple

import numpy as np

from volkernels.arrays import HALF, ONE, ZERO, Floats, f32
from volkernels.jit import compiled_methods
from volkernels.models.base import Dynamics, Model, Params
from volkernels.models.logarithmic import LARGEST_LEVERAGE_STEP
from volkernels.models.observations import CompiledObservation, Observation
from volkernels.models.parameters import MU, PHI, RHO, SIGMA, SIGMA_V
from volkernels.models.regressors import Regressors
from volkernels.simd.functions import log
from volkernels.simd.instructions import maximum, minimum

_FLOOR = f32(0.03)


@compiled_methods
class Affine(NamedTuple):
    """The compiled `Equations`. `leverage` is sigma_v rho, and `own_sd` is sigma_v sqrt(1 - rho^2)."""

    observation: CompiledObservation
    kappa: float = ZERO
    leverage: float = ZERO
    own_sd: float = ZERO
    sigma_v: float = ZERO
    stationary_sd: float = ZERO

    def load(self, row: Floats) -> "Affine":
        observation = self.observation.load_from(row, 7)
        return Affine(observation, f32(row[2]), f32(row[3]), f32(row[4]), f32(row[5]), f32(row[6]))

    def root(self, h: float) -> float:
        """The volatility s = 1 + h / 2, bent smoothly so that it stays above a small floor."""
        s = ONE + HALF * h
        return _FLOOR + HALF * (s - _FLOOR + math.sqrt((s - _FLOOR) * (s - _FLOOR) + _FLOOR * _FLOOR))

    def log_variance(self, h: float) -> float:
        """log s^2, which is what an observation takes for h."""
        return f32(2) * log(self.root(h))

    def initial_sd(self) -> float:
        return self.stationary_sd

    def log_density(self, z: float, h: float) -> float:
        return self.observation.log_density(z, self.log_variance(h))

    def tail(self, z: float, h: float) -> float:
        return self.observation.tail(z, self.log_variance(h))

    def volatility(self, z: float, h: float) -> float:
        return self.root(h)

    def mean(self, h: float) -> float:
        return self.observation.mean(self.log_variance(h))

    def second_moment(self, h: float) -> float:
        return self.observation.second_moment(self.log_variance(h))

    def jump_probability(self, z: float, h: float) -> float:
        return self.observation.jump_probability(z, self.log_variance(h))

    def idle_mean(self, h: float) -> float:
        s = self.root(h)
        return f32(2) * (s - ONE) + (self.kappa * (ONE - s * s) - f32(0.25) * self.sigma_v * self.sigma_v) / s

    def step_mean(self, z: float, h: float) -> float:
        push = self.leverage * self.observation.error(z, self.log_variance(h))
        return self.idle_mean(h) + minimum(maximum(push, -LARGEST_LEVERAGE_STEP), LARGEST_LEVERAGE_STEP)

    def hidden_step(self, z: float, h: float) -> float:
        return ZERO

    def transient(self, second: float) -> float:
        return ZERO

    def step_sd(self) -> float:
        return self.own_sd

    def idle_sd(self) -> float:
        return self.sigma_v


def affine(name: str, observation: Observation, regressors: Regressors) -> Model:
    """Heston's process for the variance, joined with this way for returns to arise."""

    def prepare(params: Params) -> tuple[Floats, Dynamics]:
        phi, sigma_v, rho = params["phi"], params["sigma_v"], params["rho"]
        sds = [sigma_v * math.sqrt(1 - rho**2), sigma_v, min(sigma_v / math.sqrt(1 - phi**2), 1.0)]
        row = np.array(
            [params["mu"], params["sigma"], 1 - phi, sigma_v * rho, *sds, *observation.constants(params)]
        )
        return row, Dynamics(np.zeros((1, 1)), np.ones(1), *np.reshape(sds, (3, 1, 1)))

    def draw(params: Params, h: Floats, rng: np.random.Generator) -> Floats:
        above = 1 + h / 2 - _FLOOR
        return observation.draw(params, 2 * np.log(_FLOOR + (above + np.hypot(above, _FLOOR)) / 2), rng)

    parameters = (MU, SIGMA, PHI, SIGMA_V, RHO, *observation.parameters, *regressors.parameters)
    return Model(name, parameters, Affine(observation.compiled), 1, prepare, draw, regressors)
