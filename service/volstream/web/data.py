"""The JSON that the live page polls. An asset's or a basket's numbers come from `queries`."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

import msgspec
import numpy as np

from volstream import limits
from volstream.engine import health
from volstream.errors import Exhausted, WrongState
from volstream.queries.api import Queries
from volstream.queries.plain import to_plain
from volstream.readiness import Readiness
from volstream.refit.refitter import Refitter
from volstream.statuses import status_of
from volstream.timeslices import READERS
from volstream.v1 import service_pb2 as pb
from volstream.web.server import Request, Response
from volstream.web.table import Table

Query = dict[str, str]
Document = dict[str, Any]
_DRAWN_POINTS, _PIT_BINS = 500, 20
_HTTP_CODES = {
    "INVALID_ARGUMENT": 400,
    "NOT_FOUND": 404,
    "FAILED_PRECONDITION": 409,
    "RESOURCE_EXHAUSTED": 429,
    "UNAVAILABLE": 503,
}


def _number(query: Query, name: str, default: int, most: int) -> int:
    text = query.get(name, str(default))
    if not (text.isdecimal() and len(text) < 20 and int(text) <= most):
        raise ValueError(f"{name} must be a whole number from 0 to {most}")
    return int(text)


def _columns(points: Iterable[Any], *fields: str) -> Document:
    """Times are in milliseconds, which JavaScript holds exactly."""
    times = {"time": [point.time_unix_nanos / 1e6 for point in points]}
    return times | {field: [getattr(point, field) for point in points] for field in fields}


class PageData:
    """What the live page asks for, as JSON."""

    def __init__(self, queries: Queries, readiness: Readiness, refitter: Refitter) -> None:
        self._queries, self._readiness, self._refitter = queries, readiness, refitter
        self._table = Table(queries)
        self._in_progress = 0
        self.paths: dict[str, Callable[[Query], Awaitable[Document]]] = {
            "/data/table": self._rows,
            "/data/asset": self._asset,
            "/data/basket": self._basket,
        }

    async def answer(self, request: Request) -> Response:
        self._in_progress += 1
        try:
            if self._in_progress > limits.PAGE_REQUESTS:
                raise Exhausted(
                    f"{limits.PAGE_REQUESTS} requests for the page's data are in progress already"
                )
            document = await self.paths[request.path](request.query)
            return Response(200, msgspec.json.encode(document), "application/json")
        except Exception as error:
            code, details = status_of(request.path, error)
            return Response(_HTTP_CODES.get(code, 500), f"{details}\n".encode())
        finally:
            self._in_progress -= 1

    async def _rest(self, started: float) -> None:
        """Viewers draw on the subscribers' share of the event loop."""
        await asyncio.sleep(min(READERS.rest_after(time.perf_counter() - started), 2.0))

    def _daemon(self) -> Document:
        partitions = self._queries.context.partitions
        return {
            "problems": dict(self._readiness.problems),
            "lag": sum(partitions.lag.values()),
            "refit_queue": self._refitter.waiting,
            "refit_wait": self._refitter.longest_wait,
            "oldest_fit": int(partitions.fit_ages().max(initial=0)),
            "unfitted": sum(
                int(np.count_nonzero(flags & health.UNFITTED)) for _, _, flags in partitions.flags()
            ),
            "refitting": self._refitter.under_way,
            "partitions": [len(partitions.served), partitions.count],
        }

    async def _rows(self, query: Query) -> Document:
        offset, limit = _number(query, "offset", 0, 10**9), _number(query, "limit", 50, limits.TABLE_ROWS)
        await self._table.refresh()
        started = time.perf_counter()
        choices = (query.get(name, "") for name in ("search", "status", "warning", "sort"))
        rows = self._table.select(*choices, descending="descending" in query)
        document = {
            "daemon": self._daemon(),
            "counts": self._table.counts,
            "gap": self._table.gap,
            "warnings": list(health.CODES),
            "matches": len(rows),
            "rows": [row.plain() for row in rows[offset : offset + limit]],
        }
        await self._rest(started)
        return document

    async def _asset(self, query: Query) -> Document:
        name, calls = query.get("name", ""), self._queries.assets
        model = await calls.GetModel(pb.GetModelRequest(asset=name))
        try:
            forecast = to_plain(await calls.GetForecast(pb.GetForecastRequest(asset=name)))
        except WrongState:  # it has no scale yet
            forecast = None
        points = (await calls.GetHistory(pb.GetHistoryRequest(asset=name, limit=_DRAWN_POINTS))).points
        started = time.perf_counter()
        pits = [point.pit for point in points if point.HasField("pit")]
        history = _columns(points, "volatility", "volatility_low", "volatility_high")
        history["log_return"] = [p.log_return if p.HasField("log_return") else None for p in points]
        document = to_plain(model) | {
            "forecast": forecast,
            "history": history,
            "pit_counts": np.histogram(pits, _PIT_BINS, (0, 1))[0].tolist(),
        }
        await self._rest(started)
        return document

    async def _basket(self, query: Query) -> Document:
        request = pb.GetBasketRequest(basket=query.get("name", ""), history_limit=_DRAWN_POINTS)
        reply = await self._queries.baskets.GetBasket(request)
        started = time.perf_counter()
        members = sorted(reply.estimate.members, key=lambda member: -abs(member.volatility_contribution))
        document = {
            "member_count": len(members),
            "members": [to_plain(member) for member in members[: limits.TABLE_ROWS]],
            "history": _columns(reply.history, "average_volatility", "portfolio_volatility", "common_factor"),
        }
        reply.estimate.ClearField("members")
        document["estimate"] = to_plain(reply.estimate)
        await self._rest(started)
        return document
