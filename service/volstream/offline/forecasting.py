"""`volstream.forecast`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from volkernels.filters.bank import run_filter
from volkernels.forecast.laws import Law
from volkernels.forecast.predict import Outlook, predict
from volkernels.models import get_model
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
    """The distribution of the return summed over the horizon."""

    model: str
    horizon: int
    mean: float
    standard_deviation: float
    _law: Law

    def pdf(self, x: Any) -> Any:
        return self._law.pdf(np.ravel(x).astype(float)).reshape(np.shape(x))[()]

    def cdf(self, x: Any) -> Any:
        return self._law.cdf(np.ravel(x).astype(float)).reshape(np.shape(x))[()]

    def quantile(self, level: float) -> float:
        return self._law.quantile(_checked(level))

    def value_at_risk(self, level: float = 0.01) -> float:
        """Losses are positive."""
        return -self.quantile(level)

    def expected_shortfall(self, level: float = 0.01) -> float:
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
) -> Forecast:
    """Filter the log returns, and forecast the sum of the next `horizon`."""
    if not 1 <= horizon <= limits.HORIZON:
        raise ValueError(f"horizon must lie between 1 and {limits.HORIZON}, not {horizon}")
    observed, chosen, key = Observed.of(returns, times, regressors), get_model(model), stream_key(seed)
    checked, design = parameters_for(observed, model, params, seed), observed.design(chosen, horizon)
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
    return Forecast(model, horizon, law.mean, law.sd, law)
