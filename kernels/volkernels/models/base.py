"""What algorithms may ask of a model.

A model's equations see z = (y - location) / scale, in float32, and the latent log variance h.
Algorithms apply mu, sigma and the regressors themselves, in float64. h is the first element of a state

    x_{t+1} = transition x_t + loading step_mean(z_t, h_t) + noise xi_t,    xi_t standard normal

and `hidden_step(z_t, h_t)` is added to its second element. With one factor the state is h alone, and
`step_mean` is all of its next mean.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from volkernels.arrays import Floats
from volkernels.models.parameters import Parameter
from volkernels.models.regressors import Regressors

Params = dict[str, float]

# Positions in a row of constants. The rest of the row belongs to the model.
LOCATION, SCALE = 0, 1
# Keeps z^2 exp(-h) inside the range of float32.
LARGEST_Z = 1e9
# With t errors and linear leverage, exp(h) has no mean unless its shock is bounded.
SHOCK_BOUND = 8.0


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

    def volatility(self, z: float, h: float) -> float:
        """What is reported as the volatility of z_t. It must rise with h."""

    def mean(self, h: float) -> float:
        """E[z_t | h_t]."""

    def second_moment(self, h: float) -> float:
        """E[z_t^2 | h_t]."""

    def jump_probability(self, z: float, h: float) -> float:
        """The probability that z_t held a jump. 0 in a model without jumps."""

    def step_mean(self, z: float, h: float) -> float:
        """The part of the next state's mean that `loading` multiplies; see the module's equation."""

    def hidden_step(self, z: float, h: float) -> float:
        """What z_t adds to the state's second element, beyond its share of `step_mean`."""

    def transient(self, second: float) -> float:
        """The part of h that says nothing about sigma, given the state's second element."""

    def step_sd(self) -> float:
        """With one factor, the standard deviation of h_{t+1} given z_t and h_t."""

    def idle_mean(self, h: float) -> float:
        """Takes the place of `step_mean` when z_t is missing."""

    def idle_sd(self) -> float:
        """Takes the place of `step_sd` when z_t is missing."""


class Dynamics(NamedTuple):
    """The matrices of the state's equation. Noise matrices are square roots of covariances.

    `loading` is a vector with an entry for each element of the state, and the others are square.
    `idle_noise` replaces `noise` after a missing return, and `initial_noise` gives the first state.
    """

    transition: Floats
    loading: Floats
    noise: Floats
    idle_noise: Floats
    initial_noise: Floats


class LogSquares(NamedTuple):
    """A model that is linear in log squared returns."""

    dynamics: Callable[[Params], Dynamics]
    """Here `loading` multiplies the error."""
    error_quantiles: Callable[[Params, Floats], Floats]
    error_parameters: tuple[str, ...]
    """The names of the parameters that `error_quantiles` reads."""
    spectrum: Callable[[Params, Floats], Floats] | None = None
    """2 pi times the spectral density of h, where `dynamics` only approximates it."""


@dataclass(frozen=True)
class Model:
    """All that filters, estimators and forecasts know of one model. `get_model` builds it from a name."""

    name: str
    parameters: tuple[Parameter, ...]
    equations: Equations
    """A prototype: kernels call its `load` on a row of constants."""
    dimension: int
    """The number of elements in the state."""
    prepare: Callable[[Params], tuple[Floats, Dynamics]]
    """Gives the row of constants and the state's matrices."""
    draw: Callable[[Params, Floats, np.random.Generator], Floats]
    """z_t for each h_t."""
    regressors: Regressors
    log_squares: LogSquares | None = None
    other_starts: tuple[Params, ...] = ()
    """Where else a search should begin, because the likelihood may have several peaks."""
    shock_bound: float = SHOCK_BOUND
    """In a forecast's paths, a return moves h by at most this many of `idle_sd`."""

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order in which results list them."""
        return tuple(parameter.name for parameter in self.parameters)

    @functools.cached_property
    def has_jumps(self) -> bool:
        """Whether results should carry a jump probability."""
        return "jump_prob" in self.names

    @property
    def has_measure(self) -> bool:
        """Whether a range or a realised variance measures h too."""
        return self.regressors.has_measure

    def typical(self) -> Params:
        """Each parameter's typical value, for returns of unit scale."""
        return {parameter.name: parameter.typical for parameter in self.parameters}

    def check_names(self, names: Iterable[str]) -> None:
        """Raise ValueError if one of these is not a parameter of the model."""
        for name in names:
            if name not in self.names:
                raise ValueError(
                    f"model {self.name} has no parameter {name!r}; it has {', '.join(self.names)}"
                )

    def check_some(self, params: Mapping[str, float]) -> Params:
        """Validate values for any of the parameters."""
        self.check_names(params)
        checked = {p.name: p.check(params[p.name]) for p in self.parameters if p.name in params}
        if checked.get("phi2", -1) >= checked.get("phi", 1):
            raise ValueError("phi must exceed phi2: the first factor is the more persistent")
        return checked

    def check_all(self, params: Mapping[str, float]) -> Params:
        """Validate a complete set of parameters."""
        checked = self.check_some(params)
        if missing := [name for name in self.names if name not in checked]:
            raise ValueError(f"model {self.name} also needs {', '.join(missing)}")
        return checked

    def rescale(self, params: Mapping[str, float], factor: float) -> Params:
        """The parameters that describe the same returns times `factor`."""
        factors = {p.name: factor**p.units for p in self.parameters}
        return {name: value * factors[name] for name, value in params.items()}
