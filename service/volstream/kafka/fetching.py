"""Reads partitions. However many there are, each broker gets one long poll at a time."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any, NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.client import ConnectionGroup
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest

from volstream.feeds.decode import Loose, Record
from volstream.kafka import batches
from volstream.kafka.connection import FAILURES, REQUEST_SECONDS, Connections
from volstream.kafka.protocol import DescribeTopics, FindEpochEnd, TopicInfo

_READ_COMMITTED = 1
_EARLIEST, _LATEST = -2, -1
_LONG_POLL_MS, _SHORT_POLL_MS = 500, 20
_PARTITION_BYTES, _FETCH_BYTES = 2**20, 16 * 2**20
_RECORDS_PER_READ, _BYTES_PER_READ = 3000, 8 * 2**20  # parsing them holds the event loop
_GAP_SECONDS = 2.0
"""Between two answers for a partition. In a longer gap, its topic could be replaced unseen."""
_RETRY_SECONDS = 0.1
_SECONDS_PER_PARTITION = 5e-5
"""The pause between polls, about what it costs to name a partition in one."""
_PASSING = frozenset((3, 5, 6, 9, 56, 74, 75, 78, 100))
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
        self._answered_at, self._doubted_offset = time.monotonic(), -1
        self.leader_epoch = -1
        """Of all that the latest `read` gave."""
        self.was_interrupted = False
        """Set if the log may have been replaced between two fetches. Whoever checks that clears it."""
        self.unreadable: list[str] = []
        """Why batches were given up. `read` gives one record in place of each, which is no tick."""

    @property
    def has_room(self) -> bool:
        """Whether more should be fetched."""
        return self._error is None and self._waiting_bytes < 2 * _PARTITION_BYTES

    def receive(self, fetched: Fetched) -> None:
        """Take in a broker's answer to a fetch from `fetch_offset`."""
        before, self._answered_at = self._answered_at, time.monotonic()
        self.was_interrupted |= fetched.error_code in _PASSING or self._answered_at - before > _GAP_SECONDS
        if fetched.error_code in _PASSING:
            return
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

    async def read(self, patience: float | None = None) -> list[Record]:
        """Waits for news of the partition, or `patience` seconds. `position` may move without a record."""
        if not self._waiting and self._error is None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(patience):
                    await self._news.wait()
        self._news.clear()
        if self._error is not None and not self._waiting:
            raise self._error
        records, size = list[Record](), 0
        if self._waiting:
            self.leader_epoch = self._waiting[0].leader_epoch
        while self._waiting and len(records) < _RECORDS_PER_READ and size < _BYTES_PER_READ:
            if (batch := self._waiting[0]).leader_epoch != self.leader_epoch:
                break
            try:
                unpacked, unpacked_bytes = batch.unpack(self.position)
            except batches.Unreadable as error:
                if self._doubted_offset != self.position:
                    self._fetch_again()
                    break
                self.unreadable.append(str(error))
                unpacked = [Loose(batch.next_offset - 1, f"{error}\n".encode() + batch.content)]
                unpacked_bytes = _BYTES_PER_READ
            self._waiting_bytes -= len(self._waiting.popleft().content)
            records += unpacked
            size += unpacked_bytes
            self.position = batch.next_offset
        return records

    def _fetch_again(self) -> None:
        """The damage may have been done on the way."""
        self._waiting.clear()
        self._waiting_bytes = 0
        self._doubted_offset = self.fetch_offset = self.position


