"""The order in which assets are refitted."""

import heapq
import itertools
from collections.abc import Hashable
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

Key = TypeVar("Key", bound=Hashable)
_OLDEST_EVERY = 5
"""Every so many turns go to whoever has waited longest, so that none starves."""
_REQUESTS_IN_A_ROW = 20


class Reason(IntEnum):
    """Why an asset wants a refit. The lowest is served first."""

    REQUESTED = 0
    UNFITTED = 1
    DRIFTED = 2


class Waiting(NamedTuple):
    """An asset's place in the queue."""

    reason: Reason
    drift: float
    since: float
    """When it joined, in the caller's seconds."""


class RefitQueue(Generic[Key]):
    """Serves users' requests first, then unfitted assets, then those that have drifted most.

    It holds an asset once, however often it is added.

    >>> queue = RefitQueue()
    >>> queue.add("calm", Reason.DRIFTED, drift=1.0, now=0)
    >>> queue.add("wild", Reason.DRIFTED, drift=4.0, now=1)
    >>> queue.add("new", Reason.UNFITTED, drift=0.0, now=2)
    >>> [queue.pop()[0] for _ in range(3)]
    ['new', 'wild', 'calm']
    """

    def __init__(self) -> None:
        self._waiting: dict[Key, Waiting] = {}
        """Oldest first."""
        self._heap: list[tuple[Reason, float, int, Key, Waiting]] = []
        self._order, self._turns, self._requests_served = itertools.count(), 0, 0

    def __len__(self) -> int:
        return len(self._waiting)

    def __contains__(self, key: Key) -> bool:
        return key in self._waiting

    def oldest(self) -> Waiting | None:
        """The place of the asset that has waited longest."""
        return next(iter(self._waiting.values()), None)

    def add(self, key: Key, reason: Reason, drift: float, now: float) -> None:
        """An asset that waits already keeps its age and its best reason, and can only move forward."""
        if (known := self._waiting.get(key)) is not None:
            if (known.reason, -known.drift) <= (reason, -drift):
                return
            now = known.since
        self._waiting[key] = place = Waiting(reason, drift, now)
        heapq.heappush(self._heap, (reason, -drift, next(self._order), key, place))
        if len(self._heap) > 2 * len(self._waiting) + 100:
            self._heap = sorted(entry for entry in self._heap if self._is_current(entry[3], entry[4]))

    def _is_current(self, key: Key, place: Waiting) -> bool:
        return self._waiting.get(key) is place

    def pop(self) -> tuple[Key, Waiting]:
        """The asset whose turn it is. The queue must not be empty."""
        while not self._is_current(*self._heap[0][3:]):
            heapq.heappop(self._heap)
        reason, _, _, key, _ = self._heap[0]
        if reason == Reason.REQUESTED:
            self._requests_served += 1
            takes_oldest = self._requests_served > _REQUESTS_IN_A_ROW
        else:
            self._turns += 1
            takes_oldest = self._turns % _OLDEST_EVERY == 0
        if takes_oldest or reason != Reason.REQUESTED:
            self._requests_served = 0
        if takes_oldest:
            key = next(iter(self._waiting))
        return key, self._waiting.pop(key)
