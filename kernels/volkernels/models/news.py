"""Models in which the size of a return moves volatility, as well as its sign (Engle and Ng's news impact).

Heavy-tailed errors alone explain a crash as bad luck, and barely move h. Here each factor v of h steps by

    v_{t+1} = phi v_t + gain(h_t) (impact size(eps_t) + sigma_v rho sign(eps_t))
              + sigma_v sqrt(1 - rho^2) eta_t

and the last factor also takes  (1 - gain(h_t) sum of the impacts) giant(eps_t).  Each of

    size(eps)  = log(1 + eps^2 / 2)
    sign(eps)  = eps / sqrt(1 + eps^2 / 10)
    giant(eps) = log(1 + (eps^2 / 40)^2) / 2

is taken less its mean, so h has mean 0. `sign` is bounded, so leverage can neither collapse nor explode a
forecast. `giant` is negligible below five standard deviations. Far beyond, it makes the whole step grow as
log eps^2, so the next volatility is a fraction of the move, however large that is.

    gain(h) = 2 / (1 + exp(-feedback h))

lets news count for more when volatility is already high. That tells a crisis, in which large returns follow
each other, from one day's earnings.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from volkernels.arrays import HALF, ONE, ZERO, Floats, f32
from volkernels.jit import compiled_methods, inline, kernel, vector_kernel
from volkernels.models.base import Dynamics, Model, Params
from volkernels.models.errors import CompiledErrors, Errors
from volkernels.models.observations import Scaled, ScaledReturn
from volkernels.models.parameters import (
    FEEDBACK,
    IMPACT,
    MU,
    NU,
    PHI,
    PHI2,
    RHO,
    SIGMA,
    SIGMA_V,
    SKEW,
    Parameter,
)
from volkernels.models.regressors import Regressors
from volkernels.simd.functions import log
from volkernels.simd.instructions import exp, minimum

_PER_SIZE, _PER_SIGN, _PER_GIANT = f32(1 / 2), f32(1 / 10), f32(1 / 40)
_LARGEST_SQUARE = f32(1e18)  # its own square stays finite in float32
_NO_SHOCK_BOUND = 1e9
# Errors at which the three terms' moments are integrated. They are dense near 0 and reach far into the tails.
_GRID = np.arange(-100, 101) * 0.08
_ERRORS, _WIDTHS = np.sinh(_GRID), np.cosh(_GRID)

# Typical values are the maximum of the pooled likelihood of daily stocks, indices and currencies. The priors
# are about as wide as those assets differ, which is far less than 2,000 returns of one of them can resolve.
_LEVERAGE = replace(RHO, typical=-0.6, prior_sd=0.3)
_SLOW = (
    replace(PHI, typical=0.9975, prior_sd=0.2, spread=12),
    replace(SIGMA_V, typical=0.04, prior_sd=0.15, spread=12),
    replace(_LEVERAGE, spread=12),
    replace(IMPACT, typical=0.09, prior_sd=0.2),
)
_FAST = (
    replace(PHI2, typical=0.9, prior_sd=0.15),
    replace(SIGMA_V, name="sigma_v2", typical=0.115, prior_sd=0.15, spread=12),
    replace(_LEVERAGE, name="rho2", spread=12),
    replace(IMPACT, name="impact2", typical=0.15),
)
# A measure shows what moves h besides news, and resolves more of it.
_SLOW_MEASURED = (
    replace(_SLOW[0], typical=0.992),
    replace(_SLOW[1], typical=0.08, prior_sd=0.2),
    replace(_SLOW[2], typical=-0.68),
    replace(_SLOW[3], typical=0.04, prior_sd=0.5),
)
_FAST_MEASURED = (
    replace(_FAST[0], typical=0.85, prior_sd=0.12),
    replace(_FAST[1], typical=0.146, prior_sd=0.2),
    replace(_FAST[2], typical=-0.55),
    replace(_FAST[3], typical=0.045, prior_sd=0.5),
)
_ALONE = (PHI, replace(SIGMA_V, typical=0.1), _LEVERAGE, IMPACT)
_OF_ERRORS = {
    "nu": replace(NU, typical=5.5, prior_sd=0.5),
    "skew": replace(SKEW, typical=-0.035, prior_sd=0.025),
}
_OF_ERRORS_MEASURED = _OF_ERRORS | {
    "nu": replace(NU, typical=8.5, prior_sd=0.5),
    "skew": replace(SKEW, typical=-0.05, prior_sd=0.06),
}


@inline
def _terms(eps: float) -> tuple[float, float, float]:
    """size, sign and giant, before their means are taken off."""
    square = minimum(eps * eps, _LARGEST_SQUARE)
    far = square * _PER_GIANT
    size, giant = log(ONE + _PER_SIZE * square), HALF * log(ONE + far * far)
    return size, eps / math.sqrt(ONE + _PER_SIGN * eps * eps), giant


@vector_kernel
def _tabulate(errors: CompiledErrors, points: Floats, log_densities: Floats, terms: Floats) -> None:
    for k in range(len(points)):
        log_densities[k] = errors.log_pdf(f32(points[k]))
        terms[0, k], terms[1, k], terms[2, k] = _terms(f32(points[k]))


@functools.lru_cache(maxsize=64)  # a search changes one parameter at a time
def _moments(errors: Errors, constants: tuple[float, ...]) -> tuple[Floats, Floats]:
    """The means of size, sign and giant under this law of errors, and their covariance."""
    log_densities, terms = np.empty(len(_ERRORS)), np.empty((3, len(_ERRORS)))
    _tabulate(errors.compiled.load_from(np.array(constants), 0), _ERRORS, log_densities, terms)
    weights = _WIDTHS * np.exp(log_densities)
    weights /= weights.sum()
    means = terms @ weights
    centred = terms - means[:, None]
    return means, (centred * weights) @ centred.T


@compiled_methods
class News(NamedTuple):
    """The compiled equations. `impact` and `leverage` are summed over the factors."""

    observation: ScaledReturn
    phi: float = ZERO  # 0 with two factors, whose persistence is in the transition matrix
    own_sd: float = ZERO
    whole_sd: float = ZERO
    stationary_sd: float = ZERO
    feedback: float = ZERO
    impact: float = ZERO
    leverage: float = ZERO
    last_impact: float = ZERO
    last_leverage: float = ZERO
    mean_size: float = ZERO
    mean_sign: float = ZERO
    mean_giant: float = ZERO

    def load(self, row: Floats) -> "News":
        process = f32(row[2]), f32(row[3]), f32(row[4]), f32(row[5])
        weights = f32(row[6]), f32(row[7]), f32(row[8]), f32(row[9]), f32(row[10])
        means = f32(row[11]), f32(row[12]), f32(row[13])
        return News(self.observation.load_from(row, 14), *process, *weights, *means)

    def news(self, z: float, h: float, impact: float, leverage: float) -> float:
        """What the return adds to a sum of factors that includes the last, given that sum's weights."""
        size, sign, giant = _terms(self.observation.error(z, h))
        gain = f32(2) / (ONE + exp(-self.feedback * h))
        ordinary = impact * (size - self.mean_size) + leverage * (sign - self.mean_sign)
        return gain * ordinary + (ONE - gain * self.impact) * (giant - self.mean_giant)

    def step_mean(self, z: float, h: float) -> float:
        return self.phi * h + self.news(z, h, self.impact, self.leverage)

    def hidden_step(self, z: float, h: float) -> float:
        return self.news(z, h, self.last_impact, self.last_leverage)

    def transient(self, second: float) -> float:
        return second

    def step_sd(self) -> float:
        return self.own_sd

    def idle_mean(self, h: float) -> float:
        return self.phi * h

    def idle_sd(self) -> float:
        return self.whole_sd

    def initial_sd(self) -> float:
        return self.stationary_sd

    def log_density(self, z: float, h: float) -> float:
        return self.observation.log_density(z, h)

    def tail(self, z: float, h: float) -> float:
        return self.observation.tail(z, h)

    def volatility(self, z: float, h: float) -> float:
        return self.observation.volatility(z, h)

    def mean(self, h: float) -> float:
        return ZERO

    def second_moment(self, h: float) -> float:
        return self.observation.second_moment(h)

    def jump_probability(self, z: float, h: float) -> float:
        return ZERO


