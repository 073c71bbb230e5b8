"""What a basket's other members say about each member's next return.

A member's surprise e is its return over its own forecast. Its log variance gains, for each of its last
MEMORY ticks and fading by DECAY a tick,

    0.306 others' mean size(e) - 0.132 own size(e) - 0.139 others' mean sign(e) + 0.052 own sign(e)

where the others are those that ticked in the same period, and size and sign are those of the news model. The
member's own filter has counted its own surprise already, and counts it too much if nobody shared it. The
weights are those that forecast the tuning half of the US and Indian stocks best.
"""

import numpy as np

from volkernels.arrays import Floats, Ints
from volstream.baskets.alignment import usual_length
from volstream.baskets.tracker import marks_of
from volstream.engine.columns import Columns
from volstream.settings import Basket

MEMORY, DECAY = 40, 0.9
FETCHED = MEMORY + 1
"""Ticks of each member: the one before the first has its forecast."""
_OTHERS_SIZE, _OWN_SIZE, _OTHERS_SIGN, _OWN_SIGN = 0.306, -0.132, -0.139, 0.052
_MEAN_SIZE, _LARGEST_SURPRISE, _LARGEST_LIFT = 0.3, 5.0, 2.0
_FADING = DECAY ** ((np.arange(MEMORY)[:, None] - np.arange(MEMORY)) % MEMORY)
"""By the place of a member's last tick, the weight of each place."""
_REACH = 20_000
"""Periods on either side of the members' median time. A tick further off has no company."""
_SAMPLED_MEMBERS, _LENGTH_UPDATES = 9, 50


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
        self._times = np.zeros((size, MEMORY), np.int64)
        self._ticked, self._known, self._sizes, self._signs = np.zeros((4, size, MEMORY))
        self._given_length, self._length, self._updates = round(basket.period_seconds * 1e9), 0, 0

    def forget_changed(self, columns: Columns) -> bool:
        """Forget the members that are gone or whose earlier ticks have changed. If any has, fetch again."""
        index, marks = columns.copies["index"], marks_of(columns)
        if self._marks is None:
            self._marks = np.zeros((len(self.counts), marks.shape[1]), np.int64)
        changed = self.counts > 0
        changed[index] &= (self._marks[index] != marks).any(axis=1) | (
            columns.copies["count"] < self.counts[index]
        )
        self._marks[index] = marks
        if not changed.any():
            return False
        self.counts[changed] = self._forecasts[changed] = 0
        for rows in (self._ticked, self._known, self._sizes, self._signs):
            rows[changed] = 0
        self._work_out_lifts()
        return True

    def add(self, columns: Columns) -> None:
        """Take in the ticks after `counts`, or the last FETCHED of them."""
        copies, ticks = columns.copies[columns.copies["ticks"] > 0], columns.ticks
        if not len(ticks):
            return
        index, ends = copies["index"], copies["ticks"].cumsum()
        forecasts = np.roll(ticks["next_volatility"].astype(float), 1)
        follows_on = copies["count"] - copies["ticks"] == self.counts[index]
        forecasts[ends - copies["ticks"]] = np.where(follows_on, self._forecasts[index], 0)
        known = (forecasts > 0) & ~np.isnan(ticks["return"])
        errors = np.divide(ticks["return"], forecasts, np.zeros(len(ticks)), where=known)
        errors = np.clip(errors, -_LARGEST_SURPRISE, _LARGEST_SURPRISE)
        numbers = np.arange(len(ticks)) + np.repeat(copies["count"] - ends, copies["ticks"])
        places = np.repeat(index, copies["ticks"]), numbers % MEMORY
        self._times[places], self._ticked[places], self._known[places] = ticks["time"], 1, known
        self._sizes[places] = (np.log1p(errors**2 / 2) - _MEAN_SIZE) * known
        self._signs[places] = errors / np.sqrt(1 + errors**2 / 10)
        self.counts[index], self._forecasts[index] = copies["count"], ticks["next_volatility"][ends - 1]
        self._work_out_lifts()

    def _period_length(self) -> int:
        self._updates += 1
        if self._given_length:
            return self._given_length
        if not self.has_company.any() or self.counts.max() <= MEMORY or self._updates % _LENGTH_UPDATES == 0:
            sample = np.argsort(-self.counts, kind="stable")[:_SAMPLED_MEMBERS]
            times = [np.sort(self._times[k][self._ticked[k] > 0]) for k in sample]
            self._length = usual_length(np.repeat(sample, list(map(len, times))), np.concatenate(times))
        return self._length

    def _work_out_lifts(self) -> None:
        members, last = np.arange(len(self.counts)), (self.counts - 1) % MEMORY
        periods = self._times // self._period_length()
        present = periods[members, last][self.counts > 0]
        middle = np.partition(present, len(present) // 2)[len(present) // 2] if len(present) else 0
        periods = np.clip(periods - middle, -_REACH, _REACH)
        is_near = np.abs(periods[members, last]) < _REACH
        periods -= periods.min()

        def of_others(values: Floats) -> Floats:
            return np.bincount(periods.ravel(), values.ravel()).take(periods) - values

        # Dividing by one more than their number trusts a few peers less.
        others = of_others(self._known)
        shared = of_others(_OTHERS_SIZE * self._sizes + _OTHERS_SIGN * self._signs)
        own = _OWN_SIZE * self._sizes + _OWN_SIGN * self._signs
        lifts = np.einsum("ij,ij->i", (shared + others * own) / (others + 1), _FADING[last] * self._ticked)
        company = np.bincount(periods.ravel(), self._ticked.ravel())[periods[members, last]] - 1
        self.has_company = (self.counts > 0) & is_near & (company >= max((len(members) - 1) / 2, 1))
        self.lifts = np.clip(lifts, -_LARGEST_LIFT, _LARGEST_LIFT) * self.has_company


def factors(lift: float, horizon: int) -> Floats:
    """On the standard deviation of each of a member's coming returns."""
    return np.exp(0.5 * lift * DECAY ** np.arange(horizon))
