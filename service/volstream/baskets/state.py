"""A basket's numbers after some period. They follow from its members' histories, so none is stored."""

import copy
from dataclasses import dataclass

import numpy as np

from volkernels.arrays import Floats, Ints, Records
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
    rows = np.empty(len(numbers), POINT)
    rows["number"], rows["portfolio_volatility"] = numbers, forecasts[:, 0]
    for name in ("average_variance", "factor", "fresh_weight", "covered_weight"):
        rows[name] = np.nan_to_num(tracked[name])
    return rows


@dataclass
class BasketState:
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
        live, portfolio = copy.deepcopy((self.live, self.portfolio))
        added = points(numbers, live.advance(periods.returns), portfolio.advance(periods))
        return BasketState(self.length, live, portfolio, np.concatenate([self.path, added]))
