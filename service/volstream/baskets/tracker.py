"""Carries a worker's estimate of a basket forward, as its members' ticks come in.

Periods that a member may still add to stay open, and are computed again with each update. A tick for
a closed period calls for a new estimate, as do a turning point, and a verdict on a member's earlier ticks or
a correction of them. Until then the old one goes on.
"""

import numpy as np

from volkernels.arrays import Ints, joined
from volstream.baskets.alignment import align
from volstream.baskets.estimation import turning_point
from volstream.baskets.state import BasketState
from volstream.engine.columns import Columns

_OPEN_PERIODS = 16
MOST_NEW_PERIODS = 500
_MARKS = ("partition", "generation", "revision", "verdicts")
_BEFORE_ALL = np.iinfo(np.int64).min


class Outdated(Exception):
    """The estimate cannot be carried forward."""


def marks_of(columns: Columns) -> Ints:
    """A row for each copy. While it stays the same, that member's history only grows."""
    return np.column_stack([columns.copies[name] for name in _MARKS])


class Tracker:
    """One basket's latest state, kept up to date between two estimates.

    Attributes:
        state: The basket after every tick that was added, open periods included.
        counts: How many ticks of each member that covers.
        wants_estimate: Whether a worker should estimate the basket afresh.
    """

    def __init__(self, estimate: BasketState, history: Columns, size: int) -> None:
        """`history` is what the estimate was made from."""
        self.state = self._closed = estimate
        self.counts = np.zeros(size, np.int64)
        self.wants_estimate = False
        self._marks = np.zeros((size, len(_MARKS)), np.int64)
        self._latest = np.full(size, _BEFORE_ALL)
        self._estimated_rows = len(estimate.path)
        later = history.ticks["time"] // estimate.length > self._last_closed()
        self._members, self._ticks = history.indices()[later], history.ticks[later]
        self._note(history)
        self._advance()
        self.wants_estimate = False

    def _last_closed(self) -> int:
        return int(self._closed.path["number"][-1]) if len(self._closed.path) else _BEFORE_ALL

    def _note(self, columns: Columns) -> None:
        copies, index = columns.copies, columns.copies["index"]
        self.counts[index] = copies["count"]
        self._marks[index] = marks_of(columns)
        self._latest[index] = np.where(copies["count"] > 0, copies["time"] // self.state.length, _BEFORE_ALL)

    def add(self, columns: Columns) -> None:
        """Take in the ticks after `counts`."""
        copies, index = columns.copies, columns.copies["index"]
        known = self.counts[index] > 0
        moved, reset, corrected, judged = (self._marks[index] != marks_of(columns))[known].any(axis=0)
        if moved or reset or known.sum() < np.count_nonzero(self.counts):
            raise Outdated("a member was reset or deleted")
        self.wants_estimate |= bool(corrected or judged)
        if corrected:  # its counts no longer say which ticks are new, so the state waits as it is
            return
        if (copies["count"] - self.counts[index] != copies["ticks"]).any():
            raise Outdated("a member is too far ahead, or has gone back")
        if not len(columns.ticks):
            return
        in_time = columns.ticks["time"] // self.state.length > self._last_closed()
        self.wants_estimate |= not in_time.all()
        if self._is_complete(columns):
            self._closed, self._members, self._ticks = self.state, self._members[:0], self._ticks[:0]
        self._members = np.concatenate([self._members, columns.indices()[in_time]])
        self._ticks = joined([self._ticks, columns.ticks.compress(in_time)])
        self._note(columns)
        self._advance()

    def _is_complete(self, columns: Columns) -> bool:
        """Whether every member of the open periods has moved past them, so they can close as they are."""
        if (
            not len(self._ticks)
            or columns.ticks["time"].min() // self.state.length <= self.state.path["number"][-1]
        ):
            return False
        waiting = self._latest > self._last_closed()
        waiting[columns.indices()] = False
        return not waiting.any()

    def _advance(self) -> None:
        of_ticks: Ints = self._ticks["time"] // self.state.length
        if len(of_ticks) > MOST_NEW_PERIODS and len(np.unique(of_ticks)) > MOST_NEW_PERIODS:
            raise Outdated("too many periods have passed")
        numbers, periods = align(self._members, self._ticks, self.state.length, len(self.counts))
        if len(numbers):
            reporting = self._latest[self._latest >= numbers[-_OPEN_PERIODS:][0]]
            closing = int(numbers.searchsorted(reporting.min(initial=numbers[-1])))
            self._closed = self._closed.after(numbers[:closing], periods.rows(0, closing))
            self.state = self._closed.after(numbers[closing:], periods.rows(closing))
            still_open = of_ticks >= numbers[closing]
            self._members, self._ticks = self._members[still_open], self._ticks.compress(still_open)
        self.wants_estimate |= turning_point(self.state.path["number"]) > self._estimated_rows
