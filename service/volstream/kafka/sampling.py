"""A look at a topic's latest records, which joins no group and commits nothing."""

import asyncio

from aiokafka import TopicPartition

from volstream.feeds.decode import Record
from volstream.kafka.connection import REQUEST_SECONDS, Connections
from volstream.kafka.fetching import Fetcher, running_fetcher
from volstream.settings import Settings


async def _latest(fetcher: Fetcher, source: TopicPartition, count: int) -> list[Record]:
    first, end = await fetcher.bounds(source)
    # A transaction's marker takes an offset too, and may follow every record.
    position, records = max(first, end - 2 * count), list[Record]()
    while position < end and (fetched := await fetcher.fetch_now(source, position)).batches:
        for batch in fetched.batches:
            records = [*records, *batch.records(position)][-count:]
            position = max(position, batch.next_offset)
    return records


async def latest_records(settings: Settings, count: int) -> list[tuple[int, Record]]:
    """The latest `count` records of the input topic, oldest first, each with its partition."""
    connections, found = Connections(settings), list[tuple[int, Record]]()
    async with connections.admin() as admin, asyncio.timeout(REQUEST_SECONDS):
        if settings.topic not in await admin.list_topics():
            raise ValueError(f"there is no topic {settings.topic} at {settings.kafka}, or no right to see it")
        (topic,) = await admin.describe_topics([settings.topic])
    async with running_fetcher(connections) as fetcher:
        for number in sorted(partition["partition"] for partition in topic["partitions"]):
            records = await _latest(fetcher, TopicPartition(settings.topic, number), count)
            found += [(number, record) for record in records]
            found = sorted(found, key=lambda pair: pair[1].timestamp or 0)[-count:]
    return found
