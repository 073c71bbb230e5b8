"""One asset's bars while its prices are being sampled into them."""

import itertools
import math

from msgspec import Struct, field

from volstream.engine.inputs import Bar, Tick

PARTS = 10
"""A bar's realised variance comes from the mean prices of this many equal parts of it."""
_FEWEST_PARTS = 3
_LEAST_KEPT = 0.1
"""Of the squares, once the bounce has been taken out."""


def _spread_of_mean(count: int) -> float:
    """The variance of the mean of so many points of a random walk, about the first, in single steps."""
    return (count - 1) * (2 * count - 1) / (6 * count)


class OpenBar(Struct, array_like=True, gc=False):
    """The sums from which a bar is made. Times are in nanoseconds."""

    end: int
    close_time: int
    close: float
    low: float
    high: float
    previous: float
    """The price that came last, which is the close unless it was late."""
    arrival: int = 0
    change: float = 0.0
    reversals: float = 0.0
    """Minus the sum of each change of price times the one before. Only a bounce adds to it, on average."""
    given_variance: float = 0.0
    """The sum of the realised variances of shorter bars."""
    sums: list[float] = field(default_factory=lambda: [0.0] * PARTS)
    counts: list[int] = field(default_factory=lambda: [0] * PARTS)
    regressors: dict[str, float | None] | None = None
    is_served: bool = False
    """Whether the asset's filter has the bar as it now stands."""

    def add(self, part: int, time: int, price: float) -> None:
        """Count a price in one of the bar's parts."""
        if time >= self.close_time:
            self.close_time, self.close = time, price
        if price > self.high:
            self.high = price
        elif price < self.low:
            self.low = price
        change = price - self.previous
        self.reversals -= change * self.change
        self.previous, self.change, self.is_served = price, change, False
        self.sums[part] += price
        self.counts[part] += 1

    def add_extras(self, tick: Tick) -> None:
        """What a shorter bar, or a tick with regressors, brings beside its price."""
        if tick.extremes is not None:
            self.low, self.high = min(self.low, tick.extremes[0]), max(self.high, tick.extremes[1])
        self.given_variance += tick.bar.realised_variance if tick.bar else 0.0
        if tick.regressors:
            self.regressors = (self.regressors or {}) | tick.regressors

    def price_variance(self) -> float:
        """Of the change of price over the bar, or 0 with too few prices.

        Averaging within each part removes most of the bounce between bid and ask (Jacod, Li, Mykland,
        Podolskij and Vetter, 2009), and the covariance of successive changes gives the rest (Roll, 1984).
        """
        parts = [(total / count, count) for total, count in zip(self.sums, self.counts, strict=True) if count]
        if len(parts) < _FEWEST_PARTS:
            return 0.0
        prices = sum(self.counts)
        bounce = max(self.reversals, 0.0) / (prices - 2)
        squares = noise = steps = 0.0
        for (mean, count), (next_mean, next_count) in itertools.pairwise(parts):
            squares += (next_mean - mean) * (next_mean - mean)
            noise += bounce * (1 / count + 1 / next_count)
            steps += 1 + _spread_of_mean(count) + _spread_of_mean(next_count)
        variance = max(squares - noise, _LEAST_KEPT * squares) * prices / steps
        return variance if variance < math.inf else 0.0

    def as_tick(self, differences: bool) -> Tick:
        """With `differences` its measures are in the units of the price, and otherwise of its logarithm."""
        variance = self.price_variance() if self.high > self.low else 0.0
        if differences:
            bar = Bar(self.high - self.low, self.given_variance or variance)
        else:
            spread = math.log(self.high) - math.log(self.low)
            bar = Bar(spread, self.given_variance or variance / self.close / self.close)
        return Tick("", self.end, self.close, True, self.arrival, None, bar, self.regressors)


class Sampler(Struct, array_like=True, eq=False):
    """All that one asset's sampling must remember. Times are in nanoseconds."""

    length: int
    first_start: int
    """Of the first bar that it made."""
    time: int
    """That of the latest price, but for a leap that no second price has borne out."""
    bars: list[OpenBar] = []
    """Those that a price may still join, in order."""
    leap: int | None = None
    backfill: "Sampler | None" = None
    """With `corrections`, it samples the prices from before `first_start`."""