@kernel
def _fill_dynamics(factors: Floats, covariance: Floats, matrices: Floats) -> None:
    """The transition and the three noises' roots, for a state of h and the second factor.

    factors[k] holds factor k's phi, own sd, and weights on size, sign and giant, whose covariance is given.
    A missing return, and the first state, take news as normal, with the covariance that it has at h = 0.
    """
    transition, noise, idle, initial = matrices[0], matrices[1], matrices[2], matrices[3]
    for a in range(2):
        for b in range(2):
            noise[a, b] = idle[a, b] = factors[a, 1] ** 2 if a == b else 0.0
            for c in range(3):
                for d in range(3):
                    idle[a, b] += factors[a, 2 + c] * covariance[c, d] * factors[b, 2 + d]
            initial[a, b] = idle[a, b] / (1 - factors[a, 0] * factors[b, 0])
    for root in (noise, idle, initial):  # Cholesky's root, with the second factor then added to the first
        first = math.sqrt(root[0, 0])
        shared = root[1, 0] / first if first > 0 else 0.0
        rest = math.sqrt(max(root[1, 1] - shared**2, 0.0))
        root[0, 0], root[0, 1], root[1, 0], root[1, 1] = first + shared, rest, shared, rest
    transition[0, 0], transition[0, 1] = factors[0, 0], factors[1, 0] - factors[0, 0]
    transition[1, 0], transition[1, 1] = 0.0, factors[1, 0]


