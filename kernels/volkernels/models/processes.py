"""Linear Gaussian laws of the log variance h, as matrices. `loading` multiplies the error eps_t."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from volkernels.arrays import Floats
from volkernels.models.base import Dynamics, Params
from volkernels.models.parameters import PHI, PHI2, RHO, SIGMA_V, D, Parameter

_ONLY_FACTOR = PHI, SIGMA_V, RHO
_SLOW_FACTOR = replace(PHI, typical=0.993), replace(SIGMA_V, typical=0.08), RHO
_FAST_FACTOR = PHI2, replace(SIGMA_V, name="sigma_v2", typical=0.2, spread=10), replace(RHO, name="rho2")


class Process(Protocol):
    """A law of h: its parameters, and the matrices of the state's equation at given values of them."""

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    def dynamics(self, params: Params) -> Dynamics: ...


def _root(covariance: Floats) -> Floats:
    """Cholesky's square root, which unlike one from eigenvectors moves smoothly with the parameters."""
    return np.asarray(np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-18)), float)


def _stationary_root(transition: Floats, noise: Floats) -> Floats:
    covariance, power = noise @ noise.T, transition
    for _ in range(40):  # each pass doubles the number of past shocks that are summed
        covariance, power = covariance + power @ covariance @ power.T, power @ power
        if np.abs(power).max() < 1e-9:
            break
    return _root(covariance)


def _one_shock(transition: Floats, effect: Floats, params: Params) -> Dynamics:
    """A state that one shock of size sigma_v drives, with this effect on each element."""
    rho, idle = params.get("rho", 0.0), np.zeros(transition.shape)
    idle[:, 0] = params["sigma_v"] * effect
    return Dynamics(
        transition, rho * idle[:, 0], math.sqrt(1 - rho**2) * idle, idle, _stationary_root(transition, idle)
    )


@dataclass(frozen=True)
class Factors:
    """h is the sum of factors v_{t+1} = phi v_t + sigma_v (rho eps_t + sqrt(1 - rho^2) eta_t).

    A factor with same-day timing is held less its part in the day's error, which `SameDay` adds. That
    part then reaches the next day times phi.
    """

    suffixes: tuple[str, ...]
    leverage: bool
    same_day: tuple[str, ...] = ()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        parameters: list[Parameter] = []
        for phi, sigma_v, rho in (_ONLY_FACTOR,) if len(self.suffixes) == 1 else (_SLOW_FACTOR, _FAST_FACTOR):
            parameters += [phi, sigma_v]
            if self.leverage:
                parameters.append(rho)
        return tuple(parameters)

    def _factor(self, params: Params, suffix: str) -> tuple[float, ...]:
        """phi, the weight on eps, and the sds of the own shock, the whole shock and the factor itself."""
        phi, sigma_v = params[f"phi{suffix}"], params[f"sigma_v{suffix}"]
        rho = params.get(f"rho{suffix}", 0.0)
        push = sigma_v * rho
        if suffix in self.same_day:
            push *= phi
        own = sigma_v * math.sqrt(1 - rho**2)
        idle = math.hypot(push, own)
        return phi, push, own, idle, idle / math.sqrt(1 - phi**2)

    def dynamics(self, params: Params) -> Dynamics:
        phi, push, *sds = np.array([self._factor(params, suffix) for suffix in self.suffixes]).T
        if len(phi) == 1:
            return Dynamics(phi[None], push, *(sd[None] for sd in sds))
        summed = np.array([[1.0, 1.0], [0.0, 1.0]])  # the state is h and the second factor
        transition = np.array([[phi[0], phi[1] - phi[0]], [0.0, phi[1]]])
        return Dynamics(transition, summed @ push, *(summed * sd for sd in sds))


@dataclass(frozen=True)
class Autoregression:
    """h is AR(order). phi, pacf2, ... are its partial autocorrelations, so all values are stationary."""

    order: int
    leverage: bool

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        later = (replace(RHO, name=f"pacf{lag}", spread=12) for lag in range(2, self.order + 1))
        parameters = (PHI, *later, SIGMA_V)
        return (*parameters, RHO) if self.leverage else parameters

    def dynamics(self, params: Params) -> Dynamics:
        coefficients = np.array([params["phi"]])
        for lag in range(2, self.order + 1):  # Durbin and Levinson
            partial = params[f"pacf{lag}"]
            coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        transition = np.eye(self.order, k=-1)
        transition[0] = coefficients
        return _one_shock(transition, np.eye(self.order)[0], params)


_SECTIONS, _LOWEST_CORNER, _CORNER_RATIO = 4, 3e-4, 12.0


def _poles_and_zeros(d: float) -> Floats:
    """Poles and zeros such that prod (1 - zero L) / (1 - pole L) is close to (1 - L)^-d.

    Their corner frequencies alternate on a logarithmic scale (Oustaloup's filter), so that the spectrum's
    slope averages -2 d for periods from 2 to about 10,000.
    """
    corners = _LOWEST_CORNER * _CORNER_RATIO ** (np.arange(_SECTIONS) + (1 + np.array([[-d], [d]])) / 2)
    return np.asarray(np.exp(-2 * np.arcsinh(corners / 2)))


@dataclass(frozen=True)
class LongMemory:
    """(1 - phi L) (1 - L)^d h = sigma_v eta.

    Four AR(1) factors with a common shock stand in for (1 - L)^-d.
    """

    leverage: bool

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        parameters = (replace(PHI2, name="phi", typical=0.5), D, replace(SIGMA_V, typical=0.2))
        return (*parameters, RHO) if self.leverage else parameters

    def dynamics(self, params: Params) -> Dynamics:
        poles, zeros = _poles_and_zeros(params["d"])
        # Section k passes on its input u_t plus (pole - zero) s_{t-1}, where s_t = pole s_{t-1} + u_t.
        transition = np.zeros((_SECTIONS + 1, _SECTIONS + 1))
        transition[0] = params["phi"], *(poles - zeros)
        transition[1:, 1:] = np.diag(poles) + np.tril(np.tile(poles - zeros, (_SECTIONS, 1)), -1)
        return _one_shock(transition, np.ones(_SECTIONS + 1), params)

    def spectrum(self, params: Params, frequencies: Floats) -> Floats:
        """2 pi times the exact spectral density of h, at frequencies in radians per period."""
        short = 1 - 2 * params["phi"] * np.cos(frequencies) + params["phi"] ** 2
        return np.asarray(
            params["sigma_v"] ** 2 * (2 * np.sin(frequencies / 2)) ** (-2 * params["d"]) / short
        )
