"""`volstream.forecast`: the distribution of the returns that follow a series."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from volkernels.filters.bank import run_filter
from volkernels.forecast.laws import Law
from volkernels.forecast.predict import Outlook, predict
from volkernels.simd.counter import generator, stream_key
from volstream import limits
from volstream.offline.fitting import parameters_for
from volstream.offline.inputs import Observed
from volstream.offline.results import Result
from volstream.settings import DEFAULT_MODEL
from volstream.tables import table

_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def _checked(level: float) -> float:
    if not limits.SMALLEST_LEVEL <= level <= 1 - limits.SMALLEST_LEVEL:
        raise ValueError(f"a level must lie between {limits.SMALLEST_LEVEL:g} and 1 less that, not {level}")
    return level


@dataclass(repr=False, eq=False)
class Forecast(Result):
    """The distribution of the log return summed over the horizon, in the units of the returns.

    Attributes:
        model: The model's name.
        horizon: The number of periods that are summed.
        mean: The mean of the sum.
        standard_deviation: The standard deviation of the sum.
    """

    model: str
    horizon: int
    mean: float
    standard_deviation: float
    _law: Law

    def pdf(self, x: Any) -> Any:
        """The density at `x`, which is a return or an array of them. The result has the same shape."""
        return self._law.pdf(np.ravel(x).astype(float)).reshape(np.shape(x))[()]

    def cdf(self, x: Any) -> Any:
        """The probability of a return at or below `x`, a number or an array, in the same shape."""
        return self._law.cdf(np.ravel(x).astype(float)).reshape(np.shape(x))[()]

    def quantile(self, level: float) -> float:
        """The return that is not exceeded with the probability `level`, from 1e-6 to 1 - 1e-6."""
        return self._law.quantile(_checked(level))

    def value_at_risk(self, level: float = 0.01) -> float:
        """The loss that is exceeded with the probability `level`. Losses are positive."""
        return -self.quantile(level)

    def expected_shortfall(self, level: float = 0.01) -> float:
        """The mean loss, given that it exceeds the value at risk at `level`. Losses are positive."""
        return self._law.risk(_checked(level))[1]

    def _table(self) -> tuple[dict[str, Any], Any]:
        shortfalls = [self.expected_shortfall(level) if level < 0.1 else np.nan for level in _LEVELS]
        return {
            "quantile": [self.quantile(level) for level in _LEVELS],
            "expected_shortfall": shortfalls,
        }, list(_LEVELS)

    def to_dict(self) -> dict[str, Any]:
        about = {name: getattr(self, name) for name in ("model", "horizon", "mean", "standard_deviation")}
        return about | {"levels": _LEVELS} | self._table()[0]

    def summary(self) -> str:
        title = (
            f"{self.model}, return over {self.horizon} period(s): mean {self.mean:.5g}, "
            f"sd {self.standard_deviation:.5g}\n"
        )
        return title + table(
            ("level", "quantile", "expected shortfall"), zip(_LEVELS, *self._table()[0].values(), strict=True)
        )


def forecast(
    returns: Any,
    model: str = DEFAULT_MODEL,
    params: Mapping[str, float] | None = None,
    seed: int = 0,
    *,
    horizon: int = 1,
    times: Any = None,
    regressors: Any = None,
    high: Any = None,
    low: Any = None,
    realised_variance: Any = None,
) -> Forecast:
    """Filter a series, and forecast the sum of its next returns.

    One period ahead the distribution is exact. Further ahead it comes from simulated paths.

    Args:
        returns: Log returns, oldest first, shape (T,): a list, an array, or a pandas or Polars Series. 0.01
            is one percent, and NaN is a missing return.
        model: A name such as "sv-t-leverage" or "sv-t+weekday". `volstream models` lists them.
        params: A value for each of the model's parameters. By default they are fitted to `returns` first.
        seed: Fixes the random numbers. The same seed gives the same bits.
        horizon: How many of the coming returns to sum, from 1 to 10,000.
        times: Shape (T,): datetimes, or nanoseconds since the epoch, in UTC. Calendar regressors need them.
            By default they come from a pandas index of times.
        regressors: The model's regressors by name, as a mapping or a data frame with columns of shape (T,).
            Row t explains return t + 1. Beyond the last row they keep their values.
        high: The highest price of each return's own period, shape (T,). With `low`, it measures the
            volatility too, and the model's name gains "-measure".
        low: The lowest.
        realised_variance: Of each return's own period, shape (T,). It is preferred to the range.

    Returns:
        The distribution, with its density, quantiles, value at risk and expected shortfall.

    Example:
        >>> import volstream
        >>> params = {"mu": 0, "sigma": 0.01, "phi": 0.97, "sigma_v": 0.2, "rho": -0.5, "nu": 8}
        >>> ahead = volstream.forecast([0.004, -0.006, -0.05], params=params)
        >>> round(ahead.value_at_risk(0.01), 3), round(ahead.expected_shortfall(0.01), 3)
        (0.053, 0.068)
    """
    if not 1 <= horizon <= limits.HORIZON:
        raise ValueError(f"horizon must lie between 1 and {limits.HORIZON}, not {horizon}")
    observed = Observed.of(returns, times, regressors, high, low, realised_variance)
    chosen, key = observed.model_named(model), stream_key(seed)
    checked, design = parameters_for(observed, chosen, params, seed), observed.design(chosen, horizon)
    size, outlook = len(observed.returns), Outlook.plain(horizon)
    bank, _ = run_filter(
        chosen, checked, observed.returns, key, None if design is None else design[: size + 1]
    )
    if design is not None:
        outlook = Outlook(
            outlook.seasonals,
            *chosen.regressors.effects(chosen.regressors.coefficients(checked), design[size:]),
        )
    law = predict(chosen, checked, bank.particles(0), outlook, generator(key, size))
    return Forecast(chosen.name, horizon, law.mean, law.sd, law)
