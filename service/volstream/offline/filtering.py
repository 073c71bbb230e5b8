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
    """A volatility for each return, with a band. All are standard deviations per period, of shape (T,).

    Attributes:
        model: The model's name.
        params: The parameters that were used, whether given or fitted.
        volatility: The posterior mean of each return's volatility.
        volatility_low: Its 5% quantile.
        volatility_high: Its 95% quantile.
    """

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
    """What was known after each return. `volatility` and its band use the returns up to that one only.

    Attributes:
        next_volatility: The standard deviation of the next return, as forecast after this one.
        log_score: The log density of the return, as forecast before it. NaN where the return is missing, like
            `pit` and `residuals`.
        pit: The probability, as forecast before the return, of one at or below it. Uniform if the model is
            right.
        jump_probability: The probability that the return held a jump. 0 in a model without jumps.
        residuals: The normal quantiles of `pit`: standard normal and independent if the model is right.
    """

    COLUMNS = (*SmoothResult.COLUMNS, "next_volatility", "log_score", "pit", "jump_probability", "residuals")
    next_volatility: Any
    log_score: Any
    pit: Any
    jump_probability: Any
    residuals: Any

    @property
    def loglik(self) -> float:
        """The sum of the log scores, which is the filter's value for the log-likelihood."""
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
    """The per-return fields of a `FilterResult`, in their order, from a filter's records."""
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
    high: Any = None,
    low: Any = None,
    realised_variance: Any = None,
) -> FilterResult:
    """Estimate each return's volatility from the returns up to it, and forecast the next one's.

    This is the model's own filter. `backtest` adds the daemon's refits and its rules for dirty feeds.

    Args:
        returns: Log returns, oldest first, shape (T,): a list, an array, or a pandas or Polars Series. 0.01
            is one percent, and NaN is a missing return.
        model: A name such as "sv-t-leverage" or "sv-t+weekday". `volstream models` lists them.
        params: A value for each of the model's parameters. By default they are fitted to `returns` first.
        seed: Fixes the random numbers. The same seed gives the same bits.
        times: Shape (T,): datetimes, or nanoseconds since the epoch, in UTC. Calendar regressors need them.
            By default they come from a pandas index of times.
        regressors: The model's regressors by name, as a mapping or a data frame with columns of shape (T,).
            Row t explains return t + 1.
        high: The highest price of each return's own period, shape (T,). With `low`, it measures the
            volatility too, and the model's name gains "-measure".
        low: The lowest.
        realised_variance: Of each return's own period, shape (T,). It is preferred to the range.

    Returns:
        Columns of shape (T,), in the units of the returns. They keep a pandas index.

    Example:
        >>> import volstream
        >>> params = {"mu": 0, "sigma": 0.01, "phi": 0.97, "sigma_v": 0.2, "rho": -0.5, "nu": 8}
        >>> result = volstream.filter_volatility([0.004, -0.006, -0.05], params=params)
        >>> result.next_volatility.round(2)
        array([0.01, 0.01, 0.02])
    """
    observed = Observed.of(returns, times, regressors, high, low, realised_variance)
    chosen = observed.model_named(model)
    checked = parameters_for(observed, chosen, params, seed)
    estimates = filter_series(chosen, checked, observed.returns, stream_key(seed), observed.design(chosen, 1))
    return FilterResult(chosen.name, checked, *filter_columns(estimates), index=observed.index)


def smooth_volatility(
    returns: Any,
    model: str = DEFAULT_MODEL,
    params: Mapping[str, float] | None = None,
    seed: int = 0,
    *,
    times: Any = None,
    regressors: Any = None,
    high: Any = None,
    low: Any = None,
    realised_variance: Any = None,
) -> SmoothResult:
    """Estimate each return's volatility from all the returns, later ones included.

    Args:
        returns: Log returns, oldest first, shape (T,): a list, an array, or a pandas or Polars Series. 0.01
            is one percent, and NaN is a missing return.
        model: A name such as "sv-t-leverage" or "sv-t+weekday". `volstream models` lists them.
        params: A value for each of the model's parameters. By default they are fitted to `returns` first.
        seed: Fixes the random numbers. The same seed gives the same bits.
        times: Shape (T,): datetimes, or nanoseconds since the epoch, in UTC. Calendar regressors need them.
            By default they come from a pandas index of times.
        regressors: The model's regressors by name, as a mapping or a data frame with columns of shape (T,).
            Row t explains return t + 1.
        high: The highest price of each return's own period, shape (T,). With `low`, it measures the
            volatility too, and the model's name gains "-measure".
        low: The lowest.
        realised_variance: Of each return's own period, shape (T,). It is preferred to the range.

    Returns:
        The volatility and its 5% to 95% band, each of shape (T,). They keep a pandas index.

    Example:
        >>> import volstream
        >>> truth = volstream.simulate(200, seed=1)
        >>> volstream.smooth_volatility(truth.returns, params=truth.params).volatility.shape
        (200,)
    """
    observed = Observed.of(returns, times, regressors, high, low, realised_variance)
    chosen = observed.model_named(model)
    checked = parameters_for(observed, chosen, params, seed)
    smoothed = smooth(chosen, checked, observed.returns, stream_key(seed), observed.design(chosen))
    return SmoothResult(chosen.name, checked, *smoothed, index=observed.index)
