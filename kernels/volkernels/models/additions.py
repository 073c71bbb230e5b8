"""Returns with a second, normal source of variation that does not depend on h: noise, or jumps."""

import math
from typing import NamedTuple

import numpy as np

from volkernels.arrays import HALF, ONE, ZERO, Floats, f32
from volkernels.jit import compiled_methods
from volkernels.models.base import Params
from volkernels.models.errors import NormalErrors
from volkernels.models.observations import bounded
from volkernels.models.parameters import JUMP_MEAN, JUMP_PROB, JUMP_SD, NOISE
from volkernels.simd.functions import NEGLIGIBLE_LOG, log, log1p
from volkernels.simd.instructions import exp, maximum


@compiled_methods
class NoisyReturn(NamedTuple):
    """The compiled half of `Noisy`: z is normal with mean `shift` and variance exp(h) + `noise_variance`."""

    shift: float = ZERO
    noise_variance: float = ZERO
    normal: NormalErrors = NormalErrors()

    def load_from(self, row: Floats, start: int) -> "NoisyReturn":
        return NoisyReturn(f32(row[start]), f32(row[start + 1]), self.normal)

    def error(self, z: float, h: float) -> float:
        return bounded((z - self.shift) / math.sqrt(exp(h) + self.noise_variance))

    def log_density(self, z: float, h: float) -> float:
        return self.normal.log_pdf(self.error(z, h)) - HALF * log(exp(h) + self.noise_variance)

    def tail(self, z: float, h: float) -> float:
        return self.normal.beyond(self.error(z, h), z)

    def volatility(self, z: float, h: float) -> float:
        return exp(HALF * h)

    def mean(self, h: float) -> float:
        return self.shift

    def second_moment(self, h: float) -> float:
        return exp(h) + self.noise_variance + self.shift * self.shift

    def jump_probability(self, z: float, h: float) -> float:
        return ZERO


class Noisy:
    """y = mu + sigma exp(h / 2) eps + noise zeta, with eps and zeta standard normal."""

    parameters = (NOISE,)
    compiled = NoisyReturn()

    def constants(self, params: Params) -> list[float]:
        return [0.0, (params["noise"] / params["sigma"]) ** 2]

    def draw(self, params: Params, h: Floats, rng: np.random.Generator) -> Floats:
        return np.sqrt(np.exp(h) + self.constants(params)[1]) * rng.standard_normal(len(h))


@compiled_methods
class JumpingReturn(NamedTuple):
    """The compiled half of `Jumping`: a mixture of two normal laws, one without a jump and one with."""

    probability: float = ZERO
    log_odds: float = ZERO
    log_calm: float = ZERO
    calm: NoisyReturn = NoisyReturn()
    jumping: NoisyReturn = NoisyReturn()

    def load_from(self, row: Floats, start: int) -> "JumpingReturn":
        chances = f32(row[start]), f32(row[start + 1]), f32(row[start + 2])
        return JumpingReturn(*chances, self.calm, self.jumping.load_from(row, start + 3))

    def error(self, z: float, h: float) -> float:
        return ZERO  # no leverage

    def log_density(self, z: float, h: float) -> float:
        calm, jumping = self.calm.log_density(z, h), self.jumping.log_density(z, h) + self.log_odds
        return (
            self.log_calm + maximum(calm, jumping) + log1p(exp(maximum(-abs(calm - jumping), NEGLIGIBLE_LOG)))
        )

    def jump_probability(self, z: float, h: float) -> float:
        against = self.calm.log_density(z, h) - self.jumping.log_density(z, h) - self.log_odds
        return ONE / (ONE + exp(-maximum(-against, NEGLIGIBLE_LOG)))

    def tail(self, z: float, h: float) -> float:
        return (ONE - self.probability) * self.calm.tail(z, h) + self.probability * self.jumping.tail(z, h)

    def volatility(self, z: float, h: float) -> float:
        return exp(HALF * h)

    def mean(self, h: float) -> float:
        return self.probability * self.jumping.shift

    def second_moment(self, h: float) -> float:
        return (ONE - self.probability) * exp(h) + self.probability * self.jumping.second_moment(h)


class Jumping:
    """With probability jump_prob, adds a normal jump with mean jump_mean and standard deviation jump_sd."""

    parameters = (JUMP_PROB, JUMP_MEAN, JUMP_SD)
    compiled = JumpingReturn()

    def constants(self, params: Params) -> list[float]:
        p, sigma = params["jump_prob"], params["sigma"]
        return [
            p,
            math.log(p / (1 - p)),
            math.log1p(-p),
            params["jump_mean"] / sigma,
            (params["jump_sd"] / sigma) ** 2,
        ]

    def draw(self, params: Params, h: Floats, rng: np.random.Generator) -> Floats:
        probability, _, _, shift, variance = self.constants(params)
        jumps = rng.random(len(h)) < probability
        means = np.where(jumps, shift, 0.0)
        variances = np.exp(h) + np.where(jumps, variance, 0.0)
        return np.asarray(means + np.sqrt(variances) * rng.standard_normal(len(h)))
