"""`volstream.basket_volatility` and `volstream.portfolio_risk`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from volkernels.arrays import Floats
from volkernels.factors import live, portfolio, two_sided
from volkernels.factors.market import Periods
from volstream.engine.columns import TICK, discount
from volstream.offline.inputs import Observed, as_floats, as_panel, index_of
from volstream.offline.panels import backtest_panel
from volstream.offline.results import PathResult
from volstream.offline.walk import Progress, walk
from volstream.settings import Settings
from volstream.tables import table

_TWO_SIDED_MEMBERS, _TWO_SIDED_ROWS = 2000, 20
_SHOWN_MEMBERS = 40
_UNSCORED_PERIODS = 250


@dataclass(repr=False, eq=False)
class BasketResult(PathResult):
    """The average volatility of a basket's members, period by period.

    Attributes:
        method: "live" or "two-sided".
        factors: The number of common factors.
        loadings: By member, the slope of its log variance on the common factor, at the end. Their mean is 1.
            Empty with "two-sided".
        common_shares: By member, the share of the variance of its log variance that the factor explains.
            Empty with "two-sided".
        next_average_variance: The forecast for the period after the last. NaN with "two-sided".
        average_variance: The weighted mean of the members' variances, which is not the portfolio's variance.
            Shape (T,), and NaN until a member has reported.
        average_volatility: Its square root, a standard deviation per period. Shape (T,).
        common_factor: The part of the log variance that members share, shape (T,). NaN with "two-sided".
        fresh_weight: The share of the weight that reported in each period, from 0 to 1. Shape (T,).
    """

    COLUMNS = ("average_variance", "average_volatility", "common_factor", "fresh_weight")
    method: str
    factors: int
    loadings: dict[str, float]
    common_shares: dict[str, float]
    next_average_variance: float
    average_variance: Any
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
        if rows:
            lines.append(table(("member", "loading", "common share"), rows[:_SHOWN_MEMBERS]))
        return "\n".join(lines)


@dataclass(repr=False, eq=False)
class PortfolioResult(PathResult):
    """A portfolio's risk. Row t of each column is the forecast for period t + 1, in the returns' units.

    Attributes:
        level: The tail probability of the value at risk and the expected shortfall.
        contributions: By member, its part of the last volatility. They sum to it, and a hedge's is negative.
        breach_rate: How often the next period's loss exceeded the value at risk, after the first 250 periods.
            NaN for a shorter series.
        portfolio_volatility: The standard deviation of the weighted sum of returns, shape (T,).
        value_at_risk: The loss that is exceeded with the probability `level`, shape (T,). Losses are
            positive.
        expected_shortfall: The mean loss beyond that, shape (T,).
    """

    COLUMNS = ("portfolio_volatility", "value_at_risk", "expected_shortfall")
    level: float
    contributions: dict[str, float]
    breach_rate: float
    portfolio_volatility: Any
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
    """Estimate the average variance of a basket's members in each period.

    Args:
        returns_by_asset: Log returns, oldest first, shape (T, N): an array, a data frame, or a dict of N
            series. NaN means that an asset has no return in that period.
        weights: Shape (N,), or a dict or Series by name, in which an asset that is left out gets 0. They
            count by their size, and are scaled to sum to 1. By default they are equal.
        method: "live" uses the past alone, as the daemon does. "two-sided" is Focker and Triacca's proxy,
            which looks ahead.
        factors: For "two-sided", the number of common factors, from 1 to 8. By default the data choose.

    Returns:
        Columns of shape (T,), which keep a pandas index, and each member's loading.

    Example:
        >>> import volstream
        >>> returns = {name: volstream.simulate(300, seed=k).returns for k, name in enumerate("ABC")}
        >>> basket = volstream.basket_volatility(returns)
        >>> basket.average_volatility.shape, list(basket.loadings)
        ((300,), ['A', 'B', 'C'])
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
    peers: bool = False,
    seed: int = 0,
    progress: Progress | None = None,
) -> PortfolioResult:
    """Walk forward through a portfolio's risk, as the daemon would serve it.

    Args:
        returns_by_asset: Log returns, oldest first, shape (T, N): an array, a data frame, or a dict of N
            series. NaN means that an asset has no return in that period.
        weights: Shape (N,), or a dict or Series by name, in which an asset that is left out gets 0. They are
            not scaled, and a negative one is short. By default each is 1 / N.
        level: The tail probability of the value at risk and the expected shortfall, from 0.001 to 0.5.
        next_volatility: The members' own forecasts, shape (T, N): row t holds the standard deviations for
            period t + 1. By default each member goes through the daemon's engine, and the returns that it
            retracts teach the portfolio nothing, though they count in `breach_rate`.
        refit: Whether that engine re-estimates the members' parameters. Without it the walk is far quicker.
        peers: Whether the members inform each other's forecasts, as with that setting.
        seed: Fixes the random numbers. The same seed gives the same bits.
        progress: Called now and then with the share of the work that is done, from 0 to 1.

    Returns:
        The volatility, value at risk and expected shortfall after each period, and each member's part.

    Example:
        >>> import volstream
        >>> returns = {name: volstream.simulate(300, seed=k).returns for k, name in enumerate("AB")}
        >>> risk = volstream.portfolio_risk(returns, {"A": 1, "B": -1}, refit=False)
        >>> print(f"{risk.portfolio_volatility[-1]:.3f} {risk.value_at_risk[-1]:.3f}")
        0.010 0.026
    """
    returns, names = as_panel(returns_by_asset)
    signed, known = _weights(weights, names), ~np.isnan(returns)
    if not 0.001 <= level <= 0.5:
        raise ValueError("level must lie between 0.001 and 0.5")
    # A member is listed from its first return to its last.
    listed = np.maximum.accumulate(known) & np.maximum.accumulate(known[::-1])[::-1]
    counted = returns.copy()
    if next_volatility is None and peers:
        served = backtest_panel(returns, seed=seed, progress=progress, refit=refit).next_volatility
        forecasts = np.nan_to_num(served)
    elif next_volatility is None:
        forecasts, settings = np.zeros(returns.shape), Settings(refit=refit, seed=seed)
        for member in np.flatnonzero(known.any(axis=0)):
            rows = listed[:, member]
            walked, ticks = walk(Observed(returns[rows, member]), settings), np.zeros(rows.sum(), TICK)
            discount(ticks, 1, walked.suspects)
            forecasts[rows, member] = walked.estimates["next_volatility"]
            counted[np.flatnonzero(rows)[np.isnan(ticks["return"])], member] = np.nan
            if progress:
                progress((member + 1) / len(names))
    else:
        forecasts = np.nan_to_num(as_floats(next_volatility, "next_volatility"))
        if forecasts.shape != returns.shape:
            raise ValueError("next_volatility must have the shape of the returns")
    periods = Periods.plain(counted, listed.astype(float), forecasts)
    last, steps = portfolio.run(periods, signed, live.schedule(len(returns)), level)
    volatility, value_at_risk, shortfall = (
        steps[name].copy() for name in ("volatility", "value_at_risk", "expected_shortfall")
    )
    losses = -np.nan_to_num(returns[1:]) @ signed
    breaches = (losses > value_at_risk[:-1])[_UNSCORED_PERIODS:]
    contributions = dict(zip(names, last.contributions(last.volatilities()).tolist(), strict=True))
    rate = float(breaches.mean()) if len(breaches) else np.nan
    return PortfolioResult(
        level, contributions, rate, volatility, value_at_risk, shortfall, index=index_of(returns_by_asset)
    )
