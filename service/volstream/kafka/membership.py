"""Membership of the consumer group, which decides who should own each partition.

The member reads nothing. Each Owner has a consumer of its own, so a rebalance does not interrupt the
partitions that stay. Safety never rests on the assignment: it rests on fencing.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from aiokafka import ConsumerRebalanceListener, TopicPartition

from volstream.kafka.connection import Connections
from volstream.settings import Settings


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self, consumer: Any, revoked: Callable[[], Awaitable[None]], assigned: Callable[[set[int]], None]
    ):
        self._consumer, self._revoked, self._assigned = consumer, revoked, assigned

    async def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        await self._revoked()

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        self._consumer.pause(*assigned)
        self._assigned({source.partition for source in assigned})


async def take_part(
    settings: Settings,
    connections: Connections,
    revoked: Callable[[], Awaitable[None]],
    assigned: Callable[[set[int]], None],
) -> None:
    """Until cancelled, when it leaves the group."""
    timeout = int(settings.session_timeout * 1000)
    async with connections.consumer(
        group_id=settings.group_id,
        session_timeout_ms=timeout,
        heartbeat_interval_ms=min(timeout // 4, 500),
        rebalance_timeout_ms=10_000,
        metadata_max_age_ms=3000,
        auto_offset_reset="latest",
    ) as consumer:
        consumer.subscribe([settings.topic], listener=_Listener(consumer, revoked, assigned))
        while True:
            await consumer.getmany(timeout_ms=500)  # raises the group's errors, and shows that we are alive
            await asyncio.sleep(0.01)
