"""Puts the daemon together, runs it, and stops it in order."""

import asyncio
import contextlib
import gc
import logging
import signal

from volkernels.jit import cache_directory
from volstream.access import Access
from volstream.engine.group import compile_kernels
from volstream.engine.rules import Rules
from volstream.errors import CannotStart
from volstream.kafka.backend import Kafka
from volstream.metrics.logs import event
from volstream.node.embedded import Embedded
from volstream.node.gauges import Gauges
from volstream.node.node import Backend, Node
from volstream.node.refitter import Refitter
from volstream.rpc.router import Router
from volstream.rpc.server import Server
from volstream.rpc.splits import watch_for_splits
from volstream.settings import Settings
from volstream.web.data import PageData
from volstream.web.routes import Routes
from volstream.web.server import HttpServer
from volstream.workers.pool import Pool, default_size

_OBJECTS_PER_COLLECTION = 10_000
"""More than a batch holds, so its short-lived records start no garbage collection."""


def _compile(settings: Settings) -> None:
    """Before joining a group, whose heartbeats would otherwise wait for the compiler."""
    directory = cache_directory()
    if directory is None:
        event(
            logging.WARNING,
            "compiling the kernels at every start: set VOLSTREAM_CACHE_DIR to a writable directory",
        )
    elif not any(directory.rglob("stream.advance*")):
        event(logging.INFO, "compiling the kernels, which happens once", cache=directory)
    for model in Rules(settings).models():
        compile_kernels(model, settings)


class Daemon:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._models = settings, Rules(settings).models()
        self._access = access = Access(settings)
        self._node = node = Node(settings)
        node.metrics.registry.register(Gauges(node))
        self._backend: Backend = Kafka(node) if settings.kafka else Embedded(node)
        names = [model.name for model in self._models if settings.refit]
        size, restarted = settings.workers or default_size(), node.metrics.worker_restarts.inc
        self._pool = Pool(
            size, names, settings.refit_timeout, restarted, idle_priority=settings.worker_priority == "idle"
        )
        self._router = Router(node, access)
        self._grpc = Server(node, self._backend, self._router, self._pool, access)

    async def _work(self) -> None:
        node, backend = self._node, self._backend
        async with asyncio.TaskGroup() as tasks:
            if self._settings.refit or self._settings.baskets:
                tasks.create_task(self._pool.prepare())
            await asyncio.to_thread(_compile, self._settings)
            gc.freeze()  # or each full collection walks the compiler's objects, and stalls the loop
            gc.set_threshold(_OBJECTS_PER_COLLECTION)
            tasks.create_task(backend.run())
            tasks.create_task(node.sweep())
            tasks.create_task(Refitter(node, self._pool).run())
            tasks.create_task(self._grpc.report_health())
            if self._settings.kafka:
                tasks.create_task(watch_for_splits(node, backend, self._router))

    async def run(self, stopping: asyncio.Event) -> None:
        node, access = self._node, self._access
        data = PageData(node, self._router, self._grpc.assets, self._grpc.baskets)
        http = HttpServer(Routes(node, access, data))
        if access.exposed and not access.certificate:
            event(logging.WARNING, "listening beyond loopback without TLS", ports=access.exposed)
        async with contextlib.AsyncExitStack() as running:
            http_address = await http.start(self._settings.http, access.http_tls)
            running.callback(http.stop)
            running.push_async_callback(self._pool.stop)
            running.push_async_callback(self._router.close)
            node.address = await self._grpc.start()
            event(
                logging.INFO,
                "listening",
                grpc=node.address,
                http=http_address,
                tls=bool(access.certificate),
                tokens=access.needs_token,
            )
            work, stop = asyncio.create_task(self._work()), asyncio.create_task(stopping.wait())
            await asyncio.wait([work, stop], return_when=asyncio.FIRST_COMPLETED)
            stop.cancel()
            node.problems["stop"] = "stopping"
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
        event(logging.INFO, "stopped")


async def serve(settings: Settings) -> None:
    """Until SIGTERM or SIGINT."""
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    await Daemon(settings).run(stopping)
