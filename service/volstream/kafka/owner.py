"""Owning one input partition: fence, load, replay, then ingest and take snapshots until it is lost."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Sequence

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from volstream.feeds.decode import Record
from volstream.feeds.registry import RegistryDown
from volstream.kafka.connection import FAILURES, REQUEST_SECONDS, Connections, describe
from volstream.kafka.control import Control
from volstream.kafka.fetching import Fetcher, Reader
from volstream.kafka.state import COMMITTED_BY, PRODUCER_OPTIONS, Fenced, KafkaStore
from volstream.kafka.topics import Topics
from volstream.metrics.logs import event
from volstream.node import Node
from volstream.store.records import DamagedState, Mark, StoreLost
from volstream.store.shard import Shard, slices
from volstream.timeslices import give_way

# A long backlog is served as it is applied, after this long.
_HIDDEN_REPLAY_SECONDS = 5.0
_RETRY_SECONDS, _RETRY_DAMAGED_SECONDS = 1.0, 30.0
_IDENTITY_CHECK_SECONDS = 10.0


class Owner:
    """Serves one partition for as long as it is assigned here, and starts afresh after any failure."""

    def __init__(
        self,
        node: Node,
        connections: Connections,
        fetcher: Fetcher,
        control: Control,
        partition: int,
        settled: asyncio.Event,
    ) -> None:
        """`settled` is set while the group's assignment is known to be current."""
        self._node, self._connections, self._control = node, connections, control
        self._fetcher, self._topics, self._settled = fetcher, Topics.of(node.settings), settled
        self._source, self._problem = TopicPartition(node.settings.topic, partition), f"partition {partition}"
        self._shard: Shard | None = None
        self._save_now = asyncio.Event()
        node.readiness.report(self._problem, "loading its state")

    def confirm(self) -> None:
        """Commit soon. Only a commit shows whether another instance has fenced this one."""
        self._save_now.set()

    async def save(self) -> None:
        """So that the next owner has little to replay."""
        if self._shard is not None:
            with contextlib.suppress(StoreLost):
                await self._node.checkpoint(self._shard)

    async def run(self) -> None:
        node, partition = self._node, self._source.partition
        try:
            while True:
                await self._settled.wait()
                pause, problem = _RETRY_SECONDS, ""
                try:
                    await self._own()
                except* Fenced:
                    # Long enough for heartbeats to show whether the partition is still assigned here.
                    pause, problem = node.settings.session_timeout, "another instance has taken it"
                    node.metrics.input_faults.labels("fenced").inc()
                    node.withdraw(partition)
                except* DamagedState as damage:
                    pause = _RETRY_DAMAGED_SECONDS
                    problem = f"its state in {self._topics.state} is damaged: {damage.exceptions[0]}"
                except* (StoreLost, *FAILURES) as failures:
                    problem = problem or describe(failures.exceptions[0])
                node.readiness.report(self._problem, problem)
                event(logging.ERROR, "cannot serve a partition", partition=partition, reason=problem)
                await asyncio.sleep(pause)
        finally:
            node.readiness.clear(self._problem)
            node.withdraw(partition)

    async def _own(self) -> None:
        node, partition, group = self._node, self._source.partition, self._node.settings.group_id
        async with self._connections.producer(
            transactional_id=f"{group}.{partition}", **PRODUCER_OPTIONS
        ) as producer:
            store = KafkaStore(producer, self._topics, group, partition)
            stored = await store.load(self._fetcher, await store.claim(self._control.announcement(partition)))
            shard = node.new_shard(partition, store, f"topic {self._source.topic}")
            first, end = await self._fetcher.bounds(self._source)
            start = None if stored else await self._first_position(first)
            await shard.restore(stored, end)
            if start is not None:
                await shard.jump(start)
            self._shard = shard
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._save_regularly(shard))
                    tasks.create_task(self._read(shard))
            except* (StoreLost, *FAILURES) as failures:
                # Before the clients close, which can take seconds.
                if failures.subgroup(Fenced):
                    node.withdraw(partition)
                raise
            finally:
                shard.lost, self._shard = shard.lost or StoreLost("the partition is changing hands"), None

    async def _first_position(self, first: int) -> int:
        """Where a partition with no state starts: at an offset that an operator set, or at the beginning."""
        async with self._connections.admin() as admin, asyncio.timeout(REQUEST_SECONDS):
            offsets = await admin.list_consumer_group_offsets(
                self._node.settings.group_id, partitions=[self._source]
            )
        offset, committed_by = offsets.get(self._source, (-1, ""))
        if committed_by == COMMITTED_BY and offset > 0:
            raise DamagedState(
                f"it is empty, yet the group had read up to offset {offset}. To start afresh, reset the "
                "group's offsets or choose another group"
            )
        return max(int(offset), first)

    async def _is_other_record(self, mark: Mark) -> bool:
        record = await self._fetcher.record_at(self._source, mark.offset)
        return record is not None and Mark.of(record) != mark

    async def _reconcile(self, shard: Shard, mark: Mark | None) -> None:
        """Move the shard if the topic no longer has its place."""
        metrics, where = self._node.metrics, {"partition": shard.partition, "position": shard.position}
        first, end = await self._fetcher.bounds(self._source)
        if shard.position > end or (mark and await self._is_other_record(mark)):
            metrics.input_faults.labels("topic_recreated").inc()
            event(logging.ERROR, "the input was recreated or truncated; reading it from its start", **where)
            await shard.jump(first)
        elif shard.position < first:
            metrics.input_faults.labels("offsets_expired").inc()
            metrics.expired_records.inc(first - shard.position)
            event(logging.ERROR, "input expired before it was read", lost=first - shard.position, **where)
            await shard.jump(first)

    async def _read(self, shard: Shard) -> None:
        hidden_until, mark = time.monotonic() + _HIDDEN_REPLAY_SECONDS, None
        while True:
            await self._reconcile(shard, mark or shard.last_record)
            with self._fetcher.reading(self._source, shard.position) as reader:
                try:
                    mark = await self._follow(reader, shard, hidden_until)
                except OffsetOutOfRangeError:
                    mark = None

    async def _follow(self, reader: Reader, shard: Shard, hidden_until: float) -> Mark:
        """Apply records until the topic turns out to be another. Gives the record that shows it."""
        node, mark, checked_at = self._node, shard.last_record, time.monotonic()
        while True:
            if not node.partitions.is_served(shard) and (
                not shard.replaying or time.monotonic() > hidden_until
            ):
                node.serve(shard)
                node.readiness.clear(self._problem)
            node.partitions.note_lag(shard.partition, max(reader.high_watermark - shard.position, 0))
            records = await reader.read()
            # Fetches name a topic and an offset, so they would not notice a new topic that is as long.
            if records and mark and time.monotonic() - checked_at > _IDENTITY_CHECK_SECONDS:
                if await self._is_other_record(mark):
                    return mark
                mark, checked_at = shard.last_record, time.monotonic()
            for part in slices(records):  # one read can hold millions of ticks
                await self._learn_schemas(shard, reader, part)
                await shard.ingest_slice(part)
                if shard.must_save:
                    await node.checkpoint(shard)
                if shard.position < reader.stable_end:
                    await give_way()
            await shard.ingest([], reader.position)
            mark = mark or shard.last_record

    async def _learn_schemas(self, shard: Shard, reader: Reader, records: Sequence[Record]) -> None:
        """Wait for the registry for as long as it takes, since to go on would lose these records."""
        node, registry, part = self._node, shard.feed.registry, f"registry of {self._problem}"
        if registry is None or not (needed := registry.needed_for(record.value for record in records)):
            return None
        try:
            while True:
                try:
                    return await asyncio.to_thread(registry.learn, needed)
                except RegistryDown as error:
                    if node.readiness.report(part, str(error)):
                        where = {"partition": shard.partition, "reason": str(error)}
                        event(logging.ERROR, "waiting for the schema registry", **where)
                node.partitions.note_lag(shard.partition, max(reader.high_watermark - shard.position, 0))
                await asyncio.sleep(_RETRY_SECONDS)
        finally:
            node.readiness.clear(part)

    async def _save_regularly(self, shard: Shard) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._save_now.wait(), self._node.settings.snapshot_interval)
            force = self._save_now.is_set()
            self._save_now.clear()
            await self._node.checkpoint(shard, force=force)
