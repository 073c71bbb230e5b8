"""Puts the daemon together, runs it, and stops it in order."""

import asyncio
import contextlib
import gc
import logging
import signal

import numpy as np

from volkernels.filters.stream import ESTIMATE
from volkernels.jit import cache_directory
from volstream.access import Access
from volstream.baskets.surprises import FETCHED, Surprises
from volstream.baskets.updating import SharedBasketUpdater
from volstream.cluster.peers import GrpcPeers
from volstream.cluster.router import Router
from volstream.cluster.splits import SplitWatch
from volstream.embedded.backend import Embedded
from volstream.engine import columns
from volstream.engine.engine import compile_kernels
from volstream.engine.rules import AssetRules
from volstream.errors import CannotStart
from volstream.gauges import Gauges
from volstream.kafka.backend import Kafka
from volstream.metrics.estimates import EstimateCounts
from volstream.metrics.logs import event
from volstream.metrics.registry import Metrics
from volstream.node import Backend, Node
from volstream.queries import encoding
from volstream.queries.api import Queries
from volstream.queries.context import Computers, Context
from volstream.queries.local import LocalAnswers
from volstream.queries.peers import PeerForecasts
from volstream.refit.schedule import Schedule
from volstream.rpc.server import Server
from volstream.settings import Basket, Settings
from volstream.throttle import Throttle
from volstream.web.data import PageData
from volstream.web.routes import Routes
from volstream.web.server import HttpServer
from volstream.workers.cores import default_workers
from volstream.workers.lanes import Lane
from volstream.workers.pool import Pool

_LOADING_SECONDS = 4.0
"""Kernels that take longer are not coming from the cache."""
_OBJECTS_PER_COLLECTION = 10_000
"""More than a batch holds, so its short-lived records start no garbage collection."""


def _compile(settings: Settings) -> None:
    """Before joining a group, whose heartbeats would otherwise wait for the compiler."""
    if cache_directory() is None:
        advice = "set VOLSTREAM_CACHE_DIR to a writable directory"
        event(logging.WARNING, f"compiling the kernels at every start: {advice}")
    for model in AssetRules(settings).models():
        engine = compile_kernels(model)
        Schedule(settings).due(engine, engine.everything())
        encoding.estimate(engine.assets["A"], 0, is_split=False)
    EstimateCounts().observe(np.zeros(0, ESTIMATE))
    if any(rule.peers for rule in AssetRules(settings).all()):
        (ticks,) = columns.recent(engine, ["A"], np.zeros(1, np.int64), FETCHED)
        Surprises(Basket("all", ("A",))).add(ticks)


class Daemon:
    """A back end that fills a node, the queries that read it, and the two servers that offer those."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.metrics = metrics = Metrics()
        self._access = Access(settings, Throttle(lambda limit: metrics.throttled.labels(limit).inc()))
        models = [model.name for model in AssetRules(settings).models() if settings.refit]
        self._pool = Pool(
            settings.workers or default_workers(),
            models,
            settings.refit_timeout,
            metrics.worker_restarts.inc,
            idle_priority=settings.worker_priority == "idle",
        )
        self._lanes = [Lane(name) for name in ("one-step forecasts", "long computations", "basket updates")]
        self._node = node = Node(settings, metrics, self._pool)
        self._backend: Backend = Kafka(node) if settings.kafka else Embedded(node)
        self._peers = GrpcPeers(node.partitions, self._access, settings.tls_peer_name)
        self._queries = self._make_queries()
        metrics.registry.register(Gauges(node, self._queries))
        self._grpc = Server(self._queries, node.readiness, metrics, self._access)

    def _make_queries(self) -> Queries:
        node, (quick, slow, baskets) = self._node, self._lanes
        local = LocalAnswers(
            node.partitions,
            PeerForecasts(self._settings, node.catalogue, node.changes.announce, node.partitions.names),
        )
        context = Context(
            settings=self._settings,
            partitions=node.partitions,
            catalogue=node.catalogue,
            changes=node.changes,
            local=local,
            router=Router(node.partitions, local, self._peers.current),
            storage=self._backend,
            refits=node.refitter,
            computers=Computers(quick.run, slow.run, baskets.run, self._pool.answer, SharedBasketUpdater),
        )
        return Queries(context)

    async def _work(self) -> None:
        node, backend = self._node, self._backend
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._grpc.run())
            if self._settings.refit or self._settings.baskets:
                tasks.create_task(self._pool.prepare())
            compiling = tasks.create_task(asyncio.to_thread(_compile, self._settings))
            if not (await asyncio.wait([compiling], timeout=_LOADING_SECONDS))[0]:
                event(logging.INFO, "compiling the kernels, which happens once", cache=cache_directory())
                node.readiness.report("start", "compiling the kernels, which can take minutes")
            await compiling
            node.readiness.report("start", "starting")
            gc.freeze()  # or each full collection walks the compiler's objects, and stalls the loop
            gc.set_threshold(_OBJECTS_PER_COLLECTION)
            tasks.create_task(backend.run())
            tasks.create_task(node.sweep())
            if any(rule.bar for rule in AssetRules(self._settings).all()):
                tasks.create_task(node.serve_overdue_bars())
            tasks.create_task(node.refitter.run())
            tasks.create_task(
                self._queries.context.local.peers.keep_fresh(self._queries.context.router.recent)
            )
            if isinstance(backend, Kafka):
                router = self._queries.context.router
                tasks.create_task(SplitWatch(node.partitions, router, node.changes, backend.save_split).run())

    async def run(self, stopping: asyncio.Event) -> None:
        """Until `stopping` is set. Raises CannotStart with the reason if it cannot."""
        node, access = self._node, self._access
        page = PageData(self._queries, node.readiness, node.refitter)
        http = HttpServer(Routes(self._queries, node.readiness, node.metrics, access, page).application)
        if access.exposed and not access.certificate:
            event(logging.WARNING, "listening beyond loopback without TLS", ports=access.exposed)
        async with contextlib.AsyncExitStack() as running:
            http_address = await http.start(self._settings.http, access.http_tls)
            running.push_async_callback(http.stop)
            running.push_async_callback(self._pool.stop)
            running.push_async_callback(self._peers.close)
            for lane in self._lanes:
                running.callback(lane.close)
            node.partitions.own_address = address = await self._grpc.start(self._settings.grpc)
            security = {"tls": bool(access.certificate), "tokens": access.needs_token}
            event(logging.INFO, "listening", grpc=address, http=http_address, **security)
            work, stop = asyncio.create_task(self._work()), asyncio.create_task(stopping.wait())
            await asyncio.wait([work, stop], return_when=asyncio.FIRST_COMPLETED)
            stop.cancel()
            await self._stop(work)
        event(logging.INFO, "stopped")

    async def _stop(self, work: asyncio.Task[None]) -> None:
        self._node.readiness.report("stop", "stopping")
        await self._grpc.stop()
        if not work.done():
            event(logging.INFO, "stopping")
            await self._backend.stop()
            work.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            try:
                await work
            except* CannotStart as refusals:
                raise refusals.exceptions[0] from None


async def serve(settings: Settings) -> None:
    """Run a daemon until SIGTERM or SIGINT."""
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    await Daemon(settings).run(stopping)
