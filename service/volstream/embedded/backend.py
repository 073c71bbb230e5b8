"""`Publish` appends to the log in the data directory, and the engine reads that log."""

import asyncio
import contextlib
import time
from collections import Counter
from pathlib import Path

import msgspec

from volstream import limits
from volstream.embedded.directory import DataDirectory
from volstream.errors import Exhausted, Unavailable
from volstream.node import Node
from volstream.settings import Basket
from volstream.store.records import NotCommitted
from volstream.store.shard import Batch, slices
from volstream.timeslices import give_way

Receipt = tuple[int, dict[str, int], int]


def _receipts(batch: Batch) -> dict[int, Receipt]:
    """By offset."""
    accepted = Counter(tick.source.offset for tick in batch.ticks)
    accepted.subtract(tick.source.offset for tick, _ in batch.outcome.refused)
    rejected = {record.offset: Counter[str]() for record in batch.records}
    for rejection in batch.rejections:
        rejected[rejection.offset][rejection.reason] += 1
    passed = Counter(one.offset for one in batch.passed)
    return {offset: (accepted[offset], reasons, passed[offset]) for offset, reasons in rejected.items()}


class Embedded:
    """The back end that has one partition, in a data directory."""

    def __init__(self, node: Node) -> None:
        self._node, self._directory = node, DataDirectory(Path(node.settings.data_dir))
        self._queue: list[tuple[bytes, asyncio.Future[Receipt]]] = []
        self._queued, self._applying = asyncio.Event(), asyncio.Lock()
        self._accepting = False

    async def run(self) -> None:
        """Recover, and then take publishes until cancelled."""
        node = self._node
        with contextlib.closing(self._directory):
            self._directory.open()
            self._log, self._state = self._directory.log, self._directory.state
            self._shard, baskets = await self._directory.recover(node.new_shard)
            for basket in baskets:
                node.catalogue.put(basket.name, basket)
            node.partitions.count, self._accepting = 1, True
            node.partitions.note_lag(0, 0)
            node.serve(self._shard)
            node.readiness.clear("start")
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._append_and_apply())
                tasks.create_task(self._save_regularly())

    async def publish(self, batch: bytes) -> Receipt:
        """While the daemon starts, a publisher waits."""
        if "stop" in self._node.readiness.problems:
            raise Unavailable("the daemon is stopping")
        if len(self._queue) >= limits.QUEUED_PUBLISHES:
            raise Exhausted(f"{limits.QUEUED_PUBLISHES} publishes are waiting already")
        receipt: asyncio.Future[Receipt] = asyncio.get_running_loop().create_future()
        self._queue.append((batch, receipt))
        self._queued.set()
        return await receipt

    async def _append_and_apply(self) -> None:
        while True:
            await self._queued.wait()
            self._queued.clear()
            async with self._applying:
                await self._drain()

    async def _drain(self) -> None:
        """All waiting publishers share one write to the disk."""
        waiting, self._queue = self._queue, []
        if not waiting:
            return
        try:
            if self._shard.must_save:
                await self._save()
            records = await self._log.append([batch for batch, _ in waiting], time.time_ns() // 10**6)
        except NotCommitted as error:
            self._node.readiness.report("log", str(error))
            for _, receipt in waiting:
                if not receipt.done():
                    receipt.set_exception(Exhausted(f"nothing was stored: {error}"))
            return
        self._node.readiness.clear("log")
        receipts = {record.offset: receipt for record, (_, receipt) in zip(records, waiting, strict=True)}
        for part in slices(records):
            (batch,) = await self._shard.ingest_slice(part)
            self._node.partitions.note_lag(0, self._log.end - self._shard.position)
            for offset, counts in _receipts(batch).items():
                if not receipts[offset].done():
                    receipts[offset].set_result(counts)
            if self._shard.position < self._log.end:
                await give_way()

    async def _save(self) -> None:
        await self._node.checkpoint(self._shard)
        await self._log.trim(self._shard.saved_position)

    async def _save_regularly(self) -> None:
        while True:
            await asyncio.sleep(self._node.settings.snapshot_interval)
            try:
                await self._save()
                self._node.readiness.clear("state")
                if "log" in self._node.readiness.problems:  # see whether there is room again
                    async with self._applying:
                        await self._log.probe()
                    self._node.readiness.clear("log")
            except NotCommitted as error:
                self._node.readiness.report("state", str(error))

    async def stop(self) -> None:
        """Apply what waits, and take a last snapshot."""
        if self._accepting:
            self._accepting = False
            async with self._applying:
                await self._drain()
                with contextlib.suppress(NotCommitted):  # the log holds it all
                    await self._save()

    async def save_basket(self, name: str, basket: Basket | None) -> None:
        """None deletes."""
        if not self._accepting:
            raise Unavailable("the daemon is starting or stopping")
        await asyncio.shield(self._save_basket(name, basket))

    async def _save_basket(self, name: str, basket: Basket | None) -> None:
        await self._state.save_basket(name, msgspec.msgpack.encode(basket) if basket else None)
        self._node.catalogue.put(name, basket)
