"""`volstream.filter_volatility`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from volkernels.filters.bank import filter_series
from volkernels.models import get_model
from volkernels.simd.counter import stream_key
from volstream.offline.fitting import fit
from volstream.offline.inputs import as_returns, index_of
from volstream.offline.results import PathResult
from volstream.settings import DEFAULT_MODEL


@dataclass(repr=False, eq=False)
class FilterResult(PathResult):
    COLUMNS = ("volatility", "volatility_low", "volatility_high", "next_volatility", "log_score", "pit")
    model: str
    params: dict[str, float]
    volatility: Any
    volatility_low: Any
    volatility_high: Any
    next_volatility: Any
    log_score: Any
    """NaN where the return is missing, like `pit`."""
    pit: Any

    @property
    def loglik(self) -> float:
        return float(np.nansum(self.log_score))

    def to_dict(self) -> dict[str, Any]:
        return self._about(["model", "params", "loglik"])

    def summary(self) -> str:
        last = {name: column[-1] for name, column in self.columns().items()}
        return (
            f"{self.model} filtered over {len(self.pit):,} returns, log-likelihood {self.loglik:.2f}\n"
            f"latest volatility {last['volatility']:.5g} ({last['volatility_low']:.5g} to "
            f"{last['volatility_high']:.5g}), next {last['next_volatility']:.5g}"
        )


def filter_volatility(
    returns: Any, model: str = DEFAULT_MODEL, params: Mapping[str, float] | None = None, seed: int = 0
) -> FilterResult:
    """The model's own filter, one value for each log return.

    Without `params`, they are fitted to all returns.
    """
    values, chosen = as_returns(returns), get_model(model)
    checked = fit(values, model, seed=seed).params if params is None else chosen.check_all(params)
    estimates = filter_series(chosen, checked, values, stream_key(seed))
    names = ("volatility", "low", "high", "next_volatility", "log_score", "pit")
    return FilterResult(model, checked, *(estimates[name].copy() for name in names), index=index_of(returns))
