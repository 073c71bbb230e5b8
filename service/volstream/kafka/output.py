"""Publishes estimates to the output topic, as JSON keyed by asset. When it falls behind, the latest wins."""

import asyncio
import time

import msgspec

from volstream import limits
from volstream.kafka.connection import REQUEST_SECONDS, Connections
from volstream.node import Node
from volstream.queries import messages
from volstream.queries.plain import to_plain
from volstream.timeslices import READERS

_INTERVAL_SECONDS = 0.05


def _value(node: Node, name: str) -> bytes | None:
    if (copy := node.partitions.served_copy(name)) is None:
        return None
    shard, asset = copy
    return msgspec.json.encode(
        to_plain(messages.estimate(asset, shard.partition, name in node.partitions.splits))
    )


async def publish_estimates(node: Node, connections: Connections) -> None:
    """Starts with every asset, so that nothing is missing after a failure."""
    step = limits.ESTIMATES_PER_MESSAGE // 5
    async with connections.producer(compression_type="lz4") as producer:
        with node.changes.subscribe() as subscriber:
            names = list(node.partitions.names())
            while True:
                for first in range(0, len(names), step):
                    started, sent = time.thread_time(), []
                    async with asyncio.timeout(REQUEST_SECONDS):
                        for name in names[first : first + step]:
                            if (value := _value(node, name)) is not None or name in node.changes.deleted:
                                sent.append(
                                    await producer.send(node.settings.output_topic, value, name.encode())
                                )
                        rest = READERS.rest_after(time.thread_time() - started)
                        await asyncio.gather(asyncio.sleep(rest), *sent)
                await asyncio.sleep(_INTERVAL_SECONDS)
                await subscriber.wait(1.0)
                names = subscriber.take()
