"""What the instances of a group share, in one compacted partition that each of them reads.

owner/PARTITION    the address of the instance that last claimed it
basket/NAME        a basket defined at run time
split/NAME         an asset that has arrived on several partitions
"""

import asyncio
import logging
import socket
from collections.abc import Callable, Iterable, Mapping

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
        self._position = 0
        self.caught_up = asyncio.Event()
        self.claimed_partitions = 0
        """How many partitions the group has ever served."""

    def _address(self) -> str:
        host, port = split_address(self._node.settings.advertise or self._node.partitions.own_address)
        host = host.strip("[]")
        if host in ("0.0.0.0", "::"):
            host = socket.gethostname()
        # Kubernetes gives a pod's IPv6 address without brackets.
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    def announcement(self, partition: int) -> Write:
        """The record that says that this instance owns the partition."""
        return _record(f"owner/{partition}", self._address())

    async def follow(self) -> None:
        """Until cancelled, or until the brokers fail."""
        first, end = await self._fetcher.bounds(self._source)
        # From the start each time, since the topic may have been replaced. Applying it again is harmless.
        self._position = first
        with self._fetcher.reading(self._source, first) as reader:
            while True:
                if self._position >= end:
                    self.caught_up.set()
                for record in await reader.read():
                    self._apply_or_skip(record)
                self._position = reader.position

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
            self.claimed_partitions = max(self.claimed_partitions, int(name) + 1)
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

    async def write(self, values: Mapping[str, object]) -> None:
        """None deletes a key. Returns once this instance has read the records back."""
        if not self.caught_up.is_set() or "broker" in self._node.readiness.problems:
            raise Unavailable("no broker is connected")
        try:
            # Writes are rare, and a producer that has failed once stays broken.
            async with asyncio.timeout(REQUEST_SECONDS), self._connections.producer() as producer:
                end = 0
                for key, sealed in (_record(*pair) for pair in values.items()):
                    end = (await producer.send_and_wait(self._source.topic, sealed, key, 0)).offset + 1
                while self._position < end:
                    await asyncio.sleep(0.01)
        except MessageSizeTooLargeError:
            raise ValueError("it is larger than a Kafka record may be") from None
        except FAILURES as error:
            raise Unavailable(f"the broker did not confirm the change: {describe(error)}") from None

    async def write_again(self, owned: Iterable[int]) -> None:
        """Put what this instance knows into a topic that has lost it."""
        values: dict[str, object] = {f"owner/{partition}": self._address() for partition in owned}
        values |= {f"split/{name}": True for name in self._node.partitions.splits}
        values |= {f"basket/{name}": basket for name, basket in self._node.catalogue.stored.items()}
        await self.write(values)
