"""Tells readers which assets have changed.

Readers pull, so a change costs next to nothing for those that are busy or follow other assets.
"""

import asyncio
import contextlib
import time
from collections.abc import Collection, Iterator

from volstream import limits

# Readers together get about this share of the event loop, and ingestion keeps the rest.
_READERS_SHARE = 0.3
_SENDING_SECONDS = 2.5e-4
"""What a message costs the loop beyond making it."""
_DELETION_SECONDS = 600.0


class Reader:
    def __init__(self, hub: "Hub", names: Collection[str] | None) -> None:
        """`names` is None to follow every asset."""
        self._hub, self._names = hub, None if names is None else set(names)
        self.cursor = hub.clock
        self.wakeup = asyncio.Event()

    def take(self) -> list[str]:
        """The assets that changed since the last call."""
        log, since = self._hub.log, self.cursor
        self.cursor = self._hub.clock
        if self._names is not None and len(self._names) < min(len(log), limits.ESTIMATES_PER_MESSAGE):
            return [name for name in self._names if log.get(name, 0) > since]
        changed = []
        for name, stamp in reversed(log.items()):
            if stamp <= since:
                break
            changed.append(name)
        return changed if self._names is None else [name for name in changed if name in self._names]

    async def wait(self, timeout: float) -> None:
        """Until an asset that it follows changes, `wakeup` is set, or the time is up."""
        if self.cursor == self._hub.clock and not self.wakeup.is_set():
            self._hub.waiting[self.wakeup] = self._names
            timer = asyncio.get_running_loop().call_later(timeout, self.wakeup.set)
            try:
                await self.wakeup.wait()
            finally:
                timer.cancel()
                self._hub.waiting.pop(self.wakeup, None)
        self.wakeup.clear()


class Hub:
    def __init__(self) -> None:
        self.log: dict[str, int] = {}
        """When each asset last changed, oldest first."""
        self.deleted: dict[str, float] = {}
        """The assets deleted lately, and when."""
        self.clock = 0
        self.waiting: dict[asyncio.Event, set[str] | None] = {}
        """With the assets that each waits for."""
        self._readers: set[Reader] = set()
        self._free_at = 0.0

    def announce(self, names: Collection[str], *, deleted: bool = False) -> None:
        if not (self._readers and names):
            return
        if deleted:
            self.deleted.update(dict.fromkeys(names, time.monotonic()))
        self.clock += 1
        for name in names:
            self.log.pop(name, None)
            self.log[name] = self.clock
        changed = set(names)
        for wakeup, followed in list(self.waiting.items()):
            if followed is None or not followed.isdisjoint(changed):
                del self.waiting[wakeup]
                wakeup.set()

    @contextlib.contextmanager
    def reader(self, names: Collection[str] | None = None) -> Iterator[Reader]:
        reader = Reader(self, names)
        self._readers.add(reader)
        try:
            yield reader
        finally:
            self._readers.discard(reader)

    def pause_after(self, busy_seconds: float) -> float:
        """How long a reader that has worked this long should rest."""
        now, busy_seconds = time.monotonic(), busy_seconds + _SENDING_SECONDS
        self._free_at = max(self._free_at, now - busy_seconds) + busy_seconds / _READERS_SHARE
        return self._free_at - now

    def prune(self) -> None:
        """Forget what every reader has seen."""
        seen = min((reader.cursor for reader in self._readers), default=self.clock)
        self.log = {name: stamp for name, stamp in self.log.items() if stamp > seen}
        recently = time.monotonic() - _DELETION_SECONDS
        self.deleted = {name: at for name, at in self.deleted.items() if at > recently or name in self.log}
