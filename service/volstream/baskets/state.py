"""A basket's numbers after some period. They follow from its members' histories, so none is stored."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from volkernels.arrays import Floats, Ints, Records, joined
from volkernels.factors.live import LiveBasket
from volkernels.factors.portfolio import Periods, Portfolio

POINT = np.dtype(
    [
        ("number", "<i8"),
        *((name, "<f8") for name in ("average_variance", "factor", "fresh_weight", "covered_weight")),
        ("portfolio_volatility", "<f8"),
    ]
)


def points(numbers: Ints, tracked: Records, forecasts: Floats) -> Records:
    """One POINT for each period, from the outputs of `LiveBasket.advance` and `Portfolio.advance`."""
    rows = np.empty(len(numbers), POINT)
    rows["number"], rows["portfolio_volatility"] = numbers, forecasts[:, 0]
    for name in ("average_variance", "factor", "fresh_weight", "covered_weight"):
        rows[name] = tracked[name]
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

    def after(self, numbers: Ints, periods: Periods) -> "BasketState":
        """The state some periods later. This one stays as it is."""
        if not len(numbers):
            return self
        live = replace(self.live, factor=self.live.factor.copy(), members=self.live.members.copy())
        portfolio = copy.copy(self.portfolio)  # it replaces its arrays, and never writes to them
        portfolio.correlations = copy.copy(portfolio.correlations)
        added = points(numbers, live.advance(periods.returns), portfolio.advance(periods))
        return BasketState(self.length, live, portfolio, joined([self.path, added]))
