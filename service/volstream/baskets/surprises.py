"""What a basket's other members say about each member's next return.

A member's surprise e is its return over its own forecast. Its log variance gains, for each of its last
MEMORY ticks and fading by DECAY a tick,

    0.306 others' mean size(e) - 0.132 own size(e) - 0.139 others' mean sign(e) + 0.052 own sign(e)

where the others are those that ticked in the same period, and size and sign are those of the news model. The
member's own filter has counted its own surprise already, and counts it too much if nobody shared it. The
weights are those that forecast the tuning half of the US and Indian stocks best.
"""

import math

import numpy as np

from volkernels.arrays import Floats, Ints, Records
from volkernels.jit import kernel
from volstream.baskets.alignment import usual_length
from volstream.baskets.tracker import marks_of
from volstream.engine.columns import Columns
from volstream.settings import Basket

MEMORY, DECAY = 40, 0.9
FETCHED = MEMORY + 1
"""Ticks of each member: the one before the first has its forecast."""
_OTHERS_SIZE, _OWN_SIZE, _OTHERS_SIGN, _OWN_SIGN = 0.306, -0.132, -0.139, 0.052
_MEAN_SIZE, _LARGEST_SURPRISE, _LARGEST_LIFT = 0.3, 5.0, 2.0
_FADING = DECAY ** np.arange(MEMORY)
_REACH = 5_000
"""Periods on either side of the members' median time. A tick further off has no company."""
_SAMPLED_MEMBERS, _LENGTH_UPDATES = 9, 50

_SURPRISE = np.dtype(
    [("time", "i8"), ("period", "i8"), ("ticked", "f4"), ("known", "f4"), ("to_others", "f4"), ("own", "f4")]
)
"""Of one tick. `ticked` and `known`, which needs a return and its forecast, are 0 or 1. The last two are its
terms in the others' lifts and in its member's own."""
_PERIOD = np.dtype([("ticked", "f8"), ("known", "f8"), ("to_others", "f8")])
"""Sums over the ticks of one period."""


@kernel
def _take_in(
    copies: Records, ticks: Records, counts: Ints, forecasts: Floats, rows: Records, length: int
) -> None:
    """Put the ticks' surprises in their members' rows, and bring `counts` and `forecasts` up to date."""
    position = 0
    for k in range(len(copies)):
        member, count = copies[k]["index"], copies[k]["count"]
        first = count - copies[k]["ticks"]
        for number in range(first, count):
            tick, surprise = ticks[position], rows[member, number % MEMORY]
            surprise.time, surprise.period, surprise.ticked = tick.time, tick.time // length, 1
            surprise.known = surprise.to_others = surprise.own = 0
            if number == counts[member] and forecasts[member] > 0 and not math.isnan(tick["return"]):
                error = min(max(tick["return"] / forecasts[member], -_LARGEST_SURPRISE), _LARGEST_SURPRISE)
                size, sign = math.log1p(error**2 / 2) - _MEAN_SIZE, error / math.sqrt(1 + error**2 / 10)
                surprise.known = 1
                surprise.to_others = _OTHERS_SIZE * size + _OTHERS_SIGN * sign
                surprise.own = _OWN_SIZE * size + _OWN_SIGN * sign
            counts[member], forecasts[member] = number + 1, tick.next_volatility
            position += 1


@kernel
def _lift(rows: Records, counts: Ints, origin: int, sums: Records, lifts: Floats, company: Floats) -> None:
    """Fill `lifts`, and `company` with how many others ticked in the period of each member's last tick.

    `sums` comes as zeros, with an element for each period from `origin` on.
    """
    for member in range(len(rows)):
        for place in range(MEMORY):
            surprise = rows[member, place]
            if surprise.ticked and 0 <= surprise.period - origin < len(sums):
                period = sums[surprise.period - origin]
                period.ticked += 1
                period.known += surprise.known
                period.to_others += surprise.to_others
    for member in range(len(rows)):
        place, lift = counts[member] % MEMORY, 0.0
        for age in range(MEMORY):
            place = place - 1 if place else MEMORY - 1
            surprise = rows[member, place]
            if surprise.ticked and 0 <= surprise.period - origin < len(sums):
                period = sums[surprise.period - origin]
                others, shared = period.known - surprise.known, period.to_others - surprise.to_others
                # Dividing by one more than their number trusts a few peers less.
                lift += _FADING[age] * (shared + others * surprise.own) / (others + 1)
                if age == 0:
                    company[member] = period.ticked - 1
        lifts[member] = min(max(lift, -_LARGEST_LIFT), _LARGEST_LIFT)


