"""`volstream.simulate`."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from volkernels.forecast.paths import stationary_states, steps
from volkernels.models import get_model
from volkernels.simd.counter import generator, stream_key
from volstream.offline.inputs import Observed
from volstream.offline.results import PathResult
from volstream.settings import DEFAULT_MODEL

_MOST_RETURNS = 10_000_000
_DEFAULT_SIGMA = 0.01


@dataclass(repr=False, eq=False)
class Simulation(PathResult):
    COLUMNS = ("returns", "volatility")
    model: str
    params: dict[str, float]
    returns: Any
    volatility: Any
    """The true one."""

    def to_dict(self) -> dict[str, Any]:
        return self._about(["model", "params"])

    def summary(self) -> str:
        return (
            f"{len(self.returns):,} returns from {self.model}, "
            f"with standard deviation {np.std(self.returns):.5g}"
        )


def check_size(size: int) -> None:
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
    """Parameters that are left out take typical values, with sigma 0.01."""
    check_size(size)
    chosen, rng = get_model(model), generator(stream_key(seed, "simulate"))
    given = chosen.check_some(params or {})
    full = chosen.check_all(chosen.rescale(chosen.typical(), given.get("sigma", _DEFAULT_SIGMA)) | given)
    drawn = itertools.islice(steps(chosen, full, stationary_states(chosen, full, 1, rng), rng), size)
    z, volatility = np.fromiter(((step.z[0], step.volatility[0]) for step in drawn), (float, 2), size).T
    shifts, scales = np.zeros(size), np.ones(size)
    if (design := Observed.of(np.zeros(size), times, regressors).design(chosen)) is not None:
        shifts, scales = chosen.regressors.effects(chosen.regressors.coefficients(full), design)
    returns = full["mu"] + shifts + full["sigma"] * scales * z
    if lag := full.get("lag"):
        returns = np.array(list(itertools.accumulate(returns.tolist(), lambda last, y: y + lag * last)))
    return Simulation(model, full, returns, full["sigma"] * scales * volatility)
