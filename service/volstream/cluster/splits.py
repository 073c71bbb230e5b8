"""Finds assets that have arrived on more than one partition, and tells the whole group."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from volstream import limits
from volstream.cluster.partitions import Partitions
from volstream.cluster.router import Router
from volstream.errors import Unavailable
from volstream.metrics.logs import event

_CHECK_SECONDS = 1.0


async def watch_for_splits(
    partitions: Partitions, router: Router, save_split: Callable[[str, bool], Awaitable[None]]
) -> None:
    """Until cancelled. `save_split` tells the group whether an asset is split."""
    while True:
        await asyncio.sleep(_CHECK_SECONDS)
        if not (names := partitions.take_unchecked(limits.NAMES_PER_REQUEST)):
            continue
        found = await router.find(names, every_copy=True)
        try:
            for name in names:
                holders = sorted(copy.partition for copy in found.copies.get(name, []))
                if len(holders) > 1 and name not in partitions.splits:
                    event(
                        logging.ERROR,
                        "an asset arrives on several partitions",
                        asset=name,
                        partitions=holders,
                    )
                    await save_split(name, True)
                elif len(holders) <= 1 and name in partitions.splits and found.complete:
                    await save_split(name, False)
            settled = found.complete
        except Unavailable:
            settled = False
        if not settled:
            partitions.note_new_assets(names)