class Surprises:
    """The members' latest surprises. Tick n of a member is at place n % MEMORY of its row.

    Attributes:
        counts: How many ticks of each member have been taken in.
        lifts: What to add to the log of each member's next variance, as of those counts.
        has_company: Whether half of a member's peers have ticked in the period of its last tick. If not, its
            lift is 0.
    """

    def __init__(self, basket: Basket) -> None:
        size = len(basket.members)
        self.counts, self.lifts, self.has_company = (
            np.zeros(size, np.int64),
            np.zeros(size),
            np.zeros(size, bool),
        )
        self._marks: Ints | None = None
        self._forecasts = np.zeros(size)
        self._rows = np.zeros((size, MEMORY), _SURPRISE)
        self._sums = np.zeros(2 * _REACH, _PERIOD)
        self._given_length = round(basket.period_seconds * 1e9)
        self._length, self._updates = self._given_length or 1, 0

    def forget_changed(self, columns: Columns) -> bool:
        """Forget the members that are gone or whose earlier ticks have changed. If any has, fetch again."""
        index, marks = columns.copies["index"], marks_of(columns)
        if self._marks is None:
            self._marks = np.zeros((len(self.counts), marks.shape[1]), np.int64)
        changed = self.counts > 0
        has_shrunk = columns.copies["count"] < self.counts[index]
        if np.array_equal(former := self._marks.take(index, axis=0), marks):  # as in nearly every period
            changed[index] &= has_shrunk
        else:
            changed[index] &= has_shrunk | (former != marks).any(axis=1)
            self._marks[index] = marks
        if not changed.any():
            return False
        self.counts[changed] = self._forecasts[changed] = 0
        self._rows[changed] = 0
        self._work_out_lifts()
        return True

    def add(self, columns: Columns) -> None:
        """Take in the ticks after `counts`, or the last FETCHED of them."""
        if len(columns.ticks):
            _take_in(columns.copies, columns.ticks, self.counts, self._forecasts, self._rows, self._length)
            self._work_out_lifts()

    def _review_period_length(self) -> None:
        self._updates += 1
        if self.has_company.any() and self.counts.max() > MEMORY and self._updates % _LENGTH_UPDATES:
            return
        sample = np.argsort(-self.counts, kind="stable")[:_SAMPLED_MEMBERS]
        times = [np.sort(row["time"][row["ticked"] > 0]) for row in self._rows[sample]]
        length = usual_length(np.repeat(sample, list(map(len, times))), np.concatenate(times))
        if length != self._length:
            self._length, self._rows["period"] = length, self._rows["time"] // length

    def _work_out_lifts(self) -> None:
        if not self._given_length:
            self._review_period_length()
        size, members = len(self.counts), np.flatnonzero(self.counts)
        present = self._rows["period"][members, (self.counts[members] - 1) % MEMORY]
        middle = np.partition(present, len(present) // 2)[len(present) // 2] if len(present) else 0
        lifts, company = np.zeros((2, size))
        self._sums.view(float).fill(0)
        _lift(self._rows, self.counts, middle - _REACH, self._sums, lifts, company)
        self.has_company = company >= max((size - 1) / 2, 1)
        self.lifts = lifts * self.has_company


def factors(lift: float, horizon: int) -> Floats:
    """On the standard deviation of each of a member's coming returns."""
    return np.exp(0.5 * lift * DECAY ** np.arange(horizon))
