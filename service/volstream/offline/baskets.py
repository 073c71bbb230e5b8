"""`volstream.basket_volatility` and `volstream.portfolio_risk`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from volkernels.arrays import Floats
from volkernels.factors import live, portfolio, two_sided
from volstream.offline.inputs import Observed, as_floats, as_panel, index_of
from volstream.offline.results import PathResult
from volstream.offline.walk import Progress, walk
from volstream.settings import Settings
from volstream.tables import table

_TWO_SIDED_MEMBERS, _TWO_SIDED_ROWS = 2000, 20
_SHOWN_MEMBERS = 40


@dataclass(repr=False, eq=False)
class BasketResult(PathResult):
    COLUMNS = ("average_variance", "average_volatility", "common_factor", "fresh_weight")
    method: str
    factors: int
    loadings: dict[str, float]
    """At the end. Like the shares and the common factor, only of the live method."""
    common_shares: dict[str, float]
    next_average_variance: float
    average_variance: Any
    """The weighted mean of the members' variances, not the portfolio's. NaN until a member has reported."""
    average_volatility: Any
    common_factor: Any
    fresh_weight: Any

    def to_dict(self) -> dict[str, Any]:
        return self._about(["method", "factors", "loadings", "common_shares", "next_average_variance"])

    def summary(self) -> str:
        path = np.nan_to_num(np.asarray(self.average_volatility))
        peak = int(path.argmax())
        lines = [
            f"{self.method} average volatility over {len(path):,} periods, with {self.factors} factor(s)",
            f"latest {path[-1]:.5g}; highest {path[peak]:.5g}, "
            f"at {f'row {peak}' if self.index is None else self.index[peak]}",
        ]
        rows = [(name, loading, self.common_shares[name]) for name, loading in self.loadings.items()]
        return "\n".join(
            lines + [table(("member", "loading", "common share"), rows[:_SHOWN_MEMBERS])] * bool(rows)
        )


@dataclass(repr=False, eq=False)
class PortfolioResult(PathResult):
    COLUMNS = ("portfolio_volatility", "value_at_risk", "expected_shortfall")
    level: float
    contributions: dict[str, float]
    """To the last volatility."""
    breach_rate: float
    """How often the next period's loss exceeded the value at risk, after the first 250 periods."""
    portfolio_volatility: Any
    """Each of the three is made after its row, for the next one."""
    value_at_risk: Any
    expected_shortfall: Any

    def to_dict(self) -> dict[str, Any]:
        return self._about(["level", "contributions", "breach_rate"])

    def summary(self) -> str:
        volatility, at_risk, shortfall = (column[-1] for column in self.columns().values())
        return (
            f"next period: portfolio volatility {volatility:.5g}, "
            f"{self.level:.1%} value at risk {at_risk:.5g}, "
            f"expected shortfall {shortfall:.5g}\nbreached in {self.breach_rate:.2%} of periods\n"
        ) + table(("member", "contribution"), list(self.contributions.items())[:_SHOWN_MEMBERS])


def _weights(given: Any, names: Sequence[str]) -> Floats:
    if given is None:
        return np.full(len(names), 1 / len(names))
    if isinstance(given, dict) or (index_of(given) is not None and given.index.dtype.kind not in "iu"):
        by_name = {str(name): weight for name, weight in given.items()}
        if unknown := by_name.keys() - names:
            raise ValueError(f"there is a weight for {min(unknown)!r}, which is not among the assets")
        given = [by_name.get(name, 0.0) for name in names]
    weights = as_floats(given, "weights")
    if weights.shape != (len(names),):
        raise ValueError(f"there are {len(names)} assets but {weights.size} weights")
    if not 1e-30 < np.abs(weights).sum() < 1e30:
        raise ValueError("the weights must be finite, and not all 0")
    return weights


