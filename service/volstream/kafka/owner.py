"""Owning one input partition: fence, load, replay, then ingest and take snapshots until it is lost."""

import asyncio
import contextlib
import logging
import time
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from volstream.kafka.connection import FAILURES, REQUEST_SECONDS, Connections, describe
from volstream.kafka.control import Control
from volstream.kafka.state import COMMITTED_BY, PRODUCER_OPTIONS, Fenced, KafkaStore
from volstream.kafka.topics import Topics
from volstream.metrics.logs import event
from volstream.node.node import Node
from volstream.store.records import DamagedState, Mark, StoreLost
from volstream.store.shard import Shard, slices
from volstream.turns import give_way

# A long backlog is served as it is applied, after this long.
_HIDDEN_REPLAY_SECONDS = 5.0
_RETRY_SECONDS, _RETRY_DAMAGED_SECONDS = 1.0, 30.0
_IDENTITY_CHECK_SECONDS = 10.0
_RECORDS_PER_POLL = 1000  # unpacking them holds the event loop


class Owner:
    def __init__(
        self, node: Node, connections: Connections, control: Control, partition: int, settled: asyncio.Event
    ) -> None:
        """`settled` is set while the group's assignment is known to be current."""
        self._node, self._connections, self._control = node, connections, control
        self._topics, self._settled = Topics.of(node.settings), settled
        self._source, self._problem = TopicPartition(node.settings.topic, partition), f"partition {partition}"
        self._shard: Shard | None = None
        self._save_now = asyncio.Event()
        node.problems[self._problem] = "loading its state"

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
                node.problems[self._problem] = problem
                event(logging.ERROR, "cannot serve a partition", partition=partition, reason=problem)
                await asyncio.sleep(pause)
        finally:
            node.problems.pop(self._problem, None)
            node.withdraw(partition)

    async def _own(self) -> None:
        node, partition, group = self._node, self._source.partition, self._node.settings.group_id
        async with (
            self._connections.producer(
                transactional_id=f"{group}.{partition}", **PRODUCER_OPTIONS
            ) as producer,
            self._connections.consumer(max_partition_fetch_bytes=4 * 2**20) as consumer,
            self._connections.consumer(max_partition_fetch_bytes=1) as checker,  # one batch a fetch
        ):
            store = KafkaStore(producer, self._topics, group, partition)
            stored = await store.load(consumer, await store.claim(self._control.announcement(partition)))
            shard = Shard(node.new_engine(partition), store, f"topic {self._source.topic}", node)
            consumer.assign([self._source])
            first, end = await self._bounds(consumer)
            start = None if stored else await self._first_position(first)
            await shard.restore(stored, end)
            if start is not None:
                await shard.jump(start)
            await self._reconcile(consumer, shard, shard.last_record)
            self._shard = shard
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._save_regularly(shard))
                    tasks.create_task(self._read(consumer, checker, shard))
            except* (StoreLost, *FAILURES) as failures:
                # Before the clients close, which can take seconds.
                if failures.subgroup(Fenced):
                    node.withdraw(partition)
                raise
            finally:
                shard.lost, self._shard = shard.lost or StoreLost("the partition is changing hands"), None

    async def _bounds(self, consumer: Any) -> tuple[int, int]:
        async with asyncio.timeout(REQUEST_SECONDS):
            first, end = (
                await consumer.beginning_offsets([self._source]),
                await consumer.end_offsets([self._source]),
            )
        return first[self._source], end[self._source]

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

    async def _is_other_record(self, consumer: Any, mark: Mark) -> bool:
        consumer.seek(self._source, mark.offset)
        async with asyncio.timeout(REQUEST_SECONDS):
            while await consumer.position(self._source) == mark.offset:
                for record in (await consumer.getmany(timeout_ms=100, max_records=1)).get(self._source, []):
                    return bool(record.offset == mark.offset and Mark.of(record) != mark)
        return False

    async def _was_replaced(self, checker: Any, mark: Mark) -> bool:
        """On a connection of its own, since the reader's is held by a fetch that waits for more input."""
        checker.assign([self._source])
        try:
            return await self._is_other_record(checker, mark)
        except OffsetOutOfRangeError:  # it has expired
            return False
        finally:
            checker.unsubscribe()

    async def _reconcile(self, consumer: Any, shard: Shard, mark: Mark | None) -> None:
        """Seek to the shard's position, or move the shard if the topic no longer has that place."""
        metrics, where = self._node.metrics, {"partition": shard.partition, "position": shard.position}
        first, end = await self._bounds(consumer)
        if shard.position > end or (
            mark and first <= mark.offset < end and await self._is_other_record(consumer, mark)
        ):
            metrics.input_faults.labels("topic_recreated").inc()
            event(logging.ERROR, "the input was recreated or truncated; reading it from its start", **where)
            await shard.jump(first)
        elif shard.position < first:
            metrics.input_faults.labels("offsets_expired").inc()
            metrics.expired_records.inc(first - shard.position)
            event(logging.ERROR, "input expired before it was read", lost=first - shard.position, **where)
            await shard.jump(first)
        consumer.seek(self._source, shard.position)

    async def _read(self, consumer: Any, checker: Any, shard: Shard) -> None:
        node, source = self._node, self._source
        started = checked_at = time.monotonic()
        mark = shard.last_record
        while True:
            replayed = not shard.replaying or time.monotonic() - started > _HIDDEN_REPLAY_SECONDS
            if replayed and node.shards.get(shard.partition) is not shard:
                node.serve(shard)
                node.problems.pop(self._problem, None)
            try:
                records = (await consumer.getmany(timeout_ms=250, max_records=_RECORDS_PER_POLL)).get(
                    source, []
                )
                # Fetches name a topic and an offset, so they would not notice a new topic that is as long.
                if records and mark and time.monotonic() - checked_at > _IDENTITY_CHECK_SECONDS:
                    if await self._was_replaced(checker, mark):
                        await self._reconcile(consumer, shard, mark)
                        mark = shard.last_record
                        continue
                    mark, checked_at = shard.last_record, time.monotonic()
            except OffsetOutOfRangeError:
                await self._reconcile(consumer, shard, shard.last_record)
                mark = shard.last_record
                continue
            position, end = await consumer.position(source), consumer.last_stable_offset(source) or 0
            for part in slices(records):  # one poll can hold millions of ticks
                await shard.ingest_slice(part)
                if shard.must_save:
                    await node.checkpoint(shard)
                if shard.position < end:
                    await give_way()
            await shard.ingest([], position)
            mark = mark or shard.last_record
            node.lag[shard.partition] = max((consumer.last_stable_offset(source) or 0) - shard.position, 0)

    async def _save_regularly(self, shard: Shard) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._save_now.wait(), self._node.settings.snapshot_interval)
            force = self._save_now.is_set()
            self._save_now.clear()
            await self._node.checkpoint(shard, force=force)
