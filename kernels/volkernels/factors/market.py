"""What a set of assets' returns will do together, whatever is held of them.

covariance_ij = s_i C_ij s_j, where s are the members' own forecasts and C is `Correlations`. The tails come
from `Scenarios`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats
from volkernels.factors import correlation
from volkernels.factors.correlation import Correlations
from volkernels.factors.covariance import Covariance
from volkernels.factors.scenarios import Scenarios
from volkernels.factors.tracking import DROPPED_AFTER
from volkernels.jit import kernel

PERSISTENCE = 0.98
"""Of a member's variance, the part of its distance from its usual one that is left a tick later."""
_MEMORY = 250
_LARGEST_LEAP = 10.0
# A member at such a rate ticks once a period, and misses some for holidays or weekends.
_FEWEST_TICKS, _MOST_TICKS = 0.6, 1.1
_SETTLING_PERIODS = 20
_YOUNG_SHARE = 0.2
"""Scenarios reach back only until members with this share of the squared exposure are missing."""


class Periods(NamedTuple):
    """What the members did in each period, as period-by-member arrays."""

    returns: Floats
    """Summed over the period; NaN where there was none."""
    ticks: Floats
    """How many, those with a missing return included."""
    next_volatility: Floats
    """Per tick, as forecast after the period's last tick. Read only where there was a tick."""
    sizes: Floats
    """The root mean square of the sizes that the clock gave those ticks; 1 where there was none."""
    lengths: Floats
    """The variance that the clock gave the whole period, over that of its first tick."""

    @staticmethod
    def plain(returns: Floats, ticks: Floats, next_volatility: Floats) -> "Periods":
        """Periods in which the clock gives every tick the same size."""
        return Periods(returns, ticks, next_volatility, np.ones(returns.shape), ticks)

    def rows(self, first: int, end: int | None = None) -> "Periods":
        """The periods from `first` up to, but not including, `end`."""
        return Periods(*(values[first:end] for values in self))

    def row(self, t: int) -> "Periods":
        """One period, with a value for each member in each array."""
        return Periods(*(values[t] for values in self))


@kernel
def _follow(members: Floats, period: Periods, z: Floats) -> None:
    """Advance the rows of `members` by a period. Fills z, with NaN for a zero or a gap."""
    volatility, rate, age, idle, usual = members[0], members[1], members[2], members[3], members[4]
    for i in range(len(z)):
        z[i], idle[i] = math.nan, idle[i] + 1
        if period.ticks[i] > 0:
            if volatility[i] > 0:
                due = volatility[i] * math.sqrt(period.lengths[i])
                if abs(period.returns[i]) > 0:
                    z[i] = period.returns[i] / due
                plain = (due / period.sizes[i]) ** 2 / period.ticks[i]
                if age[i] > _SETTLING_PERIODS and usual[i] > 0:
                    plain = min(plain, _LARGEST_LEAP * usual[i])
                usual[i] += (plain - usual[i]) / min(max(age[i], 1.0), _MEMORY)
            volatility[i], idle[i] = period.next_volatility[i], 0.0
        if volatility[i] > 0 and idle[i] <= DROPPED_AFTER:
            age[i] += 1
            rate[i] += (period.ticks[i] - rate[i]) / min(age[i], _MEMORY)


class Outlook(NamedTuple):
    """What the clock says of each member's ticks up to some horizon. Sizes count over the first tick's."""

    lengths: Floats
    """The sum of the squared sizes."""
    lasting: Floats
    """The same, with the tick that is k after the first weighted by PERSISTENCE^k."""

    @staticmethod
    def plain(ticks: Floats) -> "Outlook":
        """That of so many ticks of one size. Less than one stands for the chance of a tick."""
        return Outlook(ticks, np.minimum((1 - PERSISTENCE**ticks) / (1 - PERSISTENCE), ticks))


@dataclass(frozen=True)
class Market:
    """The state of the risk model. Each array has a value for each member. It never changes."""

    correlations: Correlations
    scenarios: Scenarios
    tick_volatility: Floats
    """The latest forecast, as a standard deviation per tick."""
    tick_rate: Floats
    """Ticks per period."""
    age: Floats
    """Periods for which the member has counted."""
    idle: Floats
    """Periods since its last tick."""
    usual_variance: Floats
    """Of a tick of size 1, on average over recent forecasts."""

    @staticmethod
    def of(size: int) -> "Market":
        """One of so many members, which has seen nothing."""
        return Market(Correlations.prior(size), Scenarios.none(), *np.zeros((5, size)))

    def after(self, period: Periods) -> tuple["Market", Floats]:
        """The state a period later, and the members' standardised returns in it."""
        members = np.array([self.tick_volatility, self.tick_rate, self.age, self.idle, self.usual_variance])
        z, scenarios = np.empty(len(self.age)), self.scenarios
        _follow(members, period, z)
        bounded, seen = np.clip(z, -correlation.LARGEST_Z, correlation.LARGEST_Z), ~np.isnan(z)
        if seen.any() and self.age.max() > _SETTLING_PERIODS:
            common = self.correlations.common_weights() * seen
            spread = math.sqrt(max(float(common @ self.correlations.matrix.times(common)), 1e-300))
            scenarios = scenarios.after(np.where(seen, z, 0), float(common[seen] @ bounded[seen]) / spread)
        return Market(self.correlations.after(bounded), scenarios, *members), bounded

    def with_estimate(self, standardised: Floats) -> "Market":
        """With the correlations estimated afresh from these latest periods."""
        correlations = correlation.estimate(standardised)
        for z in standardised[-100:]:
            correlations = correlations.after(z)
        return replace(self, correlations=correlations)

    def ticks_per_period(self) -> Floats:
        """How many each member is expected to have. 0 for one that has no forecast, or is long silent."""
        rate = np.where((self.tick_rate > _FEWEST_TICKS) & (self.tick_rate < _MOST_TICKS), 1, self.tick_rate)
        return np.asarray(rate * ((self.tick_volatility > 0) & (self.idle <= DROPPED_AFTER)))

    def volatilities(self, next_volatility: Floats, next_sizes: Floats, outlook: Outlook) -> Floats:
        """The standard deviation of each member's return up to a horizon.

        Its variance starts at that of `next_volatility`, which includes the clock's `next_sizes`, and reverts
        to its usual one.
        """
        usual = np.where(self.usual_variance > 0, self.usual_variance * next_sizes**2, next_volatility**2)
        later = np.maximum(outlook.lengths - outlook.lasting, 0)
        return np.asarray(np.sqrt(next_volatility**2 * outlook.lasting + usual * later))

    def covariance(self, volatilities: Floats) -> Covariance:
        """Of returns with these standard deviations."""
        return self.correlations.matrix.scaled(volatilities)

    def multiples(self, exposures: Floats, levels: Sequence[float], periods: float = 1.0) -> Floats:
        """See `Scenarios.multiples`."""
        matrix, common = self.correlations.matrix, self.correlations.common_weights() * (self.age > 0)
        along = matrix.times(common)
        variances = float(exposures @ matrix.times(exposures)) * float(common @ along)
        # Of a lone member's surprises, its own forecast has taken account already.
        others = 1 - 1 / max(int(np.count_nonzero(self.age)), 1)
        share = others * float(exposures @ along) ** 2 / variances if variances > 0 else 0.0
        youngest = np.argsort(self.age)
        squares = (exposures[youngest] ** 2).cumsum()
        depth = int(self.age[youngest[squares.searchsorted(_YOUNG_SHARE * squares[-1])]])
        return self.scenarios.multiples(exposures, share, depth, levels, periods)
