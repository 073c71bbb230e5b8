"""Finds assets that have arrived on more than one partition, and tells the whole group.

Each instance sends subscribers its own assets. Of a split asset, only the one with the served copy may.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from volstream import limits
from volstream.changes import ChangeLog
from volstream.cluster.partitions import Partitions
from volstream.cluster.router import Router, latest
from volstream.errors import Unavailable
from volstream.metrics.logs import event
from volstream.v1.estimates_pb2 import Estimate

_CHECK_SECONDS = 1.0


class SplitWatch:
    """Looks for other copies of new assets and of split ones. `save` tells the group whether one is split."""

    def __init__(
        self,
        partitions: Partitions,
        router: Router,
        changes: ChangeLog,
        save: Callable[[str, bool], Awaitable[None]],
    ) -> None:
        self._partitions, self._router, self._changes, self._save = partitions, router, changes, save
        self._seen: dict[str, set[tuple[int, int]]] = {}
        """The partition and the sequence of each split asset's copies, at its last check."""

    async def run(self) -> None:
        """Until cancelled."""
        partitions = self._partitions
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            self._seen = {name: seen for name, seen in self._seen.items() if name in partitions.splits}
            if not (names := partitions.take_unchecked(limits.NAMES_PER_REQUEST)):
                continue
            found = await self._router.find(names, every_copy=True)
            try:
                for name in names:
                    self._tell_subscribers(name, found.copies.get(name, []), found.complete)
                    await self._tell_group(name, found.copies.get(name, []), found.complete)
                settled = found.complete
            except Unavailable:
                settled = False
            if not settled:
                partitions.note_new_assets(names)

    def _tell_subscribers(self, name: str, copies: list[Estimate], are_all: bool) -> None:
        partitions = self._partitions
        if name in partitions.lost_a_copy and (copies or are_all):
            partitions.lost_a_copy.remove(name)
            if not copies:
                self._changes.announce([name], deleted=True)
        if name in partitions.splits and copies:
            if latest(copies).partition in partitions.served:
                partitions.outranked.discard(name)
            else:
                partitions.outranked.add(name)
            # Another copy may have been sent since, so the served one must have the last word.
            if (seen := {(copy.partition, copy.sequence) for copy in copies}) != self._seen.get(name):
                self._seen[name] = seen
                self._changes.announce([name])

    async def _tell_group(self, name: str, copies: list[Estimate], are_all: bool) -> None:
        is_known = name in self._partitions.splits
        if len(copies) > 1 and not is_known:
            holders = sorted(copy.partition for copy in copies)
            event(logging.ERROR, "an asset arrives on several partitions", asset=name, partitions=holders)
            await self._save(name, True)
        elif len(copies) <= 1 and is_known and are_all:
            await self._save(name, False)
