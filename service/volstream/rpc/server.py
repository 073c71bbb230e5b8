"""Starts the gateway, serves it, and replaces it if it dies or hangs."""

import asyncio
import contextlib
import logging
import socket
import sys
import time
from typing import Any

from volstream import limits
from volstream.access import Access
from volstream.errors import CannotStart
from volstream.gateway import link
from volstream.metrics.logs import event
from volstream.metrics.registry import Metrics
from volstream.queries.api import Queries
from volstream.readiness import Readiness
from volstream.rpc.calls import CallCounts, Calls
from volstream.rpc.following import Following
from volstream.settings import split_address

_START_SECONDS, _STOP_SECONDS = 20.0, 5.0


class _Gateway:
    """One gateway process, as the daemon sees it."""

    def __init__(self, queries: Queries, counts: CallCounts, access: Access) -> None:
        self.link, self._changes = link.Link(self._receive), queries.context.changes
        self._calls, self._counts = Calls(self.link, queries, counts, access), counts
        self._following = Following(self.link, queries.context)
        self._port: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self.unanswered_pulses = 0

    def _receive(self, frame: link.Frame) -> None:
        match frame:
            case link.Call():
                self._calls.begin(frame)
            case link.More():
                self._calls.send_more(frame.number)
            case link.Cancel():
                self._calls.cancel(frame.number)
            case link.Follow():
                self._following.follow(frame.names)
            case link.Unfollow():
                self._following.unfollow(frame.names)
            case link.Answered():
                self.unanswered_pulses = 0
                for seconds in frame.seconds:
                    self._counts.success("GetVolatility", seconds)
            case link.Listening():
                self._port.set_result(frame.port)

    async def spawn(self) -> None:
        """Start the process, and connect the link."""
        ours, theirs = socket.socketpair()
        with theirs:  # its own process group spares it the terminal's Ctrl-C
            self._process = await asyncio.create_subprocess_exec(
                sys.executable, "-P", "-m", "volstream.gateway", stdin=theirs.fileno(), process_group=0
            )
        await asyncio.get_running_loop().connect_accepted_socket(lambda: self.link, ours)
        self._changes.on_change = self._following.note_change

    async def listen(self, how: link.Listen) -> int | None:
        """Gives the port, or None if the process ends or hangs. Raises CannotStart if the port is taken."""
        self.link.send(how)
        outcomes: list[asyncio.Future[Any]] = [self._port, self.link.closed]
        await asyncio.wait(outcomes, timeout=_START_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        if self._port.done() and not self._port.result():
            await self.end()
            raise CannotStart(
                f"cannot listen for gRPC on {how.address}: is it in use? Choose another with --grpc"
            )
        return self._port.result() if self._port.done() else None

    async def end(self) -> None:
        """Kill the process, if it still runs."""
        self.link.close()
        self._calls.cancel_all()
        with contextlib.suppress(ProcessLookupError):
            self._process.kill()
        await self._process.wait()


class Server:
    """The gRPC port. It offers the queries to clients, and this instance's own partitions to its peers."""

    def __init__(self, queries: Queries, readiness: Readiness, metrics: Metrics, access: Access) -> None:
        self._queries, self._readiness, self._metrics, self._access = queries, readiness, metrics, access
        self._counts, self._is_stopping = CallCounts(metrics), False

    async def _start_gateway(self) -> int | None:
        access, gateway = self._access, _Gateway(self._queries, self._counts, self._access)
        await gateway.spawn()
        self._gateway = gateway  # only now, since `stop` may be called at any moment
        return await gateway.listen(
            link.Listen(self._address, access.certificate, access.key, access.client_roots)
        )

    async def start(self, address: str) -> str:
        """Gives the address, with the port that was bound."""
        self._address = address
        if (port := await self._start_gateway()) is None:
            await self._gateway.end()
            raise CannotStart("the gateway, which is the process that holds the gRPC port, did not start")
        self._address = f"{split_address(address)[0]}:{port}"
        return self._address

    async def _pulse(self) -> str:
        """For as long as the gateway answers. Gives what became of it."""
        gateway = self._gateway
        # Counted, and not timed: a daemon that has been frozen must not blame its gateway.
        while gateway.unanswered_pulses * link.PULSE_SECONDS < limits.SILENT_GATEWAY_SECONDS:
            if gateway.link.closed.done():
                return "died"
            gateway.link.send(link.Pulse(not self._readiness.problems, time.monotonic()))
            gateway.unanswered_pulses += 1
            await asyncio.sleep(link.PULSE_SECONDS)
        return f"gave no answer in {limits.SILENT_GATEWAY_SECONDS} s"

    async def run(self) -> None:
        """Keep a gateway on the port, until cancelled or stopped."""
        while (fate := await self._pulse()) and not self._is_stopping:
            event(logging.ERROR, "replacing the gateway", fate=fate)
            self._metrics.gateway_restarts.inc()
            self._readiness.report("gateway", f"it {fate}, and is being replaced")
            await self._gateway.end()
            if await self._start_gateway():
                self._readiness.clear("gateway")

    async def stop(self) -> None:
        """End the streams, and give other calls a moment to finish."""
        self._is_stopping = True
        self._gateway.link.send(link.Stop())
        self._queries.watch.close()
        await asyncio.wait([self._gateway.link.closed], timeout=_STOP_SECONDS)
        await self._gateway.end()
