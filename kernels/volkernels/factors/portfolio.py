"""The risk of a weighted portfolio in the next period, from its members' volatility forecasts.

variance = sum_ij w_i s_i C_ij s_j w_j, where s are the members' forecasts and C is `Correlations`.

Its tails are those of its own past returns, each divided by the volatility that was forecast for it
(filtered historical simulation).
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from volkernels.arrays import Floats
from volkernels.factors import correlation
from volkernels.factors.correlation import Correlations
from volkernels.factors.live import ESTIMATION_WINDOW
from volkernels.factors.tracking import DROPPED_AFTER

_KEPT_OUTCOMES = 1500
_SETTLING_PERIODS = 20
_RATE_MEMORY = 250
# The past is pooled with this many quantiles of a t law, which carry the tails while it is short.
_PRIOR_OUTCOMES, _PRIOR_NU = 250, 5


class Periods(NamedTuple):
    """Period-by-member arrays."""

    returns: Floats
    """Summed over the period; NaN where there was none."""
    ticks: Floats
    """How many there were, those with a missing return included."""
    next_volatility: Floats
    """Per tick, as forecast after the period's last tick. Read only where there was a tick."""

    def rows(self, first: int, end: int | None = None) -> "Periods":
        return Periods(*(values[first:end] for values in self))


@functools.cache
def _prior_outcomes() -> Floats:
    levels = (np.arange(_PRIOR_OUTCOMES) + 0.5) / _PRIOR_OUTCOMES
    return np.asarray(special.stdtrit(_PRIOR_NU, levels) * math.sqrt(1 - 2 / _PRIOR_NU))


@dataclass
class Portfolio:
    weights: Floats
    """Negative is short."""
    correlations: Correlations
    tick_volatility: Floats
    tick_rate: Floats
    """Ticks per period."""
    age: Floats
    idle: Floats
    contributions: Floats
    """Each member's part of the volatility. They sum to it, and a hedge's part is negative."""
    outcomes: Floats
    """Past returns of the portfolio, in units of their forecast volatility."""

    @staticmethod
    def of(weights: Floats) -> "Portfolio":
        volatility, rate, age, idle, contributions = np.zeros((5, len(weights)))
        return Portfolio(
            weights, Correlations.prior(len(weights)), volatility, rate, age, idle, contributions, np.empty(0)
        )

    @property
    def volatility(self) -> float:
        return max(float(self.contributions.sum()), 0.0)

    def advance(
        self, periods: Periods, standardised: Floats | None = None, level: float | None = None
    ) -> Floats:
        """Gives a row after each period: the next volatility, and the risks at `level` if one is given.

        `standardised` receives the members' z.
        """
        forecasts = np.empty((len(periods.returns), 3 if level else 1))
        for t, (returns, ticks, next_volatility) in enumerate(zip(*periods, strict=True)):
            ticked, forecast = ticks > 0, self.volatility
            usable = (np.abs(returns) > 0) & (self.tick_volatility > 0)
            if forecast > 0 and usable.any() and self.age.max() > _SETTLING_PERIODS:
                outcome = float(self.weights @ np.where(usable, returns, 0.0)) / forecast
                self.outcomes = np.append(self.outcomes[1 - _KEPT_OUTCOMES :], outcome)
            scales = np.where(usable, self.tick_volatility * np.sqrt(ticks), np.nan)
            z = np.clip(returns / scales, -correlation.LARGEST_Z, correlation.LARGEST_Z)
            self.correlations.update(z)
            if standardised is not None:
                standardised[t] = z

            self.tick_volatility = np.where(ticked, next_volatility, self.tick_volatility)
            self.idle = np.where(ticked, 0.0, self.idle + 1)
            held = (self.tick_volatility > 0) & (self.idle <= DROPPED_AFTER)
            self.age = self.age + held
            self.tick_rate = self.tick_rate + held * (ticks - self.tick_rate) / np.clip(
                self.age, 1, _RATE_MEMORY
            )
            exposures = held * self.weights * self.tick_volatility * np.sqrt(self.tick_rate)
            parts = exposures * self.correlations.times(exposures)
            self.contributions = parts / math.sqrt(max(parts.sum(), 1e-300))
            forecasts[t] = (self.volatility, *self.risks((level,))[0]) if level else self.volatility
        return forecasts

    def adopt(self, standardised: Floats) -> None:
        """Re-estimate the correlations from the latest periods."""
        self.correlations = correlation.estimate(standardised)
        for z in standardised[-100:]:
            self.correlations.update(z)

    def risks(self, levels: tuple[float, ...]) -> list[tuple[float, float]]:
        """Value at risk and expected shortfall at each tail probability. Losses are positive."""
        losses = -np.sort(np.concatenate([self.outcomes, _prior_outcomes()])) * self.volatility
        counts = [max(round(level * len(losses)), 1) for level in levels]
        return [(float(losses[count - 1]), float(losses[:count].mean())) for count in counts]


def run(
    periods: Periods, weights: Floats, estimates: list[int], level: float | None = None
) -> tuple[Portfolio, Floats]:
    """Walk forward, re-estimating before each of these rows. Gives the forecast after each period."""
    portfolio, standardised = Portfolio.of(weights), np.empty(periods.returns.shape)
    parts, done = [], 0
    for row in estimates:
        parts.append(portfolio.advance(periods.rows(done, row), standardised[done:row], level))
        portfolio.adopt(standardised[max(row - ESTIMATION_WINDOW, 0) : row])
        done = row
    return portfolio, np.concatenate([*parts, portfolio.advance(periods.rows(done), None, level)])
