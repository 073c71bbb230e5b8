"""`volstream.filter_volatility` and `volstream.smooth_volatility`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from volkernels.arrays import Floats, Records
from volkernels.diagnostics.residuals import generalised
from volkernels.filters.bank import filter_series
from volkernels.likelihood.smoothing import smooth
from volkernels.models import get_model
from volkernels.simd.counter import stream_key
from volstream.engine.latest import SERVED
from volstream.offline.fitting import parameters_for
from volstream.offline.inputs import Observed
from volstream.offline.results import PathResult
from volstream.settings import DEFAULT_MODEL


@dataclass(repr=False, eq=False)
class SmoothResult(PathResult):
    COLUMNS: ClassVar[Sequence[str]] = ("volatility", "volatility_low", "volatility_high")
    model: str
    params: dict[str, float]
    volatility: Any
    volatility_low: Any
    volatility_high: Any

    def to_dict(self) -> dict[str, Any]:
        return self._about(["model", "params"])

    def summary(self) -> str:
        path = np.asarray(self.volatility)
        return (
            f"{self.model} smoothed over {len(path):,} returns: volatility "
            f"from {path.min():.5g} to {path.max():.5g}"
        )


@dataclass(repr=False, eq=False)
class FilterResult(SmoothResult):
    COLUMNS = (*SmoothResult.COLUMNS, "next_volatility", "log_score", "pit", "jump_probability", "residuals")
    next_volatility: Any
    log_score: Any
    """NaN where the return is missing, like `pit` and `residuals`."""
    pit: Any
    jump_probability: Any
    residuals: Any
    """Generalised: standard normal and independent if the model is right."""

    @property
    def loglik(self) -> float:
        return float(np.nansum(self.log_score))

    def columns(self) -> dict[str, Any]:
        has_jumps = get_model(self.model).has_jumps
        return {
            name: column
            for name, column in super().columns().items()
            if has_jumps or name != "jump_probability"
        }

    def to_dict(self) -> dict[str, Any]:
        return self._about(["model", "params", "loglik"])

    def summary(self) -> str:
        last = {name: column[-1] for name, column in self.columns().items()}
        return (
            f"{self.model} filtered over {len(self.pit):,} returns, log-likelihood {self.loglik:.2f}\n"
            f"latest volatility {last['volatility']:.5g} ({last['volatility_low']:.5g} to "
            f"{last['volatility_high']:.5g}), next {last['next_volatility']:.5g}"
        )


def filter_columns(
    estimates: Records,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats, Floats]:
    volatility, low, high, ahead, log_score, pit, jump = (estimates[name].copy() for name in SERVED)
    return volatility, low, high, ahead, log_score, pit, jump, generalised(pit)


def filter_volatility(
    returns: Any,
    model: str = DEFAULT_MODEL,
    params: Mapping[str, float] | None = None,
    seed: int = 0,
    *,
    times: Any = None,
    regressors: Any = None,
) -> FilterResult:
    """The model's own filter, one value for each log return. Without `params`, they are fitted first."""
    observed, chosen = Observed.of(returns, times, regressors), get_model(model)
    checked = parameters_for(observed, model, params, seed)
    estimates = filter_series(chosen, checked, observed.returns, stream_key(seed), observed.design(chosen, 1))
    return FilterResult(model, checked, *filter_columns(estimates), index=observed.index)


def smooth_volatility(
    returns: Any,
    model: str = DEFAULT_MODEL,
    params: Mapping[str, float] | None = None,
    seed: int = 0,
    *,
    times: Any = None,
    regressors: Any = None,
) -> SmoothResult:
    """Each return's volatility given all the returns, later ones included, with a 5% to 95% band."""
    observed, chosen = Observed.of(returns, times, regressors), get_model(model)
    checked = parameters_for(observed, model, params, seed)
    smoothed = smooth(chosen, checked, observed.returns, stream_key(seed), observed.design(chosen))
    return SmoothResult(model, checked, *smoothed, index=observed.index)
