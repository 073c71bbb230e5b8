"""Reads partitions. However many there are, each broker gets one long poll at a time."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any, NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.client import ConnectionGroup
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest

from volstream.feeds.decode import Record
from volstream.kafka import batches
from volstream.kafka.connection import FAILURES, REQUEST_SECONDS, Connections

_READ_COMMITTED = 1
_EARLIEST, _LATEST = -2, -1
_LONG_POLL_MS, _SHORT_POLL_MS = 500, 20
_PARTITION_BYTES, _FETCH_BYTES = 2**20, 16 * 2**20
_RECORDS_PER_READ = 1000  # parsing them holds the event loop
_RETRY_SECONDS = 0.1
_SECONDS_PER_PARTITION = 5e-5
"""The pause between polls, about what it costs to name a partition in one."""
_PASSING = frozenset((3, 5, 6, 9, 56, 74, 75, 78))
"""The error codes with which a broker says that it does not lead the partition, or not yet."""


class Fetched(NamedTuple):
    """A broker's answer for one partition."""

    error_code: int
    high_watermark: int
    stable_end: int
    """Where the oldest open transaction begins, or else the high watermark."""
    batches: list[batches.RecordBatch]


class Reader:
    """One partition's records from some offset on. The fetcher fills it, up to a few megabytes ahead."""

    def __init__(self, source: TopicPartition, position: int) -> None:
        self.source, self.position = source, position
        self.fetch_offset = self.high_watermark = self.stable_end = position
        self._waiting: deque[batches.RecordBatch] = deque()
        self._waiting_bytes = 0
        self._error: Exception | None = None
        self._news = asyncio.Event()

    @property
    def has_room(self) -> bool:
        """Whether more should be fetched."""
        return self._error is None and self._waiting_bytes < 2 * _PARTITION_BYTES

    def receive(self, fetched: Fetched) -> None:
        """Take in a broker's answer."""
        if fetched.error_code:
            self._error = errors.for_code(fetched.error_code)(
                f"reading {self.source.topic} from offset {self.fetch_offset}"
            )
            self._news.set()
            return
        if fetched.batches or fetched.high_watermark != self.high_watermark:
            self._news.set()
        self.high_watermark, self.stable_end = fetched.high_watermark, fetched.stable_end
        for batch in fetched.batches:
            if batch.next_offset > self.fetch_offset:
                self._waiting.append(batch)
                self._waiting_bytes += len(batch.content)
                self.fetch_offset = batch.next_offset

    async def read(self) -> list[Record]:
        """Waits for news of the partition. `position` may then have moved though there is no record."""
        if not self._waiting and self._error is None:
            await self._news.wait()
        self._news.clear()
        if self._error is not None and not self._waiting:
            raise self._error
        records: list[Record] = []
        while self._waiting and len(records) < _RECORDS_PER_READ:
            batch = self._waiting.popleft()
            self._waiting_bytes -= len(batch.content)
            records += batch.records(self.position)
            self.position = batch.next_offset
        return records


