"""What algorithms may ask of a model.

Every model is a location-scale family: its equations see z = (y - mu) / sigma, in float32, and the
latent log variance h. Algorithms apply mu and sigma themselves, in float64.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from volkernels.arrays import Floats
from volkernels.models.parameters import Parameter

Params = dict[str, float]

# Positions in a row of constants. The rest of the row belongs to the model.
LOCATION, SCALE = 0, 1
# Keeps z^2 exp(-h) inside the range of float32.
LARGEST_Z = 1e9


class Equations(Protocol):
    """A NamedTuple of constants whose methods are compiled into each algorithm."""

    def load(self, row: Floats) -> Self:
        """The same equations with the constants in `row`."""

    def initial_sd(self) -> float:
        """Standard deviation of h_1, whose mean is 0."""

    def log_density(self, z: float, h: float) -> float:
        """log p(z_t | h_t)."""

    def tail(self, z: float, h: float) -> float:
        """P(Z_t <= z | h_t) for a negative z, else P(Z_t > z | h_t)."""

    def volatility(self, h: float) -> float:
        """Standard deviation of z_t given h_t. It must rise with h."""

    def step_mean(self, z: float, h: float) -> float:
        """Mean of the normal h_{t+1} given z_t and h_t."""

    def step_sd(self) -> float:
        """Its standard deviation."""

    def idle_mean(self, h: float) -> float:
        """Mean of the normal h_{t+1} when z_t is missing."""

    def idle_sd(self) -> float:
        """Its standard deviation."""

    def draw(self, h: float, rng: np.random.Generator, bound: float) -> tuple[float, float, float]:
        """Draw h_{t+1}, its shock limited to +-bound; also the mean and variance of z_t, normal given it."""


class ErrorLaw(Protocol):
    """The law of z_t / volatility(h_t), in float64."""

    def pdf(self, x: Floats) -> Floats: ...

    def cdf(self, x: Floats) -> Floats: ...

    def partial_mean(self, x: Floats) -> Floats:
        """E[X; X <= x]."""


@dataclass(frozen=True)
class Model:
    name: str
    parameters: tuple[Parameter, ...]
    equations: Equations
    """A prototype: kernels call its `load` on a row of constants."""
    constants: Callable[[Params], Floats]
    error_law: Callable[[Params], ErrorLaw]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    def typical(self) -> Params:
        return {parameter.name: parameter.typical for parameter in self.parameters}

    def check_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.names:
                raise ValueError(
                    f"model {self.name} has no parameter {name!r}; it has {', '.join(self.names)}"
                )

    def check_some(self, params: Mapping[str, float]) -> Params:
        """Validate values for any of the parameters."""
        self.check_names(params)
        return {p.name: p.check(params[p.name]) for p in self.parameters if p.name in params}

    def check_all(self, params: Mapping[str, float]) -> Params:
        """Validate a complete set of parameters."""
        checked = self.check_some(params)
        if missing := [name for name in self.names if name not in checked]:
            raise ValueError(f"model {self.name} also needs {', '.join(missing)}")
        return checked

    def rescale(self, params: Mapping[str, float], factor: float) -> Params:
        """The parameters that describe the same returns times `factor`."""
        factors = {p.name: factor if p.has_units else 1.0 for p in self.parameters}
        return {name: value * factors[name] for name, value in params.items()}
