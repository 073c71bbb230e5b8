"""`python -m volstream.gateway`, which the daemon starts with its end of the link as standard input."""

import asyncio
import gc
import logging
import math
import os
import signal
import socket
import time

from volstream import limits
from volstream.gateway.calls import Calls
from volstream.gateway.link import (
    PULSE_SECONDS,
    Answered,
    Estimates,
    Frame,
    Link,
    Listen,
    Listening,
    Pulse,
    Refusal,
    Reply,
    Stop,
)
from volstream.gateway.mirror import Mirror
from volstream.gateway.relay import Relay
from volstream.gateway.server import Server
from volstream.metrics import logs


class Gateway:
    """Hands each of the daemon's frames to the part that it is for."""

    def __init__(self) -> None:
        self._link = Link(self._receive)
        self._relay, self._mirror = Relay(self._link), Mirror(self._link)
        self._calls = Calls(self._relay, self._mirror, self._is_current)
        self._pulse, self._is_stopping = Pulse(is_ready=False, sent_at=-math.inf), False
        self._is_behind = False
        self._listen: asyncio.Future[Listen] = asyncio.get_running_loop().create_future()

    def _hears_daemon(self) -> bool:
        return time.monotonic() - self._pulse.sent_at < limits.SILENT_DAEMON_SECONDS

    def _is_current(self) -> bool:
        """A late pulse, or half a frame, shows that changes may still be on their way."""
        return self._hears_daemon() and not (self._is_behind or self._link.is_within_a_frame)

    def _receive(self, frame: Frame) -> None:
        match frame:
            case Estimates():
                self._mirror.receive(frame)
            case Reply() | Refusal():
                self._relay.receive(frame)
            case Pulse():
                self._pulse, self._is_behind = frame, time.monotonic() - frame.sent_at > PULSE_SECONDS
                self._link.send(Answered(self._calls.take_answer_seconds()))
                self._mirror.sweep()
            case Listen():
                self._listen.set_result(frame)
            case Stop():
                self._is_stopping = True

    async def _serve(self) -> None:
        server, was_serving = Server(self._calls), False
        self._link.send(Listening(await server.start(await self._listen)))
        gc.freeze()
        while not self._is_stopping:
            if (serving := self._pulse.is_ready and self._hears_daemon()) != was_serving:
                await server.report(serving=(was_serving := serving))
            await asyncio.sleep(PULSE_SECONDS / 2)
        await server.stop()
        self._link.close()

    async def run(self, connection: socket.socket) -> None:
        """The link closes when the daemon ends, however it ends, and the gateway follows at once."""
        await asyncio.get_running_loop().connect_accepted_socket(lambda: self._link, connection)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._serve())
            await asyncio.wait([self._link.closed])
            os._exit(0)


async def main() -> None:
    """Signals are left to the daemon, which stops the gateway in its turn."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    logs.configure("error")
    # gRPC logs this as an error when a caller's deadline passes just as its reply is being sent.
    logging.getLogger("grpc._cython.cygrpc").addFilter(lambda line: "ExecuteBatchError" not in str(line.msg))
    await Gateway().run(socket.socket(fileno=0))


if __name__ == "__main__":
    asyncio.run(main())
