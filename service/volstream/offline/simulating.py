"""`volstream.simulate`: returns from a model, with the volatility behind them."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from volkernels.forecast.paths import stationary_states, steps
from volkernels.models import get_model, measure
from volkernels.simd.counter import generator, stream_key
from volstream.offline.inputs import Observed
from volstream.offline.results import PathResult
from volstream.settings import DEFAULT_MODEL

_MOST_RETURNS = 10_000_000
_DEFAULT_SIGMA = 0.01


@dataclass(repr=False, eq=False)
class Simulation(PathResult):
    """One simulated series.

    Attributes:
        model: The model's name.
        params: Every parameter that was used, typical ones included.
        returns: Log returns, shape (size,).
        volatility: The true volatility of each return, as a standard deviation per period, shape (size,).
        realised_variance: In a model with a measure, that of each period. Otherwise None.
    """

    COLUMNS = ("returns", "volatility")
    model: str
    params: dict[str, float]
    returns: Any
    volatility: Any
    realised_variance: Any = None

    def columns(self) -> dict[str, Any]:
        measures = {} if self.realised_variance is None else {"realised_variance": self.realised_variance}
        return super().columns() | measures

    def to_dict(self) -> dict[str, Any]:
        return self._about(["model", "params"])

    def summary(self) -> str:
        return (
            f"{len(self.returns):,} returns from {self.model}, "
            f"with standard deviation {np.std(self.returns):.5g}"
        )


def check_size(size: int) -> None:
    """Raise ValueError unless a series of this length may be simulated."""
    if not 1 <= size <= _MOST_RETURNS:
        raise ValueError(f"size must lie between 1 and {_MOST_RETURNS:,}")


def simulate(
    size: int,
    model: str = DEFAULT_MODEL,
    params: Mapping[str, float] | None = None,
    seed: int = 0,
    *,
    times: Any = None,
    regressors: Any = None,
) -> Simulation:
    """Draw one series of returns, starting from the model's stationary law.

    Args:
        size: The number of returns, from 1 to 10,000,000.
        model: A name such as "sv-t-leverage" or "sv-t+weekday". `volstream models` lists them.
        params: Values for any of its parameters. The others take typical ones, with `sigma` 0.01.
        seed: Fixes the random numbers. The same seed gives the same bits.
        times: Shape (size,): datetimes, or nanoseconds since the epoch. Calendar regressors need them.
        regressors: The model's regressors by name, each of shape (size,). Row t explains return t + 1.

    Returns:
        The returns, their true volatility, and the parameters.

    Example:
        >>> import volstream
        >>> series = volstream.simulate(250, params={"sigma": 0.02}, seed=1)
        >>> series.returns.shape, series.params["sigma"], series.params["phi"]
        ((250,), 0.02, 0.98)
    """
    check_size(size)
    chosen, rng = get_model(model), generator(stream_key(seed, "simulate"))
    given = chosen.check_some(params or {})
    full = chosen.check_all(chosen.rescale(chosen.typical(), given.get("sigma", _DEFAULT_SIGMA)) | given)
    drawn = itertools.islice(steps(chosen, full, stationary_states(chosen, full, 1, rng), rng), size)
    z, volatility = np.empty(size), np.empty(size)
    for t, step in enumerate(drawn):
        z[t], volatility[t] = step.z[0], step.volatility[0]
    shifts, scales = np.zeros(size), np.ones(size)
    unknown = np.zeros(size) if chosen.has_measure else None
    observed = Observed.of(np.zeros(size), times, regressors, realised_variance=unknown)
    if (design := observed.design(chosen)) is not None:
        shifts, scales = chosen.regressors.effects(chosen.regressors.coefficients(full), design)
    returns = full["mu"] + shifts + full["sigma"] * scales * z
    if lag := full.get("lag"):
        returns = np.array(list(itertools.accumulate(returns.tolist(), lambda last, y: y + lag * last)))
    errors, volatility = z / volatility, full["sigma"] * scales * volatility
    measures = measure.draw(full, errors, volatility, rng) if chosen.has_measure else None
    return Simulation(model, full, returns, volatility, measures)