class Fetcher:
    """Fetches for every open `Reader`, and answers single questions on connections of their own."""

    def __init__(self, connections: Connections) -> None:
        self._connections = connections
        self._client: Any = None
        self._readers: set[Reader] = set()
        self._topics: set[str] = set()
        self._connected, self._wanted = asyncio.Event(), asyncio.Event()

    async def run(self) -> None:
        """Until cancelled. It raises if it cannot connect at first, and afterwards reconnects by itself."""
        polls: dict[int, asyncio.Task[None]] = {}
        async with self._connections.client() as self._client, asyncio.TaskGroup() as tasks:
            self._topics.clear()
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
                    async with asyncio.timeout(1.0):
                        await self._wanted.wait()
                await asyncio.sleep(_RETRY_SECONDS if None in leaders else 0)

    def _leader(self, source: TopicPartition) -> int | None:
        if source.topic not in self._topics:
            self._topics.add(source.topic)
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
            for source, fetched in answers.items():
                if asking[source].fetch_offset == offsets[source]:  # or the answer is to an older question
                    asking[source].receive(fetched)
            if any(fetched.error_code in _PASSING for fetched in answers.values()):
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
                try:
                    found = list(batches.split(content or b"", aborted))
                except batches.Unreadable:  # which must not hold up the other partitions
                    code, found = errors.CorruptRecordException.errno, []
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
        """None if the partition has no record with that offset, or none that can be read."""
        try:
            fetched = await self.fetch_now(source, offset, most=1)
            records = (record for batch in fetched.batches for record in batch.records(offset))
            return next((record for record in records if record.offset == offset), None)
        except (errors.OffsetOutOfRangeError, batches.Unreadable):
            return None

    async def _description(self, leader: int, source: TopicPartition) -> TopicInfo | None:
        """None unless this broker takes itself for the leader. Another's news may be older than its own."""
        request = DescribeTopics([source.topic])
        reply = await self._client.send(leader, request, group=ConnectionGroup.COORDINATION)
        topic = request.read(reply)[source.topic]
        return topic if topic.leaders.get(source.partition, (None,))[0] == leader else None

    async def describe(self, source: TopicPartition) -> TopicInfo:
        """The partition's topic, as its leader knows it."""
        async with asyncio.timeout(REQUEST_SECONDS):
            async for leader in self._attempts(source):
                if topic := await self._description(leader, source):
                    break
        assert topic is not None
        return topic

    async def end_of_epoch(self, source: TopicPartition, epoch: int) -> tuple[int, int] | None:
        """The log's latest leader epoch up to this one, and the offset after it. None if it cannot say."""
        if epoch < 0:
            return None
        async with asyncio.timeout(REQUEST_SECONDS):
            async for leader in self._attempts(source):
                topic = await self._description(leader, source)
                # A broker that has not heard of `epoch` is a deposed leader.
                if topic is None or (current := topic.leaders[source.partition][1]) < epoch:
                    continue
                request = FindEpochEnd(source.topic, source.partition, current, epoch)
                try:
                    reply = await self._client.send(leader, request, group=ConnectionGroup.COORDINATION)
                except (errors.IncompatibleBrokerVersion, NotImplementedError):
                    return None
                code, _, found, end = reply.topics[0][1][0]
                if not code:
                    break
                if code not in _PASSING:
                    raise errors.for_code(code)(f"looking up the leader epochs of {source.topic}")
        return (found, end) if end >= 0 else None

    async def latest_values(self, source: TopicPartition, until: int) -> dict[bytes, bytes]:
        """What a compacted partition holds for each key, in the records before the offset `until`."""
        stored: dict[bytes, bytes] = {}
        position = await self._offset(source, _EARLIEST)
        async with asyncio.timeout(REQUEST_SECONDS) as deadline:
            while position < until:
                for batch in (await self.fetch_now(source, position)).batches:
                    for record in batch.records(position):
                        if record.value is None:
                            stored.pop(record.key or b"", None)
                        else:
                            stored[record.key or b""] = record.value
                    position = max(position, batch.next_offset)
                    deadline.reschedule(asyncio.get_running_loop().time() + REQUEST_SECONDS)
                    if position >= until:  # a fetch may end within a later transaction
                        break
        return stored


@contextlib.asynccontextmanager
async def running_fetcher(connections: Connections) -> AsyncIterator[Fetcher]:
    """A fetcher for the length of a command."""
    fetcher = Fetcher(connections)
    running = asyncio.create_task(fetcher.run())
    try:
        yield fetcher
    finally:
        running.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await running
