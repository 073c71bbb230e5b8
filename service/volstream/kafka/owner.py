"""Owning one input partition: fence, load, replay, then ingest and take snapshots until it is lost."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Sequence

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError
from msgspec.structs import replace

from volstream.feeds.decode import Record
from volstream.feeds.registry import RegistryDown
from volstream.kafka.connection import REQUEST_SECONDS, Connections, explain
from volstream.kafka.continuity import find_place
from volstream.kafka.control import Control
from volstream.kafka.fetching import Fetcher, Reader
from volstream.kafka.state import COMMITTED_BY, PRODUCER_OPTIONS, Fenced, KafkaStore, StateVanished
from volstream.kafka.topics import Topics
from volstream.metrics.logs import event
from volstream.node import Node
from volstream.store.records import DamagedState, Mark, StoreLost
from volstream.store.shard import Shard, slices
from volstream.timeslices import give_way

# A long backlog is served as it is applied, after this long.
_HIDDEN_REPLAY_SECONDS = 5.0
_RETRY_SECONDS, _RETRY_DAMAGED_SECONDS = 1.0, 30.0
_MOVES = {
    "topic_recreated": "the input was recreated; reading it from its start",
    "truncated": "the input has lost records that were applied; reading on from where it was cut",
    "offsets_expired": "input expired before it was read",
}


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
        self._save_now, self._retry_now = asyncio.Event(), asyncio.Event()
        self._saved_at: float | None = None

    def hold_readiness(self) -> None:
        """Keep the daemon unready until the partition is served."""
        self._node.readiness.report(self._problem, "loading its state")

    def assigned_again(self) -> None:
        """A rebalance has left the partition here, though another instance may have had it meanwhile."""
        self._retry_now.set()
        self.confirm()

    def confirm(self) -> None:
        """Commit soon. Only a commit shows whether another instance has fenced this one."""
        self._save_now.set()

    async def save(self) -> None:
        """So that the next owner has little to replay."""
        if self._shard is not None:
            with contextlib.suppress(StoreLost):
                await self._node.checkpoint(self._shard)

    async def run(self) -> None:
        """Until cancelled."""
        node, partition = self._node, self._source.partition
        try:
            while True:
                await self._settled.wait()
                self._retry_now.clear()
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
                    node.withdraw(partition)
                except* Exception as failures:  # one partition's trouble must not end the others
                    problem = problem or explain(failures)
                    if failures.subgroup(StateVanished):
                        node.metrics.input_faults.labels("state_lost").inc()
                node.readiness.report(self._problem, problem)
                event(logging.ERROR, "cannot serve a partition", partition=partition, reason=problem)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(pause):
                        await self._retry_now.wait()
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
                await shard.jump(start, backlog_end=end)
            # Loading again saves nothing, so it must not hide that snapshots fail.
            shard.saved_at = self._saved_at or shard.saved_at
            self._shard = shard
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._save_regularly(shard))
                    tasks.create_task(self._read(shard))
            except* Fenced:
                node.withdraw(partition)  # before the producer closes, which can take seconds
                raise
            finally:
                shard.lost, self._shard = shard.lost or StoreLost("the partition is changing hands"), None
                self._saved_at = shard.saved_at

    async def _first_position(self, first: int) -> int:
        """Where a partition with no state starts: at an offset that an operator set, or at the beginning."""
        async with self._connections.admin() as admin, asyncio.timeout(REQUEST_SECONDS):
            offsets = await admin.list_consumer_group_offsets(
                self._node.settings.group_id, partitions=[self._source]
            )
        offset, committed_by = offsets.get(self._source, (-1, ""))
        if committed_by == COMMITTED_BY and offset > 0:
            raise DamagedState(
                f"it is empty, yet the group had read up to offset {offset}. Restore a backup, which is "
                "noticed within a minute. To start afresh, reset the group's offsets or choose another group"
            )
        return max(int(offset), first)

    async def _reconcile(self, shard: Shard, *, may_be_copy: bool = False) -> Mark | None:
        """Move the shard if the log no longer has its place. Gives the log's mark if it has not moved."""
        node, before = self._node, shard.position
        place = await find_place(
            self._fetcher, self._source, before, shard.last_record, may_be_copy=may_be_copy
        )
        # In a topic with fewer partitions, keys fall elsewhere, and their assets would start from nothing.
        if place.fault == "topic_recreated":
            while len((await self._fetcher.describe(self._source)).leaders) < node.partitions.count:
                await asyncio.sleep(_RETRY_SECONDS)
        if not place.fault:
            shard.last_record = place.mark
            return place.mark
        node.metrics.input_faults.labels(place.fault).inc()
        about = {"partition": shard.partition, "position": before, "now": place.position}
        if place.fault != "topic_recreated":
            about["lost"] = abs(place.position - before)
        if place.fault == "offsets_expired":
            node.metrics.expired_records.inc(about["lost"])
        event(logging.ERROR, _MOVES[place.fault], **about)
        await shard.jump(place.position, place.mark)
        return None

    async def _read(self, shard: Shard) -> None:
        hidden_until = time.monotonic() + _HIDDEN_REPLAY_SECONDS
        await self._reconcile(shard, may_be_copy=True)
        while True:
            with self._fetcher.reading(self._source, shard.position) as reader:
                try:
                    await self._follow(reader, shard, hidden_until)
                except OffsetOutOfRangeError:
                    if await self._reconcile(shard):  # then a deposed leader said so
                        await asyncio.sleep(_RETRY_SECONDS)

    async def _follow(self, reader: Reader, shard: Shard, hidden_until: float) -> None:
        """Apply records until the shard has had to move."""
        node, log = self._node, shard.last_record
        while log is not None:
            is_served = node.partitions.is_served(shard)
            if not is_served and (not shard.replaying or time.monotonic() > hidden_until):
                node.serve(shard)
                node.readiness.clear(self._problem)
            node.partitions.note_lag(shard.partition, max(reader.high_watermark - shard.position, 0))
            records = await reader.read(None if is_served else _RETRY_SECONDS)
            if reader.position == shard.position:
                continue
            if reader.was_interrupted or reader.leader_epoch != log.leader_epoch:
                reader.was_interrupted = False
                if (log := await self._reconcile(shard)) is None:
                    return
                log = replace(log, leader_epoch=reader.leader_epoch)
            await self._apply(reader, shard, records, log)

    async def _apply(self, reader: Reader, shard: Shard, records: Sequence[Record], log: Mark) -> None:
        """`log` has the topic's id and the leader's epoch, which every snapshot must hold."""
        node = self._node

        def mark_log() -> None:
            last = shard.last_record or log
            shard.last_record = Mark(last.offset, last.digest, log.topic_id, log.leader_epoch)

        while reader.unreadable:
            node.metrics.input_faults.labels("unreadable_batch").inc()
            event(
                logging.ERROR, "rejected a batch", partition=shard.partition, reason=reader.unreadable.pop()
            )
        for part in slices(records):  # one read can hold millions of ticks
            await self._learn_schemas(shard, reader, part)
            await shard.ingest_slice(part)
            mark_log()
            if shard.must_save:
                await node.checkpoint(shard)
            if shard.position < reader.stable_end:
                await give_way()
        mark_log()
        await shard.ingest([], reader.position)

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
                async with asyncio.timeout(self._node.settings.snapshot_interval):
                    await self._save_now.wait()
            force = self._save_now.is_set()
            self._save_now.clear()
            await self._node.checkpoint(shard, force=force)