class Fetcher:
    """Fetches for every open `Reader`, and answers single questions on connections of their own."""

    def __init__(self, connections: Connections) -> None:
        self._connections = connections
        self._client: Any = None
        self._readers: set[Reader] = set()
        self._connected, self._wanted = asyncio.Event(), asyncio.Event()

    async def run(self) -> None:
        """Until cancelled. It raises if it cannot connect at first, and afterwards reconnects by itself."""
        polls: dict[int, asyncio.Task[None]] = {}
        async with self._connections.client() as self._client, asyncio.TaskGroup() as tasks:
            self._connected.set()
            while True:
                self._wanted.clear()
                leaders = {self._leader(reader.source) for reader in self._readers}
                for leader in leaders:
                    if leader is None:
                        self._client.force_metadata_update()
                    elif leader not in polls or polls[leader].done():
                        polls[leader] = tasks.create_task(self._poll(leader))
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._wanted.wait(), 1.0)
                await asyncio.sleep(_RETRY_SECONDS if None in leaders else 0)

    def _leader(self, source: TopicPartition) -> int | None:
        self._client.add_topic(source.topic)
        leader = self._client.cluster.leader_for_partition(source)
        return None if leader in (None, -1) else int(leader)

    async def _poll(self, leader: int) -> None:
        """For as long as this broker leads any of the partitions."""
        cluster = self._client.cluster
        while led := [r for r in self._readers if cluster.leader_for_partition(r.source) == leader]:
            asking = {reader.source: reader for reader in led if reader.has_room}
            # A reader that is full now must not wait for a long poll once it has room.
            wait = _LONG_POLL_MS if len(asking) == len(led) else _SHORT_POLL_MS
            offsets = {source: reader.fetch_offset for source, reader in asking.items()}
            try:
                answers = await self._fetch(leader, offsets, wait, ConnectionGroup.DEFAULT) if asking else {}
            except FAILURES:
                answers = dict.fromkeys(asking, Fetched(errors.LeaderNotAvailableError.errno, 0, 0, []))
            moving = [source for source, fetched in answers.items() if fetched.error_code in _PASSING]
            for source in answers.keys() - moving:
                asking[source].receive(answers[source])
            if moving:
                self._client.force_metadata_update()
                await asyncio.sleep(_RETRY_SECONDS)
                self._wanted.set()
            elif not asking or len(asking) > 1:
                await asyncio.sleep(_SECONDS_PER_PARTITION * len(led) if asking else _SHORT_POLL_MS / 10_000)
        self._wanted.set()

    async def _fetch(
        self,
        leader: int,
        offsets: dict[TopicPartition, int],
        wait_ms: int,
        group: int,
        most: int = _PARTITION_BYTES,
    ) -> dict[TopicPartition, Fetched]:
        topics: dict[str, list[tuple[int, int, int]]] = {}
        for (topic, partition), offset in offsets.items():
            topics.setdefault(topic, []).append((partition, offset, most))
        request = FetchRequest(wait_ms, 1, _FETCH_BYTES, _READ_COMMITTED, list(topics.items()))
        reply = await self._client.send(leader, request, group=group)
        if code := getattr(reply, "error_code", 0):
            raise errors.for_code(code)()
        answers = {}
        for topic, partitions in reply.topics:
            for partition, code, high, stable, *between, content in partitions:
                # Versions of the reply differ in what stands beside the list of aborted transactions.
                aborted: Sequence[tuple[int, int]] = next(
                    (one for one in between if isinstance(one, list)), []
                )
                found = list(batches.split(content or b"", aborted))
                answers[TopicPartition(topic, partition)] = Fetched(code, high, stable, found)
        return answers

    @contextlib.contextmanager
    def reading(self, source: TopicPartition, position: int) -> Iterator[Reader]:
        """Follow a partition from this offset on."""
        self._readers.add(reader := Reader(source, position))
        self._wanted.set()
        try:
            yield reader
        finally:
            self._readers.discard(reader)

    async def _attempts(self, source: TopicPartition) -> AsyncIterator[int]:
        """The partition's leader, again and again, looked up afresh each time."""
        await self._connected.wait()
        while True:
            if (leader := self._leader(source)) is not None:
                yield leader
                await asyncio.sleep(_RETRY_SECONDS)
            await self._client.force_metadata_update()
            if self._leader(source) is None:
                await asyncio.sleep(_RETRY_SECONDS)

    async def fetch_now(
        self, source: TopicPartition, offset: int, most: int = 4 * _PARTITION_BYTES
    ) -> Fetched:
        """One fetch of at least a batch and at most `most` bytes, which waits only briefly for records."""
        async with asyncio.timeout(REQUEST_SECONDS):
            async for leader in self._attempts(source):
                answers = await self._fetch(
                    leader, {source: offset}, _SHORT_POLL_MS, ConnectionGroup.COORDINATION, most
                )
                if not (fetched := answers[source]).error_code:
                    break
                if fetched.error_code not in _PASSING:
                    raise errors.for_code(fetched.error_code)(f"reading {source.topic} from offset {offset}")
        return fetched

    async def _offset(self, source: TopicPartition, which: int) -> int:
        request = OffsetRequest(-1, _READ_COMMITTED, [(source.topic, [(source.partition, which)])])
        async with asyncio.timeout(REQUEST_SECONDS):
            async for leader in self._attempts(source):
                reply = await self._client.send(leader, request, group=ConnectionGroup.COORDINATION)
                _, code, _, offset = reply.topics[0][1][0][:4]
                if not code:
                    break
                if code not in _PASSING:
                    raise errors.for_code(code)(f"looking up the offsets of {source.topic}")
        return int(offset)

    async def bounds(self, source: TopicPartition) -> tuple[int, int]:
        """The partition's first offset, and the one after its last committed record."""
        return await self._offset(source, _EARLIEST), await self._offset(source, _LATEST)

    async def record_at(self, source: TopicPartition, offset: int) -> Record | None:
        """None if the partition has no record with that offset."""
        try:
            fetched = await self.fetch_now(source, offset, most=1)
        except errors.OffsetOutOfRangeError:
            return None
        records = (record for batch in fetched.batches for record in batch.records(offset))
        return next((record for record in records if record.offset == offset), None)
