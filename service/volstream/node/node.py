"""What one daemon holds and knows. Backends fill it, and the servers read it."""

import asyncio
import logging
import time
from collections.abc import Iterator
from typing import Protocol

from volkernels.arrays import Ints
from volstream.engine import health
from volstream.engine.assets import Asset
from volstream.engine.engine import Engine, Outcome
from volstream.engine.group import Group
from volstream.engine.refits import RefitQueue
from volstream.metrics.logs import event
from volstream.metrics.registry import Metrics
from volstream.node.hub import Hub
from volstream.settings import Basket, Settings
from volstream.store.records import NotCommitted
from volstream.store.shard import Batch, Shard

AssetKey = tuple[int, str]
"""A partition and a name."""
_SWEEP_SECONDS = 2.0


class Backend(Protocol):
    """Where ticks come from and state goes: the embedded log, or Kafka."""

    async def run(self) -> None:
        """Until cancelled."""

    async def stop(self) -> None:
        """Take the last snapshots. Called before `run` is cancelled."""

    async def publish(self, batch: bytes) -> tuple[int, dict[str, int]]:
        """Gives the ticks accepted, and those rejected by reason."""

    async def save_basket(self, name: str, basket: Basket | None) -> None: ...

    async def save_split(self, name: str, is_split: bool) -> None: ...


class Node:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.metrics, self.hub = Metrics(), Hub()
        self.address = ""
        """Of the gRPC server, as bound."""
        self.shards: dict[int, Shard] = {}
        """The partitions that are served here."""
        self.partitions: set[int] = set()
        """All partitions of the input. Empty until they are known."""
        self.owners: dict[int, str] = {}
        """The addresses of the other instances, by partition."""
        self.lag: dict[int, int] = {}
        self.problems: dict[str, str] = {"start": "starting"}
        """Why the daemon is not ready, by the part that says so."""
        self.stored_baskets: dict[str, Basket] = {}
        self.splits: set[str] = set()
        """Assets known to be on several partitions."""
        self.unchecked: set[str] = set()
        """Assets new to this daemon, which another partition may hold too."""
        self.refits: RefitQueue[AssetKey] = RefitQueue()
        self.refitting: set[AssetKey] = set()
        self.refit_wanted = asyncio.Event()

    def baskets(self) -> dict[str, Basket]:
        return self.stored_baskets | {basket.name: basket for basket in self.settings.baskets}

    def copies(self, name: str) -> list[tuple[Shard, Asset]]:
        return [(s, asset) for s in self.shards.values() if (asset := s.engine.assets.get(name)) is not None]

    def names(self) -> set[str]:
        return set().union(*(shard.engine.assets for shard in self.shards.values()))

    def flags(self) -> Iterator[tuple[Group, Ints, Ints]]:
        """Each group, with the slots and the flags of its assets."""
        for engine in (shard.engine for shard in self.shards.values()):
            split = [engine.assets[name] for name in self.splits if name in engine.assets]
            for group in engine.groups.values():
                flags, slots = group.ledger["flags"].copy(), group.occupied()
                flags[[asset.slot for asset in split if asset.group is group]] |= health.SPLIT
                yield group, slots, flags[slots]

    def new_engine(self, partition: int) -> Engine:
        return Engine(self.settings, partition)

    def serve(self, shard: Shard) -> None:
        self.shards[shard.partition] = shard
        engine = shard.engine
        due = [pair for group in engine.groups.values() for pair in engine.due(group, group.occupied())]
        self.changed(shard, Outcome(changed=list(engine.assets), created=list(engine.assets), due=due))
        event(logging.INFO, "serving a partition", partition=shard.partition, assets=len(engine.assets))

    def withdraw(self, partition: int) -> None:
        self.lag.pop(partition, None)
        if self.shards.pop(partition, None) is not None:
            event(logging.INFO, "released a partition", partition=partition)

    def ingested(self, shard: Shard, batch: Batch) -> None:
        self.metrics.observe(batch)
        self.changed(shard, batch.outcome)
        for asset, suspect in batch.outcome.suspects:
            self.metrics.suspects.labels(suspect.verdict).inc()
            event(
                logging.WARNING,
                "a suspect tick",
                asset=asset.name,
                count=suspect.count,
                value=suspect.value,
                verdict=suspect.verdict,
            )
        for rejection in batch.rejections[:1]:
            where = {
                "partition": shard.partition,
                "offset": rejection.offset,
                "in_batch": len(batch.rejections),
            }
            event(
                logging.WARNING, "rejected input", reason=rejection.reason, detail=rejection.detail, **where
            )

    def changed(self, shard: Shard, outcome: Outcome) -> None:
        if self.shards.get(shard.partition) is not shard:
            return
        self.hub.announce(outcome.changed, deleted=outcome.deleted)
        if len(self.partitions) > 1:
            self.unchecked.update(outcome.created)
        for asset, urgent in outcome.due:
            self.request_refit(shard, asset, urgent=urgent)

    def request_refit(self, shard: Shard, asset: Asset, *, urgent: bool) -> None:
        key = shard.partition, asset.name
        if key not in self.refitting:
            self.refits.add(key, urgent=urgent)
            self.refit_wanted.set()

    async def checkpoint(self, shard: Shard, *, force: bool = False) -> None:
        try:
            if await shard.checkpoint(force=force):
                self.metrics.snapshots.labels("saved").inc()
        except Exception as error:
            self.metrics.snapshots.labels("failed").inc()
            if isinstance(error, NotCommitted):
                event(logging.ERROR, "a snapshot failed", partition=shard.partition, error=str(error))
            raise

    async def sweep(self) -> None:
        """Notice the assets that have gone silent."""
        while True:
            await asyncio.sleep(min(_SWEEP_SECONDS, self.settings.stale_after / 2))
            self.hub.prune()
            for shard in self.shards.values():
                self.changed(shard, shard.engine.mark_silent(time.time()))
                shard.engine.ask_again()  # so that no request can be lost for long
