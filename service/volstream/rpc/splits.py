"""Finds assets that have arrived on more than one partition, and tells the whole group."""

import asyncio
import contextlib
import itertools
import logging

from volstream import limits
from volstream.errors import Unavailable
from volstream.metrics.logs import event
from volstream.node.node import Backend, Node
from volstream.rpc.router import Router

_CHECK_SECONDS = 1.0


async def watch_for_splits(node: Node, backend: Backend, router: Router) -> None:
    while True:
        await asyncio.sleep(_CHECK_SECONDS)
        node.unchecked.update(node.splits)
        names = list(itertools.islice(node.unchecked, limits.NAMES_PER_REQUEST))
        if not names:
            continue
        found = await router.find(names, every_copy=True)
        with contextlib.suppress(Unavailable):
            for name in names:
                partitions = sorted(copy.partition for copy in found.copies.get(name, []))
                if len(partitions) > 1 and name not in node.splits:
                    event(
                        logging.ERROR,
                        "an asset arrives on several partitions",
                        asset=name,
                        partitions=partitions,
                    )
                    await backend.save_split(name, True)
                elif len(partitions) <= 1 and name in node.splits and found.complete:
                    await backend.save_split(name, False)
                if found.complete:
                    node.unchecked.discard(name)
