"""A small HTTP/1.1 server on the daemon's event loop: GET and HEAD, one request for each connection."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

from volstream import limits
from volstream.errors import CannotStart
from volstream.settings import split_address


class Request(NamedTuple):
    """What the routes need to know of an HTTP request."""

    path: str
    query: dict[str, str]
    headers: dict[str, str]
    certified: bool
    """Whether the client has shown a certificate that the daemon trusts."""


class Response(NamedTuple):
    """An HTTP reply."""

    status: int
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    headers: tuple[str, ...] = ()


def _parse(head: bytes, certified: bool) -> tuple[str, Request]:
    first, *lines = head.decode("latin-1").split("\r\n")
    method, target, _ = first.split(" ")
    url = urlsplit(target)
    headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
    return method, Request(url.path, dict(parse_qsl(url.query)), headers, certified)


class HttpServer:
    """Takes connections, and passes each one's request to `answer`."""

    def __init__(self, answer: Callable[[Request], Awaitable[Response]]) -> None:
        self._answer = answer
        self._open: dict[asyncio.StreamWriter, None] = {}

    async def start(self, address: str, tls: ssl.SSLContext | None = None) -> str:
        """Gives the address, with the port that was bound."""
        host, port = split_address(address)
        try:
            self._server = await asyncio.start_server(
                self._serve,
                host.strip("[]"),
                port,
                limit=limits.HTTP_HEADER_BYTES,
                ssl=tls,
                ssl_handshake_timeout=limits.HTTP_SECONDS if tls else None,
            )
        except OSError as error:
            raise CannotStart(
                f"cannot listen for HTTP on {address}: {error.strerror}. Choose another with --http"
            ) from None
        return f"{host}:{self._server.sockets[0].getsockname()[1]}"

    def stop(self) -> None:
        self._server.close()
        for writer in self._open:
            writer.transport.abort()

    async def _respond(self, reader: asyncio.StreamReader, certified: bool) -> tuple[str, Response]:
        try:
            method, request = _parse(await reader.readuntil(b"\r\n\r\n"), certified)
        except (ValueError, asyncio.LimitOverrunError):
            return "GET", Response(400, b"not an HTTP request, or its headers are too long\n")
        if method not in ("GET", "HEAD"):
            return method, Response(405, b"only GET and HEAD\n", headers=("Allow: GET, HEAD",))
        try:
            return method, await self._answer(request)
        except Exception:
            logging.getLogger("volstream").exception("an HTTP request failed")
            return method, Response(500, b"internal error; the daemon's log has the details\n")

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # Dropping the oldest connection keeps idle ones from locking out a health check.
        if len(self._open) >= limits.HTTP_CONNECTIONS:
            oldest = next(iter(self._open))
            del self._open[oldest]
            oldest.transport.abort()
        self._open[writer] = None
        try:
            with contextlib.suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
                async with asyncio.timeout(limits.HTTP_SECONDS):
                    method, response = await self._respond(reader, bool(writer.get_extra_info("peercert")))
                    lines = [
                        f"HTTP/1.1 {response.status} {HTTPStatus(response.status).phrase}",
                        f"Content-Type: {response.content_type}",
                        f"Content-Length: {len(response.body)}",
                        "Cache-Control: no-store",
                        "X-Content-Type-Options: nosniff",
                        "Connection: close",
                        *response.headers,
                    ]
                    writer.write(
                        "\r\n".join(lines).encode()
                        + b"\r\n\r\n"
                        + (b"" if method == "HEAD" else response.body)
                    )
                    writer.close()
                    await writer.wait_closed()
        finally:
            self._open.pop(writer, None)
            writer.transport.abort()