def news(name: str, factors: int, errors: Errors, regressors: Regressors) -> Model:
    """The model with one or two factors, and this law of errors."""
    two = (_SLOW_MEASURED, _FAST_MEASURED) if regressors.has_measure else (_SLOW, _FAST)
    groups: tuple[tuple[Parameter, ...], ...] = (_ALONE,) if factors == 1 else two
    observation, of_errors = Scaled(errors), _OF_ERRORS_MEASURED if regressors.has_measure else _OF_ERRORS

    def prepare(params: Params) -> tuple[Floats, Dynamics]:
        rows = [[0.0] * 5] * (2 - factors)  # a lone factor stands second, beside a first that is 0
        for group in groups:
            phi, sigma_v, rho, impact = (params[parameter.name] for parameter in group)
            rows.append([phi, sigma_v * math.sqrt(1 - rho**2), impact, sigma_v * rho, 0.0])
        first, last = rows
        impact, leverage, constants = first[2] + last[2], first[3] + last[3], errors.constants(params)
        last[4] = 1 - impact
        (means, covariance), matrices = _moments(errors, tuple(constants)), np.empty((4, 2, 2))
        _fill_dynamics(np.array(rows), covariance, matrices)
        sds = [math.hypot(*of_h) for of_h in matrices[1:, 0].tolist()]
        if factors == 1:  # the equations hold the whole step
            phi, dynamics = last[0], Dynamics(np.zeros((1, 1)), np.ones(1), *np.reshape(sds, (3, 1, 1)))
        else:
            phi, dynamics = 0.0, Dynamics(matrices[0], np.array([1.0, 0.0]), *matrices[1:])
        reaction = params["feedback"], impact, leverage, last[2], last[3], *means.tolist()
        return np.array([params["mu"], params["sigma"], phi, *sds, *reaction, *constants]), dynamics

    parameters = (
        replace(MU, prior_sd=0.025),
        SIGMA,
        *(parameter for group in groups for parameter in group),
        FEEDBACK,
        *(of_errors[parameter.name] for parameter in errors.parameters),
        *regressors.parameters,
    )
    equations = News(observation.compiled)
    return Model(
        name,
        parameters,
        equations,
        factors,
        prepare,
        observation.draw,
        regressors,
        shock_bound=_NO_SHOCK_BOUND,
    )
