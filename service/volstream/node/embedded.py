"""The backend with no broker: Publish appends to a log in the data directory, and the engine reads
that log.
"""

import asyncio
import contextlib
import sqlite3
import time
from collections import Counter
from pathlib import Path

import msgspec

from volstream import limits
from volstream.errors import CannotStart, Exhausted, Unavailable
from volstream.node.node import Node
from volstream.settings import Basket
from volstream.store.records import DamagedState, NotCommitted
from volstream.store.shard import Batch, Shard, slices
from volstream.store.sqlite import LOG_FILE, STATE_FILE, Log, State, lock_directory
from volstream.turns import give_way

Receipt = tuple[int, dict[str, int]]


def _receipts(batch: Batch) -> dict[int, Receipt]:
    """By offset."""
    accepted = Counter(tick.source.offset for tick in batch.ticks)
    accepted.subtract(tick.source.offset for tick, _ in batch.outcome.refused)
    rejected = {record.offset: Counter[str]() for record in batch.records}
    for rejection in batch.rejections:
        rejected[rejection.offset][rejection.reason] += 1
    return {offset: (accepted[offset], reasons) for offset, reasons in rejected.items()}


class Embedded:
    def __init__(self, node: Node) -> None:
        """Takes the directory's lock, so that a second daemon is refused at once."""
        self._node, self._directory = node, Path(node.settings.data_dir)
        self._lock = lock_directory(self._directory)
        self._queue: list[tuple[bytes, asyncio.Future[Receipt]]] = []
        self._queued, self._applying = asyncio.Event(), asyncio.Lock()
        self._accepting = False

    async def run(self) -> None:
        with contextlib.ExitStack() as files:
            files.enter_context(self._lock)
            try:
                self._log = files.enter_context(contextlib.closing(Log(self._directory)))
                self._state = files.enter_context(contextlib.closing(State(self._directory)))
                await self._recover()
            except (sqlite3.OperationalError, NotCommitted) as error:
                raise CannotStart(f"cannot open the data in {self._directory}: {error}") from None
            except (DamagedState, sqlite3.DatabaseError, UnicodeError) as error:
                raise CannotStart(
                    f"the data in {self._directory} is damaged: {error}. "
                    "Restore the directory from a backup, "
                    "or move it aside to start empty"
                ) from None
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._append_and_apply())
                tasks.create_task(self._save_regularly())

    async def _recover(self) -> None:
        node, log = self._node, self._log
        self._shard = shard = Shard(node.new_engine(0), self._state, log.identity, node)
        stored = await self._state.load()
        is_new = not stored
        await shard.restore(stored, log.end)
        if not log.first <= shard.position <= log.end:
            raise DamagedState(
                f"{STATE_FILE} is at record {shard.position}, but {LOG_FILE} holds {log.first} to {log.end}"
            )
        for record in log.read(shard.position):
            await shard.ingest([record], record.offset + 1)
        if shard.replaying:
            raise DamagedState(f"{LOG_FILE} ends before a change that {STATE_FILE} records")
        if is_new:
            await shard.checkpoint(force=True)  # ties the two files together
        baskets = (msgspec.msgpack.decode(encoded, type=Basket) for encoded in self._state.baskets())
        node.stored_baskets = {basket.name: basket for basket in baskets}
        node.partitions, node.lag[0], self._accepting = {0}, 0, True
        node.serve(shard)
        del node.problems["start"]

    async def publish(self, batch: bytes) -> Receipt:
        """While the daemon starts, a publisher waits."""
        if "stop" in self._node.problems:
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
            self._node.problems["log"] = str(error)
            for _, receipt in waiting:
                if not receipt.done():
                    receipt.set_exception(Exhausted(f"nothing was stored: {error}"))
            return
        self._node.problems.pop("log", None)
        receipts = {record.offset: receipt for record, (_, receipt) in zip(records, waiting, strict=True)}
        for part in slices(records):
            (batch,) = await self._shard.ingest_slice(part)
            self._node.lag[0] = self._log.end - self._shard.position
            for offset, counts in _receipts(batch).items():
                if not receipts[offset].done():
                    receipts[offset].set_result(counts)
            if self._node.lag[0]:
                await give_way()

    async def _save(self) -> None:
        await self._node.checkpoint(self._shard)
        await self._log.trim(self._shard.saved_position)

    async def _save_regularly(self) -> None:
        while True:
            await asyncio.sleep(self._node.settings.snapshot_interval)
            try:
                await self._save()
                self._node.problems.pop("state", None)
                if "log" in self._node.problems:  # see whether there is room again
                    async with self._applying:
                        await self._log.probe()
                    self._node.problems.pop("log", None)
            except NotCommitted as error:
                self._node.problems["state"] = str(error)

    async def stop(self) -> None:
        if self._accepting:
            self._accepting = False
            async with self._applying:
                await self._drain()
                with contextlib.suppress(NotCommitted):  # the log holds it all
                    await self._save()

    async def save_basket(self, name: str, basket: Basket | None) -> None:
        if not self._accepting:
            raise Unavailable("the daemon is starting or stopping")
        await asyncio.shield(self._save_basket(name, basket))

    async def _save_basket(self, name: str, basket: Basket | None) -> None:
        await self._state.save_basket(name, msgspec.msgpack.encode(basket) if basket else None)
        if basket is None:
            self._node.stored_baskets.pop(name, None)
        else:
            self._node.stored_baskets[name] = basket

    async def save_split(self, name: str, is_split: bool) -> None:
        raise AssertionError("one partition cannot split an asset")
