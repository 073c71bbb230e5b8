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
from volkernels.jit import kernel

_KEPT_OUTCOMES = 1500
_SETTLING_PERIODS = 20
_RATE_MEMORY = 250
# The past is pooled with this many quantiles of a t law, which carry the tails while it is short.
_PRIOR_OUTCOMES, _PRIOR_NU = 250, 5


class Periods(NamedTuple):
    """What the members did in each period, as period-by-member arrays."""

    returns: Floats
    """Summed over the period; NaN where there was none."""
    ticks: Floats
    """How many there were, those with a missing return included."""
    next_volatility: Floats
    """Per tick, as forecast after the period's last tick. Read only where there was a tick."""

    def rows(self, first: int, end: int | None = None) -> "Periods":
        """The periods from `first` up to, but not including, `end`."""
        return Periods(*(values[first:end] for values in self))


@functools.cache
def _prior_outcomes() -> Floats:
    levels = (np.arange(_PRIOR_OUTCOMES) + 0.5) / _PRIOR_OUTCOMES
    return np.asarray(special.stdtrit(_PRIOR_NU, levels) * math.sqrt(1 - 2 / _PRIOR_NU))


@kernel
def _standardise(returns: Floats, ticks: Floats, volatility: Floats, weights: Floats, z: Floats) -> float:
    """Fills z, with NaN for a zero or a gap. Gives the portfolio's return, or NaN if every z is."""
    total, usable = 0.0, False
    for i in range(len(z)):
        z[i] = math.nan
        if abs(returns[i]) > 0 and volatility[i] > 0:
            total, usable = total + weights[i] * returns[i], True
            size = returns[i] / (volatility[i] * math.sqrt(ticks[i]))
            z[i] = min(max(size, -correlation.LARGEST_Z), correlation.LARGEST_Z)
    return total if usable else math.nan


@kernel
def _follow(members: Floats, ticks: Floats, next_volatility: Floats, period_volatility: Floats) -> None:
    """Advance the rows of `members` by a period. A member that is not held has a volatility of 0."""
    volatility, rate, age, idle = members[0], members[1], members[2], members[3]
    for i in range(len(ticks)):
        idle[i], period_volatility[i] = idle[i] + 1, 0.0
        if ticks[i] > 0:
            volatility[i], idle[i] = next_volatility[i], 0.0
        if volatility[i] > 0 and idle[i] <= DROPPED_AFTER:
            age[i] += 1
            rate[i] += (ticks[i] - rate[i]) / min(age[i], _RATE_MEMORY)
            period_volatility[i] = volatility[i] * math.sqrt(rate[i])


@dataclass
class Portfolio:
    """The state of one portfolio's risk model. Arrays have a value for each member, except `outcomes`."""

    weights: Floats
    """Negative is short."""
    correlations: Correlations
    tick_volatility: Floats
    """The latest forecast, as a standard deviation per tick."""
    tick_rate: Floats
    """Ticks per period."""
    age: Floats
    """Periods for which the member has counted."""
    idle: Floats
    """Periods since its last tick."""
    contributions: Floats
    """Each member's part of the volatility. They sum to it, and a hedge's part is negative."""
    outcomes: Floats
    """Past returns of the portfolio, in units of their forecast volatility."""

    @staticmethod
    def of(weights: Floats) -> "Portfolio":
        """A portfolio that has seen nothing."""
        volatility, rate, age, idle, contributions = np.zeros((5, len(weights)))
        return Portfolio(
            weights, Correlations.prior(len(weights)), volatility, rate, age, idle, contributions, np.empty(0)
        )

    @property
    def volatility(self) -> float:
        """The standard deviation of the portfolio's return in the next period."""
        return max(float(self.contributions.sum()), 0.0)

    def advance(
        self, periods: Periods, standardised: Floats | None = None, level: float | None = None
    ) -> Floats:
        """Gives a row after each period: the next volatility, and the risks at `level` if one is given.

        `standardised` receives the members' z.
        """
        forecasts = np.empty((len(periods.returns), 3 if level else 1))
        members = np.array([self.tick_volatility, self.tick_rate, self.age, self.idle], float)
        self.tick_volatility, self.tick_rate, self.age, self.idle = members
        z, period_volatility = np.empty((2, len(self.weights)))
        for t, (returns, ticks, next_volatility) in enumerate(zip(*periods, strict=True)):
            outcome = _standardise(returns, ticks, self.tick_volatility, self.weights, z)
            forecast = self.volatility
            if forecast > 0 and not math.isnan(outcome) and self.age.max() > _SETTLING_PERIODS:
                self.outcomes = np.concatenate([self.outcomes[1 - _KEPT_OUTCOMES :], [outcome / forecast]])
            self.correlations.update(z)
            if standardised is not None:
                standardised[t] = z

            _follow(members, ticks, next_volatility, period_volatility)
            exposures = self.weights * period_volatility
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
