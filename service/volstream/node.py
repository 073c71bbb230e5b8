"""The way in: a back end hands its partitions and their outcomes to the node, which tells everyone else."""

import asyncio
import contextlib
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

from volstream.baskets.catalogue import Catalogue
from volstream.changes import ChangeLog
from volstream.cluster.partitions import Partitions
from volstream.engine.engine import Engine, Outcome
from volstream.errors import Failure
from volstream.metrics.logs import event
from volstream.metrics.registry import Metrics
from volstream.readiness import Readiness
from volstream.refit.refitter import Refitter
from volstream.settings import Basket, Settings
from volstream.store.records import NotCommitted, Store
from volstream.store.shard import Batch, Shard
from volstream.workers.cores import usable_cores
from volstream.workers.pool import Pool

_SWEEP_SECONDS, _BAR_SECONDS = 2.0, 0.25


class Backend(Protocol):
    """Where ticks come from and state goes: the embedded log, or Kafka."""

    async def run(self) -> None:
        """Until cancelled."""

    async def stop(self) -> None:
        """Take the last snapshots. Called before `run` is cancelled."""

    async def publish(self, batch: bytes) -> tuple[int, dict[str, int], int]:
        """Gives the ticks accepted, rejected by reason, and passed over."""

    async def save_basket(self, name: str, basket: Basket | None) -> None:
        """None deletes."""


class Node:
    """One daemon, as a back end sees it. It has no state of its own: each of its parts owns one piece.

    It is the observer of every shard, and passes what happens on to the metrics, the log, the subscribers
    and the refitter.
    """

    def __init__(self, settings: Settings, metrics: Metrics, pool: Pool) -> None:
        self.settings, self.metrics = settings, metrics
        self.partitions, self.catalogue = Partitions(), Catalogue(settings.baskets)
        self.readiness, self.changes = Readiness(), ChangeLog()
        self.refitter = Refitter(settings, self.partitions.served, pool, metrics, self._announce)
        self._helper = ThreadPoolExecutor(1, "filtering") if usable_cores() >= 2 else None

    def new_shard(self, partition: int, store: Store, source: str) -> Shard:
        """An empty one, which is not served yet. `source` names its input."""
        return Shard(Engine(self.settings, partition, self._helper), store, source, self)

    def serve(self, shard: Shard) -> None:
        """Put a shard in service."""
        former = self.partitions.served.get(shard.partition)
        self.partitions.serve(shard)
        self.changed(shard, shard.engine.everything())
        if former is not None:
            self.changes.on_change(former.engine.assets.keys() - shard.engine.assets.keys(), False)
        event(logging.INFO, "serving a partition", partition=shard.partition, assets=len(shard.engine.assets))

    def withdraw(self, partition: int) -> None:
        """Take a partition out of service, if it is in it."""
        if shard := self.partitions.withdraw(partition):
            self.changes.on_change(shard.engine.assets, False)
            event(logging.INFO, "released a partition", partition=partition)

    def ingested(self, shard: Shard, batch: Batch) -> None:
        """A shard has applied some records."""
        self.metrics.observe(batch)
        self.changed(shard, batch.outcome)
        for asset, suspect in batch.outcome.suspects:
            self.metrics.suspects.labels(suspect.verdict).inc()
            about = {"count": suspect.count, "value": suspect.value, "verdict": suspect.verdict}
            event(logging.WARNING, "a suspect tick", asset=asset.name, **about)
        if batch.rejections:
            first = batch.rejections[0]
            where = {"partition": shard.partition, "offset": first.offset, "in_batch": len(batch.rejections)}
            event(logging.WARNING, "rejected input", reason=first.reason, detail=first.detail, **where)

    def changed(self, shard: Shard, outcome: Outcome) -> None:
        """Some of a shard's assets have changed."""
        if outcome.former_model:
            asset = shard.engine.assets[outcome.changed[0]]
            about = {"asset": asset.name, "model": asset.profile.model, "pinned": asset.profile.configured}
            if asset.profile.model == outcome.former_model:
                event(logging.INFO, "the settings pin other values of an asset", **about)
            else:
                message = "the settings give an asset another model, so it is unfitted"
                event(logging.WARNING, message, former_model=outcome.former_model, **about)
        if self.partitions.is_served(shard):
            self._announce(outcome)
            self.refitter.consider(shard, outcome)

    def _announce(self, outcome: Outcome) -> None:
        for name in outcome.created:
            self.changes.deleted.pop(name, None)
        if outcome.deleted and not self.partitions.splits.isdisjoint(outcome.changed):
            self.partitions.lost_a_copy.update(outcome.changed)
            self.changes.announce(outcome.changed)
        else:
            self.changes.announce(outcome.changed, deleted=outcome.deleted)
        self.partitions.note_new_assets(outcome.created)

    async def checkpoint(self, shard: Shard, *, force: bool = False) -> None:
        """Take a snapshot of a shard, and count it."""
        try:
            if await shard.checkpoint(force=force):
                self.metrics.snapshots.labels("saved").inc()
        except Exception as error:
            self.metrics.snapshots.labels("failed").inc()
            if isinstance(error, NotCommitted):
                event(logging.ERROR, "a snapshot failed", partition=shard.partition, error=str(error))
            raise

    async def sweep(self) -> None:
        """Notice the assets that have gone silent, until cancelled."""
        while True:
            await asyncio.sleep(min(_SWEEP_SECONDS, self.settings.stale_after / 2))
            self.changes.prune()
            for shard in self.partitions.served.values():
                self.changed(shard, shard.engine.mark_silent(time.time()))

    async def serve_overdue_bars(self) -> None:
        """Until cancelled. The clock decides when, so it goes through the journal, which a replay follows."""
        while True:
            await asyncio.sleep(_BAR_SECONDS)
            for shard in list(self.partitions.served.values()):
                if not shard.catching_up and (commands := shard.engine.overdue_bars(time.time())):
                    with contextlib.suppress(Failure):  # they stay overdue
                        await shard.change(commands)
