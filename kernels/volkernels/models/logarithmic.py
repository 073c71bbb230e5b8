"""Models in which h is a linear Gaussian process: any such process, with any observation.

With one factor,  h_{t+1} = phi h_t + sigma_v (rho eps_t + sqrt(1 - rho^2) eta_t).
"""

import math
from typing import NamedTuple

import numpy as np

from volkernels.arrays import ZERO, Floats, f32
from volkernels.jit import compiled_methods
from volkernels.models.base import Dynamics, LogSquares, Model, Params
from volkernels.models.observations import CompiledObservation, Observation, Scaled
from volkernels.models.parameters import MU, SIGMA
from volkernels.models.processes import LongMemory, Process
from volkernels.models.regressors import Regressors
from volkernels.simd.instructions import maximum, minimum

# One return can multiply volatility by at most exp(6) through leverage. Unbounded, the variance
# of the next return does not exist under t errors.
LARGEST_LEVERAGE_STEP = f32(12.0)


@compiled_methods
class Logarithmic(NamedTuple):
    """The compiled `Equations`: those of the observation, and the step of h.

    With one factor, `leverage` is sigma_v rho, `own_sd` is sigma_v sqrt(1 - rho^2), and `whole_sd` is
    sigma_v. With more, `phi` is 0, since the persistence is in the transition matrix.
    """

    observation: CompiledObservation
    phi: float = ZERO
    leverage: float = ZERO
    own_sd: float = ZERO
    whole_sd: float = ZERO
    stationary_sd: float = ZERO

    def load(self, row: Floats) -> "Logarithmic":
        observation = self.observation.load_from(row, 7)
        return Logarithmic(observation, f32(row[2]), f32(row[3]), f32(row[4]), f32(row[5]), f32(row[6]))

    def initial_sd(self) -> float:
        return self.stationary_sd

    def log_density(self, z: float, h: float) -> float:
        return self.observation.log_density(z, h)

    def tail(self, z: float, h: float) -> float:
        return self.observation.tail(z, h)

    def volatility(self, z: float, h: float) -> float:
        return self.observation.volatility(z, h)

    def mean(self, h: float) -> float:
        return self.observation.mean(h)

    def second_moment(self, h: float) -> float:
        return self.observation.second_moment(h)

    def jump_probability(self, z: float, h: float) -> float:
        return self.observation.jump_probability(z, h)

    def step_mean(self, z: float, h: float) -> float:
        push = self.leverage * self.observation.error(z, h)
        return self.phi * h + minimum(maximum(push, -LARGEST_LEVERAGE_STEP), LARGEST_LEVERAGE_STEP)

    def hidden_step(self, z: float, h: float) -> float:
        return ZERO

    def transient(self, second: float) -> float:
        return ZERO

    def step_sd(self) -> float:
        return self.own_sd

    def idle_mean(self, h: float) -> float:
        return self.phi * h

    def idle_sd(self) -> float:
        return self.whole_sd


def logarithmic(name: str, process: Process, observation: Observation, regressors: Regressors) -> Model:
    """Join a process for h and a way for returns to arise into a model."""

    def prepare(params: Params) -> tuple[Floats, Dynamics]:
        transition, loading, *noises = process.dynamics(params)
        if len(loading) == 1:  # the equations hold the whole step
            phi, leverage = transition[0, 0], loading[0]
            transition, loading = np.zeros((1, 1)), np.ones(1)
        else:
            phi, leverage = 0.0, np.abs(loading).max()
            loading = loading / (leverage or 1.0)
        sds = [math.hypot(*noise[0]) for noise in noises]
        row = np.array([params["mu"], params["sigma"], phi, leverage, *sds, *observation.constants(params)])
        return row, Dynamics(transition, loading, *noises)

    parameters = (MU, SIGMA, *process.parameters, *observation.parameters, *regressors.parameters)
    dimension = len(process.dynamics({p.name: p.typical for p in parameters}).loading)
    linear = None
    if isinstance(observation, Scaled):
        spectrum = process.spectrum if isinstance(process, LongMemory) else None
        shapes = tuple(parameter.name for parameter in observation.errors.parameters)
        linear = LogSquares(process.dynamics, observation.errors.quantiles, shapes, spectrum)
    fast_second = {"phi": 0.985, "sigma_v": 0.12, "phi2": 0.1, "sigma_v2": 0.4}
    starts = (fast_second,) if any(p.name == "phi2" for p in parameters) else ()
    return Model(
        name,
        parameters,
        Logarithmic(observation.compiled),
        dimension,
        prepare,
        observation.draw,
        regressors,
        linear,
        starts,
    )