def basket_volatility(
    returns_by_asset: Any, weights: Any = None, method: str = "live", *, factors: int | None = None
) -> BasketResult:
    """The average variance of a basket, for each row of a time-by-asset table of log returns.

    "live" uses the past alone, as the daemon does. "two-sided" is Focker and Triacca's proxy, which looks
    ahead; its number of `factors` is chosen from the data unless given. Weights count by their size.
    """
    returns, names = as_panel(returns_by_asset)
    sizes = np.abs(_weights(weights, names))
    sizes /= sizes.sum()
    index = index_of(returns_by_asset)
    if not (np.abs(returns) > 0).any():
        raise ValueError("every return is 0 or missing")
    if method == "two-sided":
        if len(names) > _TWO_SIDED_MEMBERS or len(returns) < _TWO_SIDED_ROWS:
            raise ValueError(
                f"two-sided needs at least {_TWO_SIDED_ROWS} rows, and at most {_TWO_SIDED_MEMBERS} assets"
            )
        if factors is not None and not 1 <= factors <= min(two_sided.MOST_FACTORS, len(names)):
            raise ValueError(f"factors must lie between 1 and {min(two_sided.MOST_FACTORS, len(names))}")
        variance, factors = two_sided.average_variance(returns, sizes, factors)
        paths = variance, np.sqrt(variance), np.full(len(variance), np.nan), ~np.isnan(returns) @ sizes
        return BasketResult(method, factors, {}, {}, np.nan, *paths, index=index)
    if method != "live":
        raise ValueError(f"unknown method {method!r}; choose live or two-sided")
    if factors not in (None, 1):
        raise ValueError("the live method has one factor")
    basket, periods = live.run(returns, sizes, live.schedule(len(returns)))
    variance, found = periods["average_variance"].copy(), basket.parameters
    loadings, shares = (
        dict(zip(names, values.tolist(), strict=True)) for values in (found.loadings, found.shares)
    )
    paths = variance, np.sqrt(variance), periods["factor"].copy(), periods["fresh_weight"].copy()
    return BasketResult(
        method, 1, loadings, shares, float(variance[-1] * basket.growth(1)), *paths, index=index
    )


def portfolio_risk(
    returns_by_asset: Any,
    weights: Any = None,
    *,
    level: float = 0.01,
    next_volatility: Any = None,
    refit: bool = True,
    seed: int = 0,
    progress: Progress | None = None,
) -> PortfolioResult:
    """Walk forward through a portfolio's risk, as the daemon would serve it. Negative weights are short.

    Each member goes through the daemon's engine, unless `next_volatility` gives their forecasts.
    """
    returns, names = as_panel(returns_by_asset)
    signed, known = _weights(weights, names), ~np.isnan(returns)
    if not 0.001 <= level <= 0.5:
        raise ValueError("level must lie between 0.001 and 0.5")
    listed = np.maximum.accumulate(known) & np.maximum.accumulate(known[::-1])[::-1]
    if next_volatility is None:
        forecasts, settings = np.zeros(returns.shape), Settings(refit=refit, seed=seed)
        for member in np.flatnonzero(known.any(axis=0)):
            rows = listed[:, member]
            forecasts[rows, member] = walk(Observed(returns[rows, member]), settings).estimates[
                "next_volatility"
            ]
            if progress:
                progress((member + 1) / len(names))
    elif (forecasts := np.nan_to_num(as_floats(next_volatility, "next_volatility"))).shape != returns.shape:
        raise ValueError("next_volatility must have the shape of the returns")
    periods = portfolio.Periods(returns, listed.astype(float), forecasts)
    last, path = portfolio.run(periods, signed, live.schedule(len(returns)), level)
    breaches = (-np.nan_to_num(returns[1:]) @ signed > path[:-1, 1])[250:]
    contributions = dict(zip(names, last.contributions.tolist(), strict=True))
    rate = float(breaches.mean()) if len(breaches) else np.nan
    return PortfolioResult(level, contributions, rate, *path.T.copy(), index=index_of(returns_by_asset))
