"""What stands in for the daemon's back end, threads and workers: each does its work there and then."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from volstream.baskets.catalogue import Catalogue
from volstream.baskets.updating import BasketUpdater
from volstream.changes import ChangeLog
from volstream.cluster.partitions import Partitions
from volstream.cluster.router import Router
from volstream.embedded.sqlite import LogRecord
from volstream.engine.engine import Engine, Outcome
from volstream.engine.inputs import Command, Tick
from volstream.feeds.decode import PassedOver, decode
from volstream.feeds.feed import Feed
from volstream.inprocess.refits import OwnRefits
from volstream.queries.api import Queries
from volstream.queries.context import Computers, Context
from volstream.queries.local import LocalAnswers
from volstream.queries.peers import PeerForecasts
from volstream.settings import Basket
from volstream.store.shard import Batch, Shard
from volstream.v1.service_pb2 import PublishResponse

Result = TypeVar("Result")
_SWEEP_SECONDS, _BAR_SECONDS = 2.0, 0.25


def run_inline(call: Coroutine[Any, Any, Result]) -> Result:
    """Run a coroutine that never has to wait. It needs no event loop, so it works inside one too."""
    try:
        while True:
            if call.send(None) is not None:
                raise RuntimeError("a query waited for an event loop")
    except StopIteration as done:
        return done.value  # type: ignore[no-any-return]


def run_on_own_loop(work: Coroutine[Any, Any, Result]) -> Result:
    """Run a coroutine that does wait. The caller's thread may have a loop already, as a notebook's has."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, work).result()


async def _compute(work: Callable[[], Any]) -> Any:
    return work()


async def _run_job(job: Any) -> bytes:
    return job.run()  # type: ignore[no-any-return]


class Unobserved:
    """The observer of a shard that is only being loaded."""

    def ingested(self, shard: Shard, batch: Batch) -> None:
        """Nobody is told."""

    def changed(self, shard: Shard, outcome: Outcome) -> None:
        """Nobody is told."""


class _MemoryShard(Shard):
    """One with no journal: a change takes effect at once, and is saved with the next snapshot."""

    def __init__(self, engine: Engine, announce: Callable[[Outcome], None]) -> None:
        self.engine, self.partition, self._announce = engine, engine.partition, announce

    async def change(self, commands: list[Command]) -> list[Outcome]:
        outcomes = [self.engine.execute(command) for command in commands]
        for outcome in outcomes:
            self._announce(outcome)
        return outcomes


class Host:
    """One engine with the queries around it. Only one thread may use it at a time."""

    def __init__(self, engine: Engine, baskets: list[Basket], on_refit_done: Callable[[], None]) -> None:
        self.engine, self.catalogue, self._changes = engine, Catalogue(engine.settings.baskets), ChangeLog()
        for basket in baskets:
            self.catalogue.put(basket.name, basket)
        self.feed = Feed.of(engine.settings)
        self.refits = OwnRefits(engine, self._announce, on_refit_done)
        partitions = Partitions()
        partitions.count = 1
        partitions.serve(_MemoryShard(engine, self._announce))
        self.local = LocalAnswers(
            partitions,
            PeerForecasts(engine.settings, self.catalogue, self._changes.announce, partitions.names),
        )
        context = Context(
            settings=engine.settings,
            partitions=partitions,
            catalogue=self.catalogue,
            changes=self._changes,
            local=self.local,
            router=Router(partitions, self.local, dict),
            storage=self,
            refits=self.refits,
            computers=Computers(_compute, _compute, _compute, _run_job, BasketUpdater),
        )
        self.queries, self._sweep_at, self._bars_at = Queries(context), 0.0, 0.0

    def _announce(self, outcome: Outcome) -> None:
        self._changes.announce(outcome.changed, deleted=outcome.deleted)

    def catch_up(self, now: float) -> None:
        """Do what a daemon does in the background: adopt finished refits, and notice silent assets."""
        self.refits.collect()
        if now > self._sweep_at:
            self._sweep_at = now + min(_SWEEP_SECONDS, self.engine.settings.stale_after / 2)
            self._changes.prune()
            self._announce(self.engine.mark_silent(now))
        if now > self._bars_at:
            self._bars_at = now + _BAR_SECONDS
            for command in self.engine.overdue_bars(now):
                self._announce(self.engine.execute(command))

    def consult_peers(self) -> None:
        """Before estimates are read other than by a call."""
        if self.local.peers.baskets:
            run_inline(self.queries.consult_peers())

    def apply(self, ticks: list[Tick], now: float, receipt: PublishResponse) -> Outcome:
        """Apply ticks, announce them, and count them in `receipt`. Refits are left for `refits.consider`."""
        outcome, accepted = self.engine.apply(ticks, now), 0
        self._changes.announce(outcome.changed)
        for tick in ticks:
            accepted += not tick.refused
        receipt.accepted += accepted - len(outcome.refused)
        for _, refusal in outcome.refused + outcome.set_aside:
            receipt.rejected[refusal.reason] += 1
        return outcome

    async def publish(self, batch: bytes) -> tuple[int, dict[str, int], int]:
        """Apply an encoded TickBatch. Gives the ticks accepted, rejected by reason, and passed over."""
        now = time.time()
        passed: list[PassedOver] = []
        record = LogRecord(0, int(now * 1000), batch)
        ticks, rejections = decode([record], self.feed, passed, marks_refusals=True)
        receipt = PublishResponse(rejected=Counter(rejection.reason for rejection in rejections))
        self.refits.consider(self.apply(ticks, now, receipt))
        return receipt.accepted, dict(receipt.rejected), len(passed)

    async def save_basket(self, name: str, basket: Basket | None) -> None:
        """None deletes."""
        self.catalogue.put(name, basket)
