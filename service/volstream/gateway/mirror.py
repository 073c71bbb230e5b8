"""Copies of the estimates that callers are reading.

The daemon sends each change before it does anything else. So whoever has learned of a change, by any way,
finds it here, unless the gateway is behind with its reading.
"""

import asyncio
import contextlib
import itertools
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Collection, Iterable

from volstream import limits
from volstream.changes import ChangeLog, Subscriber
from volstream.gateway.link import Estimates, Follow, Link, Unfollow
from volstream.v1.service_pb2 import GetVolatilityResponse, WatchResponse
from volstream.wire import sized

_IN_REPLY, _IN_UPDATE = GetVolatilityResponse.ESTIMATES_FIELD_NUMBER, WatchResponse.ESTIMATES_FIELD_NUMBER


class Mirror:
    """Holds an asset while it has a subscriber, and for `limits.MIRROR_SECONDS` after a query."""

    def __init__(self, link: Link) -> None:
        self._link, self._changes = link, ChangeLog()
        self._estimates: dict[str, bytes | None] = {}
        """As in `Estimates`."""
        self._unsettled: set[str] = set()
        self._queried_at: dict[str, float] = {}
        """Oldest first."""
        self._subscribers: Counter[str] = Counter()
        self._let_go: set[str] = set()
        """By one reader, since the last sweep. Others may still want them."""
        self._awaited: deque[asyncio.Event] = deque()
        """One for each `Follow` that has had no answer yet."""

    def receive(self, frame: Estimates) -> None:
        """Take in what the daemon has sent."""
        news = frame.by_name
        if frame.answers_follow:
            self._awaited.popleft().set()
        else:
            if not news.keys() <= self._estimates.keys():  # some were on their way when they were dropped
                news = {name: estimate for name, estimate in news.items() if name in self._estimates}
            self._changes.announce(news)
        self._estimates.update(news)
        if self._unsettled or frame.unsettled:
            self._unsettled.difference_update(news)
            self._unsettled.update(news.keys() & frame.unsettled)

    def _follow(self, names: Iterable[str]) -> asyncio.Event:
        """The event is set when all of them are here."""
        arrived = asyncio.Event()
        if new := [name for name in names if name not in self._estimates]:
            self._awaited.append(arrived)
            self._link.send(Follow(new))
        else:
            arrived.set()
        return arrived

    def note_query(self, names: Collection[str]) -> None:
        """Hold these assets, since they may be asked for again."""
        now, is_new = time.monotonic(), False
        for name in names:
            is_new |= self._queried_at.pop(name, None) is None
            self._queried_at[name] = now
        if is_new:
            self._follow(names)

    def reply(self, names: Collection[str]) -> bytes | None:
        """An encoded GetVolatilityResponse, or None if the daemon must be asked."""
        parts: list[bytes] = []
        for name in names:
            if not (estimate := self._estimates.get(name)) or name in self._unsettled:
                return None
            parts += sized(_IN_REPLY, len(estimate)), estimate
        self.note_query(names)
        return b"".join(parts) or None

    def updates(self, names: Iterable[str]) -> bytes:
        """The fields of a WatchResponse for these assets, to which somebody subscribes."""
        parts: list[bytes] = []
        for name in names:
            if estimate := self._estimates[name]:
                parts += sized(_IN_UPDATE, len(estimate)), estimate
            elif estimate is None:
                parts.append(WatchResponse(deleted_assets=[name]).SerializeToString())
        return b"".join(parts)

    @contextlib.asynccontextmanager
    async def subscribe(self, names: list[str]) -> AsyncIterator[Subscriber]:
        """Hold these assets, each of which is named once, and hear of their changes."""
        self._subscribers.update(names)
        try:
            await self._follow(names).wait()
            with self._changes.subscribe(names) as subscriber:
                yield subscriber
        finally:
            self._subscribers.subtract(names)
            self._let_go.update(names)

    def sweep(self) -> None:
        """Drop the assets that nobody reads any more."""
        if self._awaited:  # the answer would bring back a dropped asset, and nothing would keep it current
            return
        since = time.monotonic() - limits.MIRROR_SECONDS
        for name in list(itertools.takewhile(lambda name: self._queried_at[name] < since, self._queried_at)):
            del self._queried_at[name]
            self._let_go.add(name)
        unread = [name for name in self._let_go if not (self._subscribers[name] or name in self._queried_at)]
        self._let_go.clear()
        for name in unread:
            del self._estimates[name], self._subscribers[name]
            self._unsettled.discard(name)
        if unread:
            self._link.send(Unfollow(unread))
        self._changes.prune()
