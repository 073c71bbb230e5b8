"""Runs an aiohttp application on the daemon's event loop, within limits on connections and on time."""

import asyncio
import logging
import socket
import ssl
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from volstream import limits
from volstream.errors import CannotStart
from volstream.settings import split_address

_GRACE_SECONDS = 0.2
# aiohttp logs a traceback for each malformed request, which any stranger can send. Routes log real faults.
_SILENT = logging.Logger("volstream.http", logging.CRITICAL + 1)


class _Connection(asyncio.Protocol):
    """Stands before aiohttp's protocol, which limits neither how many clients there are nor how slow."""

    def __init__(self, inner: asyncio.Protocol, others: dict[object, "_Connection"]) -> None:
        self._inner, self._open = inner, others
        self.deadline: asyncio.TimerHandle | None = None
        """None while it is the daemon's turn."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        # Dropping the oldest connection keeps idle ones from locking out a health check.
        if len(self._open) >= limits.HTTP_CONNECTIONS:
            min(self._open.values(), key=lambda other: other.deadline is None).drop()
        self._transport, self._open[transport] = transport, self
        self.wait_for_client()
        self._inner.connection_made(transport)

    def wait_for_client(self) -> None:
        """Start the client's time, to send a request or to read a reply."""
        self.stop_waiting()
        self.deadline = asyncio.get_running_loop().call_later(limits.HTTP_SECONDS, self.drop)

    def stop_waiting(self) -> None:
        """Stop the client's time."""
        if self.deadline is not None:
            self.deadline.cancel()
        self.deadline = None

    def drop(self) -> None:
        """Close at once, whatever is still to be sent."""
        self._open.pop(self._transport, None)
        self._transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        self._open.pop(self._transport, None)
        self.stop_waiting()
        self._inner.connection_lost(error)

    def data_received(self, data: bytes) -> None:
        self._inner.data_received(data)

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()


def _place(host: str, port: int) -> dict[str, Any]:
    """Where asyncio is to listen. As for gRPC, `::` is every address of whichever families there are."""
    if host != "::":
        return {"host": host, "port": port}
    if socket.has_dualstack_ipv6():
        return {"sock": socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)}
    return {"sock": socket.create_server(("", port))}


class HttpServer:
    """Takes connections for an application."""

    def __init__(self, application: web.Application) -> None:
        self._open: dict[object, _Connection] = {}
        """By transport, oldest first."""
        application.middlewares.insert(0, self._take_turn)
        self._runner = web.AppRunner(
            application,
            access_log=None,
            logger=_SILENT,
            handler_cancellation=True,  # so that a stream ends when its reader goes
            shutdown_timeout=_GRACE_SECONDS,
            auto_decompress=False,
            max_line_size=limits.HTTP_HEADER_BYTES,
            max_field_size=limits.HTTP_HEADER_BYTES,
            max_headers=limits.HTTP_HEADERS,
        )

    @web.middleware
    async def _take_turn(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if (connection := self._open.get(request.transport)) is None:
            raise web.HTTPServiceUnavailable  # it has just been dropped
        connection.stop_waiting()
        try:
            return await handler(request)
        finally:
            connection.wait_for_client()

    async def start(self, address: str, tls: ssl.SSLContext | None = None) -> str:
        """Gives the address, with the port that was bound."""
        host, port = split_address(address)
        await self._runner.setup()
        new_protocol = self._runner.server
        assert new_protocol is not None
        try:
            self._server = await asyncio.get_running_loop().create_server(
                lambda: _Connection(new_protocol(), self._open),
                **_place(host.strip("[]"), port),
                ssl=tls,
                ssl_handshake_timeout=limits.HTTP_SECONDS if tls else None,
            )
        except OSError as error:
            raise CannotStart(
                f"cannot listen for HTTP on {address}: {error.strerror}. Choose another with --http"
            ) from None
        return f"{host}:{self._server.sockets[0].getsockname()[1]}"

    async def stop(self) -> None:
        """Drop every connection."""
        self._server.close()
        for connection in list(self._open.values()):
            connection.drop()
        await self._runner.cleanup()
