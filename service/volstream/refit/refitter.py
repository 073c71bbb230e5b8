"""The daemon's refits: feeds the queue to the workers, and adopts their results."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Mapping

import msgspec

from volstream.engine.assets import Asset
from volstream.engine.engine import Outcome
from volstream.engine.inputs import Fit
from volstream.errors import Unavailable
from volstream.metrics.logs import event
from volstream.metrics.registry import Metrics
from volstream.refit.attempt import Attempt
from volstream.refit.crowding import resting_afterwards
from volstream.refit.queue import Reason, RefitQueue, Waiting
from volstream.refit.schedule import Schedule
from volstream.settings import Settings
from volstream.store.records import NotCommitted, StoreLost
from volstream.store.shard import Shard
from volstream.workers.pool import Pool, Worker, WorkerLost
from volstream.workers.protocol import Reply

AssetKey = tuple[int, str]
"""A partition and a name."""
# Each commit of adoptions holds ingestion for a moment, so they are gathered.
_ADOPTION_SECONDS = 0.25
_ADOPTIONS_PER_COMMIT = 8
_RETRY_SECONDS, _REMINDER_SECONDS = 1.0, 2.0
_RETRIES = 2


class Refitter:
    """Owns the queue of assets that wait for a refit, and those whose refit is under way.

    `shards` are the partitions that are served here, and `announce` tells readers of an outcome.
    """

    def __init__(
        self,
        settings: Settings,
        shards: Mapping[int, Shard],
        pool: Pool,
        metrics: Metrics,
        announce: Callable[[Outcome], None],
    ) -> None:
        self._shards, self._pool, self._metrics, self._announce = shards, pool, metrics, announce
        self._schedule = Schedule(settings)
        self._queue: RefitQueue[AssetKey] = RefitQueue()
        self._under_way: set[AssetKey] = set()
        self._requested_meanwhile: set[AssetKey] = set()
        self._fitted: defaultdict[Shard, list[tuple[Attempt, Fit]]] = defaultdict(list)
        self._put_off: defaultdict[Shard, dict[AssetKey, Waiting]] = defaultdict(dict)
        """Those whose partition is still reading its backlog."""
        self._wanted = asyncio.Event()

    @property
    def waiting(self) -> int:
        """How many assets are in the queue."""
        return len(self._queue) + sum(map(len, self._put_off.values()))

    @property
    def under_way(self) -> int:
        """How many are with a worker, or wait for their result to be stored."""
        return len(self._under_way)

    @property
    def longest_wait(self) -> float:
        """In seconds, of the assets that are in the queue."""
        oldest = self._queue.oldest()
        return 0.0 if oldest is None else time.monotonic() - oldest.since

    def consider(self, shard: Shard, outcome: Outcome) -> None:
        """Queue those of the outcome's assets that have come due."""
        for asset, reason, drift in self._schedule.due(shard.engine, outcome):
            self._enqueue((shard.partition, asset.name), Waiting(reason, drift, time.monotonic()))

    def request(self, partition: int, asset: Asset) -> None:
        """Queue a refit that a user has asked for."""
        self._enqueue((partition, asset.name), Waiting(Reason.REQUESTED, 0.0, time.monotonic()))

    def is_pending(self, partition: int, asset: Asset) -> bool:
        """Whether the asset's refit is queued or under way."""
        key = partition, asset.name
        is_put_off = any(key in waiting for waiting in self._put_off.values())
        return key in self._queue or key in self._under_way or is_put_off

    def _enqueue(self, key: AssetKey, place: Waiting) -> None:
        if key not in self._under_way:
            self._queue.add(key, *place)
            self._wanted.set()
        elif (
            place.reason == Reason.REQUESTED
        ):  # the refit under way may turn out needless, or be of older ticks
            self._requested_meanwhile.add(key)

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._adopt_regularly())
            for _ in range(self._pool.size):
                tasks.create_task(self._feed_one_worker())
            while True:
                await asyncio.sleep(_REMINDER_SECONDS)
                self._schedule.ask_again()

    async def _feed_one_worker(self) -> None:
        while True:
            while not self._queue:
                self._wanted.clear()
                await self._wanted.wait()
            try:
                async with resting_afterwards(), self._pool.worker() as worker:
                    await worker.start()
                    if turn := self._next_turn():
                        await self._refit(worker, *turn)
            except (WorkerLost, OSError) as error:
                event(logging.ERROR, "a worker cannot start", error=str(error))
                await asyncio.sleep(_RETRY_SECONDS)

    def _next_turn(self) -> tuple[Shard, Asset, Waiting] | None:
        """The first in the queue that can be fitted now."""
        while self._queue:
            key, place = self._queue.pop()
            shard = self._shards.get(key[0])
            if shard is None or shard.lost or (asset := shard.engine.assets.get(key[1])) is None:
                continue
            if not shard.catching_up:
                return shard, asset, place
            self._put_off[shard].setdefault(key, place)
        return None

    async def _refit(self, worker: Worker, shard: Shard, asset: Asset, place: Waiting) -> None:
        attempt, started = Attempt.of(asset, place.reason), time.perf_counter()
        self._metrics.refit_wait_seconds.observe(time.monotonic() - place.since)
        self._under_way.add((shard.partition, asset.name))
        try:
            reply = await worker.run(attempt.job)
        except (WorkerLost, OSError) as error:
            reply = Reply(failed=str(error))
            # The fault is seldom the asset's, so it stays due, unless its refits keep failing.
            if asset.latest["failed_refits"] < _RETRIES:
                attempt = attempt.as_if_not_made()
        self._metrics.refit_seconds.observe(time.perf_counter() - started)
        if not reply.result:
            self._finish(
                shard, attempt, "declined" if reply.declined else "failed", reply.declined or reply.failed
            )
        elif (fit := msgspec.msgpack.decode(reply.result, type=Fit | None)) is None:
            self._finish(shard, attempt, "needless")
        else:
            self._fitted[shard].append((attempt, fit))

    def _finish(self, shard: Shard, attempt: Attempt, result: str, error: str = "") -> None:
        asset, key = attempt.asset, (shard.partition, attempt.asset.name)
        self._under_way.discard(key)
        if key in self._requested_meanwhile:
            self._requested_meanwhile.remove(key)
            self.request(shard.partition, asset)
        self._metrics.refits.labels(result).inc()
        if error:
            event(logging.WARNING, "a refit was not adopted", asset=asset.name, result=result, reason=error)
        if shard.engine.assets.get(asset.name) is asset:
            outcome = shard.engine.note_refit(asset, attempt.scored, error)
            self._schedule.finished(asset)
            if self._shards.get(shard.partition) is shard:
                self._announce(outcome)
                self.consider(shard, outcome)

    async def _adopt_regularly(self) -> None:
        while True:
            async with resting_afterwards():
                await asyncio.sleep(_ADOPTION_SECONDS)
            for shard in [shard for shard in self._put_off if shard.lost or not shard.catching_up]:
                for key, place in self._put_off.pop(shard).items():
                    self._enqueue(key, place)
            for shard in list(self._fitted):
                fitted = self._fitted.pop(shard)
                for first in range(0, len(fitted), _ADOPTIONS_PER_COMMIT):
                    await self._adopt(shard, fitted[first : first + _ADOPTIONS_PER_COMMIT])

    async def _adopt(self, shard: Shard, fitted: list[tuple[Attempt, Fit]]) -> None:
        try:
            outcomes = await shard.change([attempt.adoption(fit) for attempt, fit in fitted])
        except (NotCommitted, StoreLost, Unavailable) as error:
            for attempt, _ in fitted:
                self._finish(shard, attempt, "failed", f"the result could not be stored: {error}")
        else:
            for (attempt, _), outcome in zip(fitted, outcomes, strict=True):
                if outcome.changed:
                    self._finish(shard, attempt, "adopted")
                else:  # the asset changed while the fit ran, and stays due
                    self._finish(shard, attempt.as_if_not_made(), "dropped")
