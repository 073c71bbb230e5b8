"""A basket's numbers after some period. They follow from its members' histories, so none is stored."""

from dataclasses import dataclass, replace

import numpy as np

from volkernels.arrays import Floats, Ints, Records, joined
from volkernels.factors.live import LiveBasket
from volkernels.factors.market import Periods
from volkernels.factors.portfolio import Portfolio

POINT = np.dtype(
    [
        ("number", "<i8"),
        # The average variance is that of ticks of size 1. `size` is the members' own, by the clock.
        *((name, "<f8") for name in ("average_variance", "size", "factor", "fresh_weight", "covered_weight")),
        *((name, "<f8") for name in ("volatility", "value_at_risk", "outcome", "limit")),
    ]
)


def mean_size(sizes: Floats, weights: Floats) -> Floats:
    """The weighted root mean square of the clock's sizes, along the last axis. It is 1 with no weight."""
    total = weights.sum(axis=-1)
    return np.asarray(np.sqrt(1 + (weights * (sizes**2 - 1)).sum(axis=-1) / np.where(total > 0, total, 1)))


def points(numbers: Ints, periods: Periods, weights: Floats, tracked: Records, steps: Records) -> Records:
    """One POINT for each period, from the outputs of `LiveBasket.advance` and `Portfolio.after`."""
    rows = np.empty(len(numbers), POINT)
    rows["number"], rows["size"] = numbers, mean_size(periods.sizes, np.abs(weights) * (periods.ticks > 0))
    for name in ("average_variance", "factor", "fresh_weight", "covered_weight"):
        rows[name] = tracked[name]
    for name in ("volatility", "value_at_risk", "outcome", "limit"):
        rows[name] = steps[name]
    rows["average_variance"][np.isnan(tracked["average_variance"])] = 0
    return rows


@dataclass
class BasketState:
    """A basket's two models after some period, of average volatility and of risk, with their past."""

    length: int
    """Of a period, in nanoseconds."""
    live: LiveBasket
    portfolio: Portfolio
    path: Records
    """One POINT for each period so far."""

    @property
    def time(self) -> int:
        """The start of the latest period, in nanoseconds. 0 before any."""
        return self.start_of(int(self.path["number"][-1])) if len(self.path) else 0

    def start_of(self, number: int) -> int:
        """When the period of this number begins, in nanoseconds."""
        return max(number * self.length, -(2**63))

    def after(self, numbers: Ints, periods: Periods) -> "BasketState":
        """The state some periods later. This one stays as it is."""
        if not len(numbers):
            return self
        live = replace(self.live, factor=self.live.factor.copy(), members=self.live.members.copy())
        portfolio, steps = self.portfolio.after(periods)
        tracked = live.advance(periods.returns / periods.sizes)
        added = points(numbers, periods, portfolio.weights, tracked, steps)
        return BasketState(self.length, live, portfolio, joined([self.path, added]))
