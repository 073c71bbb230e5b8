"""Feeds the refit queue to the workers, and adopts their results."""

import asyncio
import logging
import time
from collections import defaultdict
from typing import NamedTuple

import msgspec

from volstream.engine.assets import Asset
from volstream.engine.inputs import Adopt, Fit
from volstream.errors import Unavailable
from volstream.metrics.logs import event
from volstream.node.node import Node
from volstream.store.records import NotCommitted, StoreLost
from volstream.store.shard import Shard
from volstream.workers.jobs import Reply
from volstream.workers.pool import Pool, Worker, WorkerLost

# Each commit of adoptions holds ingestion for a moment, so they are gathered.
_ADOPTION_SECONDS = 0.25
_ADOPTIONS_PER_COMMIT = 8
_RETRY_SECONDS = 1.0
_RETRIES = 2


class _Fitted(NamedTuple):
    asset: Asset
    scored: int
    command: Adopt


class Refitter:
    def __init__(self, node: Node, pool: Pool) -> None:
        self._node, self._pool = node, pool
        self._fitted: defaultdict[Shard, list[_Fitted]] = defaultdict(list)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._adopt_regularly())
            for _ in range(self._pool.size):
                tasks.create_task(self._feed_one_worker())

    async def _feed_one_worker(self) -> None:
        node = self._node
        while True:
            while not node.refits:
                node.refit_wanted.clear()
                await node.refit_wanted.wait()
            try:
                async with self._pool.worker() as worker:
                    await worker.start()
                    if node.refits:
                        await self._refit(worker, *node.refits.pop())
            except (WorkerLost, OSError) as error:
                event(logging.ERROR, "a worker cannot start", error=str(error))
                await asyncio.sleep(_RETRY_SECONDS)

    async def _refit(self, worker: Worker, partition: int, name: str) -> None:
        node = self._node
        shard = node.shards.get(partition)
        asset = shard.engine.assets.get(name) if shard else None
        if shard is None or asset is None or shard.lost:
            return
        if shard.catching_up:
            node.request_refit(shard, asset, urgent=False)
            await asyncio.sleep(0.01)
            return
        basis, scored, started = asset.basis, int(asset.state["scored"]), time.perf_counter()
        node.refitting.add((partition, name))
        try:
            reply = await worker.run(shard.engine.refit_job(asset))
        except (WorkerLost, OSError) as error:
            reply = Reply(failed=str(error))
            # The fault is seldom the asset's, so it stays due, unless its refits keep failing.
            if asset.ledger["failed_refits"] < _RETRIES:
                scored = int(asset.ledger["refit_at"])
        node.metrics.refit_seconds.observe(time.perf_counter() - started)
        if reply.result:
            fit = msgspec.msgpack.decode(reply.result, type=Fit)
            self._fitted[shard].append(_Fitted(asset, scored, Adopt(name, basis, fit)))
        else:
            self._finish(
                shard,
                asset,
                scored,
                "declined" if reply.declined else "failed",
                reply.declined or reply.failed,
            )

    def _finish(self, shard: Shard, asset: Asset, scored: int, result: str, error: str = "") -> None:
        node = self._node
        node.refitting.discard((shard.partition, asset.name))
        node.metrics.refits.labels(result).inc()
        if error:
            event(logging.WARNING, "a refit was not adopted", asset=asset.name, result=result, reason=error)
        if shard.engine.assets.get(asset.name) is asset:
            node.changed(shard, shard.engine.note_refit(asset, scored, error))

    async def _adopt_regularly(self) -> None:
        while True:
            await asyncio.sleep(_ADOPTION_SECONDS)
            for shard in list(self._fitted):
                fitted = self._fitted.pop(shard)
                for first in range(0, len(fitted), _ADOPTIONS_PER_COMMIT):
                    await self._adopt(shard, fitted[first : first + _ADOPTIONS_PER_COMMIT])

    async def _adopt(self, shard: Shard, fitted: list[_Fitted]) -> None:
        try:
            await shard.change([one.command for one in fitted])
        except (NotCommitted, StoreLost, Unavailable) as error:
            for asset, scored, _ in fitted:
                self._finish(shard, asset, scored, "failed", f"the result could not be stored: {error}")
        else:
            for asset, scored, _ in fitted:
                self._finish(shard, asset, scored, "adopted")
