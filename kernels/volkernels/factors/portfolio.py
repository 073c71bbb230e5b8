"""Walks a portfolio of fixed weights through a `Market`: its forecasts, and what then happened."""

import math
from dataclasses import dataclass

import numpy as np

from volkernels.arrays import Floats, Records
from volkernels.factors.live import ESTIMATION_WINDOW
from volkernels.factors.market import Market, Periods

LEVEL = 0.01
"""Of the value at risk whose breaches a basket records."""
WARM_UP = 100
"""Periods before forecasts are held to account."""
STEP = np.dtype(
    [
        # Of the next period.
        ("volatility", "<f8"),
        ("value_at_risk", "<f8"),
        ("expected_shortfall", "<f8"),
        # Of this one: the portfolio's return, and the value at risk that stood for it. NaN if not scored.
        ("outcome", "<f8"),
        ("limit", "<f8"),
    ]
)


@dataclass(frozen=True)
class Portfolio:
    """A market, and the forecast for one portfolio in it. It never changes."""

    weights: Floats
    """Negative is short. With all of them 0, only the market is followed."""
    market: Market
    level: float = LEVEL
    multiple: float = 0.0
    """The next period's value at risk over its volatility."""

    def volatilities(self) -> Floats:
        """Of each member in the next period, if its ticks there all have the size of the first."""
        return np.asarray(self.market.tick_volatility * np.sqrt(self.market.ticks_per_period()))

    def contributions(self, volatilities: Floats) -> Floats:
        """Each member's part of the portfolio's volatility. They sum to it, and a hedge's is negative."""
        exposures = self.weights * volatilities
        return exposures * self.market.correlations.matrix.marginals(exposures)

    def _score(self, period: Periods) -> tuple[float, float]:
        """The period's return, and the value at risk that stood for it."""
        market, volatilities = self.market, self.volatilities()
        counted = (np.abs(period.returns) > 0) & (volatilities * self.weights != 0)
        if not counted.any() or market.age.max() < WARM_UP:
            return math.nan, math.nan
        # The clock knew beforehand how a period of many ticks would go on after its first.
        many = (market.ticks_per_period() > 1) & (period.ticks > 0)
        volatilities = np.where(many, market.tick_volatility * np.sqrt(period.lengths), volatilities)
        outcome = self.weights[counted] @ period.returns[counted]
        return float(outcome), self.multiple * float(self.contributions(volatilities).sum())

    def after(self, periods: Periods, standardised: Floats | None = None) -> tuple["Portfolio", Records]:
        """The state some periods later, and a STEP for each. `standardised` receives the members' z."""
        steps, now = np.zeros(len(periods.returns), STEP), self
        for t in range(len(steps)):
            before, (market, z) = now, now.market.after(period := periods.row(t))
            now = Portfolio(self.weights, market, self.level)
            if standardised is not None:
                standardised[t] = z
            if self.weights.any():
                volatilities = now.volatilities()
                volatility = now.contributions(volatilities).sum()
                at_risk, shortfall = market.multiples(self.weights * volatilities, [self.level])[0]
                steps[t] = volatility, at_risk * volatility, shortfall * volatility, *before._score(period)
                now = Portfolio(self.weights, market, self.level, float(at_risk))
        return now, steps


def run(
    periods: Periods, weights: Floats, estimates: list[int], level: float = LEVEL
) -> tuple[Portfolio, Records]:
    """Walk forward, estimating the correlations afresh before each of these rows. Gives a STEP a period."""
    portfolio, parts = Portfolio(weights, Market.of(len(weights)), level), []
    standardised, done = np.empty(periods.returns.shape), 0
    for row in estimates:
        portfolio, steps = portfolio.after(periods.rows(done, row), standardised[done:row])
        market = portfolio.market.with_estimate(standardised[max(row - ESTIMATION_WINDOW, 0) : row])
        portfolio, done = Portfolio(weights, market, level, portfolio.multiple), row
        parts.append(steps)
    portfolio, steps = portfolio.after(periods.rows(done))
    return portfolio, np.concatenate([*parts, steps])
