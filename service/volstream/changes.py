"""Tells subscribers which assets have changed.

Subscribers pull, so a change costs next to nothing for those that are busy or follow other assets.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Collection, Iterator, KeysView

from volstream import limits

_DELETION_SECONDS = 600.0


class Subscriber:
    """One reader's place in the change log."""

    def __init__(self, log: "ChangeLog", names: Collection[str] | None) -> None:
        """`names` is None to follow every asset."""
        self._log, self.names = log, None if names is None else dict.fromkeys(names).keys()
        self.cursor = log.clock
        self.wakeup = asyncio.Event()

    def take(self) -> list[str]:
        """The assets that changed since the last call."""
        stamps, since = self._log.stamps, self.cursor
        self.cursor = self._log.clock
        if self.names is not None and len(self.names) < min(len(stamps), limits.ESTIMATES_PER_MESSAGE):
            return [name for name in self.names if stamps.get(name, 0) > since]
        changed = []
        for name, stamp in reversed(stamps.items()):
            if stamp <= since:
                break
            changed.append(name)
        return changed if self.names is None else [name for name in changed if name in self.names]

    async def wait(self, timeout: float | None) -> None:
        """Until an asset that it follows may have changed, `wakeup` is set, or `timeout` seconds are up."""
        if self.cursor == self._log.clock and not self.wakeup.is_set():
            self._log.waiting[self.wakeup] = self.names
            timer = (
                None if timeout is None else asyncio.get_running_loop().call_later(timeout, self.wakeup.set)
            )
            try:
                await self.wakeup.wait()
            finally:
                if timer:
                    timer.cancel()
                self._log.waiting.pop(self.wakeup, None)
        self.wakeup.clear()


class ChangeLog:
    """When each asset last changed, by a counter of announcements, for as long as some subscriber may ask."""

    def __init__(self) -> None:
        self.stamps: dict[str, int] = {}
        """Oldest first."""
        self.deleted: dict[str, float] = {}
        """The assets deleted lately, and when."""
        self.clock = 0
        self.waiting: dict[asyncio.Event, KeysView[str] | None] = {}
        """With the assets that each waits for."""
        self.on_change: Callable[[Collection[str], bool], None] = lambda names, deleted: None
        """Is told at once whose estimates are new or gone, and whether they were deleted."""
        self._subscribers: set[Subscriber] = set()
        self._encoded: dict[str, tuple[int, bytes]] = {}

    def announce(self, names: Collection[str], *, deleted: bool = False) -> None:
        """Note that these assets have changed, and wake those who wait for them."""
        self.on_change(names, deleted)
        if not (self._subscribers and names):
            return
        if deleted:
            self.deleted.update(dict.fromkeys(names, time.monotonic()))
        self.clock += 1
        for name in names:
            self.stamps.pop(name, None)
            self.stamps[name] = self.clock
        changed = set(names)
        for wakeup, followed in list(self.waiting.items()):
            if followed is None or not changed.isdisjoint(followed):
                del self.waiting[wakeup]
                wakeup.set()

    def encoded(self, name: str, encode: Callable[[str], bytes]) -> bytes:
        """`encode(name)`, which is worked out once for each change, however many subscribers ask."""
        if (stamp := self.stamps.get(name)) is None:
            return encode(name)
        known = self._encoded.get(name)
        if known is None or known[0] != stamp:
            known = self._encoded[name] = stamp, encode(name)
        return known[1]

    @contextlib.contextmanager
    def subscribe(self, names: Collection[str] | None = None) -> Iterator[Subscriber]:
        """Follow these assets, or all, from now on."""
        subscriber = Subscriber(self, names)
        if names is None or names:  # changes need not be noted for one that follows no asset
            self._subscribers.add(subscriber)
        try:
            yield subscriber
        finally:
            self._subscribers.discard(subscriber)
            if not self._subscribers:  # changes go unnoted from here on, so what is encoded would go stale
                self.prune()

    def prune(self) -> None:
        """Forget what every subscriber has seen."""
        seen = min((subscriber.cursor for subscriber in self._subscribers), default=self.clock)
        self.stamps = {name: stamp for name, stamp in self.stamps.items() if stamp > seen}
        self._encoded.clear()
        recently = time.monotonic() - _DELETION_SECONDS
        self.deleted = {name: at for name, at in self.deleted.items() if at > recently or name in self.stamps}
