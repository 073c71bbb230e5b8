"""What the instances of a group share, in one compacted partition that each of them reads.

owner/PARTITION    the address of the instance that last claimed it
basket/NAME        a basket defined at run time
split/NAME         an asset that has arrived on several partitions
"""

import asyncio
import logging
import socket
from collections.abc import Callable
from typing import Any

import msgspec
from aiokafka import TopicPartition
from aiokafka.errors import MessageSizeTooLargeError

from volstream.engine.snapshot import Write
from volstream.errors import Unavailable
from volstream.feeds.decode import Record
from volstream.kafka.connection import FAILURES, REQUEST_SECONDS, Connections, describe
from volstream.kafka.fetching import Fetcher
from volstream.kafka.topics import Topics
from volstream.metrics.logs import event
from volstream.node import Node
from volstream.settings import Basket, split_address
from volstream.store.records import DamagedState, seal, unseal

# These records have not changed, so in a rolling upgrade the older instances can still follow them.
_FORMAT = 1


def _record(key: str, value: object) -> Write:
    return key.encode(), None if value is None else seal(key.encode(), msgspec.msgpack.encode(value), _FORMAT)


class Control:
    """Follows the control topic into the node's parts, and writes to it."""

    def __init__(
        self, node: Node, connections: Connections, fetcher: Fetcher, on_claim: Callable[[int], None]
    ) -> None:
        """`on_claim` is told of each partition that another instance claims."""
        self._node, self._connections, self._on_claim = node, connections, on_claim
        self._fetcher = fetcher
        self._source = TopicPartition(Topics.of(node.settings).control, 0)
        self._producer: Any = None
        self._position = 0
        self.caught_up = asyncio.Event()

    def _address(self) -> str:
        host, port = split_address(self._node.settings.advertise or self._node.partitions.own_address)
        return f"{socket.gethostname() if host in ('0.0.0.0', '[::]') else host}:{port}"

    def announcement(self, partition: int) -> Write:
        return _record(f"owner/{partition}", self._address())

    async def follow(self) -> None:
        """Until cancelled, or until the brokers fail."""
        first, end = await self._fetcher.bounds(self._source)
        if not first < self._position <= end:
            self._position = first
        async with self._connections.producer() as producer:
            with self._fetcher.reading(self._source, self._position) as reader:
                self._producer = producer
                try:
                    while True:
                        if self._position >= end:
                            self.caught_up.set()
                        for record in await reader.read():
                            self._apply_or_skip(record)
                        self._position = reader.position
                finally:
                    self._producer = None

    def _apply_or_skip(self, record: Record) -> None:
        try:
            self._apply(record.key or b"", record.value)
        except (DamagedState, ValueError, msgspec.DecodeError) as error:
            event(logging.ERROR, "skipped a control record", offset=record.offset, reason=str(error))

    def _apply(self, key: bytes, sealed: bytes | None) -> None:
        node, (kind, _, name) = self._node, key.decode().partition("/")
        value = None if sealed is None else unseal(key, sealed)
        if kind == "owner" and value is not None:
            address = msgspec.msgpack.decode(value, type=str)
            if address == self._address():
                node.partitions.note_owner(int(name), None)
            else:
                node.partitions.note_owner(int(name), address)
                self._on_claim(int(name))
        elif kind == "basket":
            node.catalogue.put(name, None if value is None else msgspec.msgpack.decode(value, type=Basket))
        elif kind == "split":
            node.partitions.note_split(name, is_split=value is not None)
            node.changes.announce([name])

    async def write(self, key: str, value: object) -> None:
        """None deletes. Returns once this instance has read the record back."""
        if self._producer is None:
            raise Unavailable("no broker is connected")
        encoded_key, sealed = _record(key, value)
        try:
            async with asyncio.timeout(REQUEST_SECONDS):
                written = await self._producer.send_and_wait(self._source.topic, sealed, encoded_key, 0)
                while self._position <= written.offset:
                    await asyncio.sleep(0.01)
        except MessageSizeTooLargeError:
            raise ValueError("it is larger than a Kafka record may be") from None
        except FAILURES as error:
            raise Unavailable(f"the broker did not confirm the change: {describe(error)}") from None
