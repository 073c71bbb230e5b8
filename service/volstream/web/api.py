"""The HTTP API under /v1: a thin translation of `queries`."""

import asyncio
import contextlib
import functools
import time
from collections.abc import AsyncIterator, Callable
from typing import Any, TypeVar

import msgspec
from aiohttp import web

from volstream import limits
from volstream.errors import Exhausted, Failure
from volstream.metrics.registry import Metrics
from volstream.queries.api import Queries
from volstream.queries.plain import to_plain
from volstream.statuses import status_of
from volstream.timeslices import READERS, note_call
from volstream.v1.service_pb2 import WatchResponse
from volstream.web import parsing, sheets
from volstream.web.endpoints import ENDPOINTS, ONE_ASSET, WATCH, Endpoint
from volstream.web.failures import TooSlow
from volstream.workers.lanes import Lane

Result = TypeVar("Result")
WARNINGS_HEADER = "Volstream-Warnings"
_OWN_PARAMETERS = ("format", "table")
_INLINE_BYTES = 4096
"""A larger message is translated on a thread, so that ticks and small calls go on meanwhile."""


@contextlib.asynccontextmanager
async def _within(seconds: float, what: str) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise TooSlow(f"{what} took over {seconds} seconds") from None


def _table(endpoint: Endpoint, request: web.Request) -> str | None:
    """The one that is asked for as CSV, or None for JSON."""
    wants_csv = "table" in request.query or request.headers.get("Accept", "").startswith("text/csv")
    form, table = request.query.get("format", "csv" if wants_csv else "json"), request.query.get("table")
    tables = {path.rpartition(".")[2]: path for path in endpoint.tables}
    if form not in ("json", "csv"):
        raise ValueError("format must be json or csv")
    if table is not None and (table not in tables or form != "csv"):
        raise ValueError(f"table is for CSV, and must be one of {', '.join(tables)}")
    return tables.get(table or "", endpoint.tables[0]) if form == "csv" else None


def _json(message: Any) -> bytes:
    return msgspec.json.encode(to_plain(message))


class Api:
    """Answers each endpoint by the query of its call, and counts it in the metrics as gRPC's calls are."""

    def __init__(self, queries: Queries, metrics: Metrics) -> None:
        self._queries, self._metrics, self._lane = queries, metrics, Lane("HTTP translations")
        self._streams = 0

    def routes(self) -> list[web.RouteDef]:
        """For the application's router."""
        routes = []
        for endpoint in ENDPOINTS:
            path = endpoint.path.replace("}", ":[^/]+}")  # by default a name could hold no brace
            handler = functools.partial(self._counted, endpoint)
            routes.append(web.get(path, handler, allow_head=endpoint is not WATCH))
            if endpoint.takes_body:
                routes.append(web.post(path, handler))
        return routes

    async def _counted(self, endpoint: Endpoint, request: web.Request) -> web.StreamResponse:
        started = time.perf_counter()
        note_call()
        try:
            message = await self._request(endpoint, request)
            if endpoint is WATCH:
                return await self._watch(request, message)
            async with _within(limits.HTTP_ANSWER_SECONDS, "the answer"):
                reply = await self._answer(endpoint, message, _table(endpoint, request))
        except (Failure, ValueError) as error:
            self._metrics.calls.labels(endpoint.call, status_of(endpoint.call, error)[0]).inc()
            raise
        self._metrics.call_seconds.labels(endpoint.call).observe(time.perf_counter() - started)
        self._metrics.calls.labels(endpoint.call, "OK").inc()
        return reply

    async def _translate(self, size: int, work: Callable[[], Result]) -> Result:
        return work() if size < _INLINE_BYTES else await self._lane.run(work)

    async def _request(self, endpoint: Endpoint, request: web.Request) -> Any:
        described = endpoint.method.input_type
        given = [pair for pair in request.query.items() if pair[0] not in _OWN_PARAMETERS]
        if endpoint is ONE_ASSET and given:
            raise ValueError(f"unknown field {given[0][0][: limits.NAME_LENGTH]!r}; this path has none")
        fields = parsing.from_parameters(described, [*request.match_info.items(), *given])
        if request.method != "POST":
            return parsing.to_request(described, fields)
        async with _within(limits.HTTP_SECONDS, "sending the body"):
            body = await request.read()

        def parse() -> Any:
            if twice := fields.keys() & (posted := parsing.from_body(body)):
                raise ValueError(f"{min(twice)!r} is given both in the address and in the body")
            return parsing.to_request(described, fields | posted)

        return await self._translate(len(body), parse)

    async def _answer(self, endpoint: Endpoint, message: Any, table: str | None) -> web.Response:
        query = self._queries.method(endpoint.call)
        reply = await query(message)
        if table is None:
            shown = reply.estimates[0] if endpoint is ONE_ASSET else reply
            body = await self._translate(reply.ByteSize(), lambda: _json(shown))
            return web.Response(body=body, content_type="application/json")
        while getattr(reply, "next_page_token", ""):  # CSV has no place for a token, so it holds every page
            message.page_token, reply.next_page_token = reply.next_page_token, ""
            await asyncio.sleep(0)
            reply.MergeFrom(await query(message))
        body = await self._translate(reply.ByteSize(), lambda: sheets.to_csv(reply, table))
        headers = {WARNINGS_HEADER: ", ".join(codes)} if (codes := sheets.warning_codes(reply)) else {}
        return web.Response(body=body, content_type="text/csv", charset="utf-8", headers=headers)

    async def _watch(self, request: web.Request, message: Any) -> web.StreamResponse:
        if self._streams >= limits.HTTP_STREAMS:
            raise Exhausted(f"{limits.HTTP_STREAMS} streams of events are open already")
        self._streams += 1
        try:
            async with contextlib.aclosing(self._queries.watch.Watch(message)) as updates:
                first = await anext(updates)  # a refusal comes here, while it can still have its own status
                stream = web.StreamResponse(
                    headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
                )
                with contextlib.suppress(ConnectionError, TimeoutError):  # the reader has gone, or stalled
                    await stream.prepare(request)
                    await self._send_all(stream, first, updates)
                return stream
        finally:
            self._streams -= 1

    async def _send_all(self, stream: web.StreamResponse, update: bytes, rest: AsyncIterator[bytes]) -> None:
        while True:
            try:
                started = time.perf_counter()
                work = functools.partial(_json, WatchResponse.FromString(update))
                event = b"data: " + await self._translate(len(update), work) + b"\n\n"
                pause = READERS.rest_after(time.perf_counter() - started)
                await asyncio.wait_for(stream.write(event), limits.HTTP_ANSWER_SECONDS)
                await asyncio.sleep(pause)
                update = await anext(rest)
            except (ConnectionError, TimeoutError):
                raise
            except Exception as error:
                code, text = status_of(WATCH.call, error)
                last = msgspec.json.encode({"code": code, "message": text})
                await asyncio.wait_for(stream.write(b"event: failure\ndata: " + last + b"\n\n"), 1.0)
                return
