"""The JSON that the live page polls. An asset's or a basket's numbers come from `queries`."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, NamedTuple

import msgspec
import numpy as np
from aiohttp import web

from volstream import limits
from volstream.engine import health
from volstream.errors import Exhausted, Unavailable, WrongState
from volstream.queries.api import Queries
from volstream.queries.plain import to_plain
from volstream.readiness import Readiness
from volstream.refit.refitter import Refitter
from volstream.timeslices import READERS
from volstream.v1 import service_pb2 as pb
from volstream.web.table import Table, holds_money

Query = dict[str, str]
Document = dict[str, Any]
_DRAWN_POINTS, _PIT_BINS = 500, 20
_MAPPED_MEMBERS = 24
_FAN_HORIZONS, _FAN_LEVELS = ("1", "2", "5", "10", "20"), (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_FAN_SECONDS, _KEPT_FANS = 5.0, 64


class _Fan(NamedTuple):
    """An asset's quantiles at several horizons. They are simulated, so they are renewed only now and then."""

    sequence: int
    made_at: float
    terms: list[Document]


def _number(query: Query, name: str, default: int, most: int) -> int:
    text = query.get(name, str(default))
    if not (text.isdecimal() and len(text) < 20 and int(text) <= most):
        raise ValueError(f"{name} must be a whole number from 0 to {most}")
    return int(text)


def _columns(points: Iterable[Any], *fields: str, optional: tuple[str, ...] = ()) -> Document:
    """Times are in milliseconds, which JavaScript holds exactly. An `optional` field may be None."""
    times = {"time": [point.time_unix_nanos / 1e6 for point in points]}
    maybe = {field: [getattr(p, field) if p.HasField(field) else None for p in points] for field in optional}
    return times | maybe | {field: [getattr(point, field) for point in points] for field in fields}


class PageData:
    """What the live page asks for, as JSON."""

    def __init__(self, queries: Queries, readiness: Readiness, refitter: Refitter) -> None:
        self._queries, self._readiness, self._refitter = queries, readiness, refitter
        self._table = Table(queries)
        self._in_progress = 0
        self._fans: dict[str, _Fan] = {}
        self.paths: dict[str, Callable[[Query], Awaitable[Document]]] = {
            "/data/table": self._rows,
            "/data/asset": self._asset,
            "/data/basket": self._basket,
        }

    async def answer(self, request: web.Request) -> web.Response:
        """The document at one of `paths`."""
        self._in_progress += 1
        try:
            if self._in_progress > limits.PAGE_REQUESTS:
                raise Exhausted(
                    f"{limits.PAGE_REQUESTS} requests for the page's data are in progress already"
                )
            async with asyncio.timeout(limits.HTTP_ANSWER_SECONDS):
                document = await self.paths[request.path](dict(request.query))
            return web.Response(body=msgspec.json.encode(document), content_type="application/json")
        except TimeoutError:
            raise Unavailable("the daemon is too busy to answer") from None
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

    async def _fan(self, name: str, sequence: int) -> list[Document]:
        fan, now = self._fans.get(name), time.monotonic()
        if fan is None or (fan.sequence != sequence and now > fan.made_at + _FAN_SECONDS):
            if len(self._fans) >= _KEPT_FANS:
                self._fans.clear()
            request = pb.GetForecastRequest(
                asset=name, horizons=_FAN_HORIZONS, quantile_levels=_FAN_LEVELS, grid_size=0
            )
            terms = (await self._queries.assets.GetForecast(request)).terms
            rows = [{"horizon": t.horizon, "quantiles": [q.value for q in t.quantiles]} for t in terms]
            fan = self._fans[name] = _Fan(sequence, now, rows)
        return fan.terms

    async def _asset(self, query: Query) -> Document:
        name, calls = query.get("name", ""), self._queries.assets
        model = await calls.GetModel(pb.GetModelRequest(asset=name))
        try:
            forecast = to_plain(await calls.GetForecast(pb.GetForecastRequest(asset=name)))
            fan = await self._fan(name, model.estimate.sequence)
        except WrongState:  # it has no scale yet
            forecast, fan = None, []
        points = (await calls.GetHistory(pb.GetHistoryRequest(asset=name, limit=_DRAWN_POINTS))).points
        started = time.perf_counter()
        pits = [point.pit for point in points if point.HasField("pit")]
        fields = "volatility", "volatility_low", "volatility_high", "next_volatility"
        history = _columns(points, *fields, optional=("log_return", "pit"))
        document = to_plain(model) | {
            "forecast": forecast,
            "fan": fan,
            "history": history,
            "pit_counts": np.histogram(pits, _PIT_BINS, (0, 1))[0].tolist(),
        }
        await self._rest(started)
        return document

    async def _basket(self, query: Query) -> Document:
        request = pb.GetBasketRequest(basket=query.get("name", ""), history_limit=_DRAWN_POINTS)
        reply = await self._queries.baskets.GetBasket(request)
        updater = self._queries.baskets.updater(request.basket)
        view, names = await updater.view(patience=0, max_age=1.0), updater.basket.members
        started = time.perf_counter()
        members = sorted(reply.estimate.members, key=lambda member: -abs(member.volatility_contribution))
        largest = {member.asset for member in members[:_MAPPED_MEMBERS]}
        mapped = [k for k, name in enumerate(names) if name in largest and view.next_period.volatilities[k]]
        matrix = view.state.portfolio.market.correlations.matrix.among(np.array(mapped, np.int64)).dense()
        fields = "average_volatility", "portfolio_volatility", "common_factor"
        document = {
            "in_money": holds_money(updater.basket),
            "member_count": len(members),
            "members": [to_plain(member) for member in members[: limits.TABLE_ROWS]],
            "history": _columns(reply.history, *fields, optional=("portfolio_return", "value_at_risk")),
            "correlations": {"assets": [names[k] for k in mapped], "rows": matrix.round(3).tolist()},
        }
        reply.estimate.ClearField("members")
        document["estimate"] = to_plain(reply.estimate)
        await self._rest(started)
        return document
