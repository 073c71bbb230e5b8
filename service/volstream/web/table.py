"""The live page's table of assets and baskets. All viewers share one copy, and each is sent a few rows."""

import asyncio
import contextlib
import math
import operator
import time
from collections import Counter
from typing import Any, NamedTuple

from volstream.engine import health
from volstream.errors import Failure, Unavailable
from volstream.queries.api import Queries
from volstream.queries.basket_messages import basket_estimate
from volstream.settings import Basket
from volstream.v1.estimates_pb2 import Estimate

STATUSES = {status.value: status.name.lower() for status in health.Status}
SORTS = ("name", "status", "volatility", "next_volatility", "count", "time")
_FRESH_SECONDS, _PATIENCE_SECONDS = 0.9, 1.0
_SHARE = 0.1
"""Of the time, the most that goes to rebuilding."""
_BASKETS_PER_ROUND = 20
_LEAST_MONEY = 100


class Row(NamedTuple):
    """An asset or a basket in the live page's list."""

    name: str
    kind: str
    status: int
    flags: int
    volatility: float
    next_volatility: float
    ticks: int
    time: int
    yearly: float = 0.0
    """The volatility over a year, or 0 if the clock does not know it."""
    in_money: bool = False

    @property
    def shown_volatility(self) -> float:
        """The one in the page's column."""
        return self.yearly or self.volatility

    def plain(self) -> dict[str, Any]:
        """For JSON."""
        return {
            "name": self.name,
            "kind": self.kind,
            "status": STATUSES.get(self.status, "pending"),
            "warnings": [code for code, flag in health.CODES.items() if self.flags & flag],
            "volatility": self.volatility,
            "next_volatility": self.next_volatility,
            "yearly_volatility": self.yearly or None,
            "in_money": self.in_money,
            "count": self.ticks,
            "time": self.time / 1e6 if self.ticks else None,
        }


def holds_money(basket: Basket) -> bool:
    """Weights that are too large to be shares of a whole are shown as amounts."""
    return sum(map(abs, basket.weights)) >= _LEAST_MONEY


def _remote_row(one: Estimate) -> Row:
    flags = sum(health.CODES.get(text.partition(":")[0], 0) for text in one.warnings)
    numbers = one.volatility, one.next_volatility, one.count, one.time_unix_nanos
    return Row(one.asset, "asset", one.status, flags, *numbers, one.yearly_volatility)


class Table:
    """The live page's list: searched, sorted and paged."""

    def __init__(self, queries: Queries) -> None:
        self._queries, self._context = queries, queries.context
        self._rows: list[Row] = []
        self._baskets: dict[str, Row] = {}
        """The least recently refreshed comes first."""
        self._building: asyncio.Task[None] | None = None
        self._refreshing: asyncio.Task[None] | None = None
        self._due = 0.0
        self.counts: dict[str, int] = {}
        """Of assets, by status."""
        self.gap = ""
        """Why some assets are missing."""

    async def refresh(self) -> None:
        """A slow peer or basket delays a viewer only briefly, who then gets the rows of the last round."""
        if self._building is None and time.monotonic() >= self._due:
            self._building = asyncio.create_task(self._build())
        if self._building is not None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(asyncio.shield(self._building), _PATIENCE_SECONDS)

    def _local_rows(self) -> list[Row]:
        """Straight from the engine's arrays, with no message for each asset."""
        rows = []
        for group, slots, flags in self._context.partitions.flags():
            fields = ["volatility", "next_volatility", "count", "time", "yearly_factor"]
            served = group.latest[fields][slots].tolist()
            columns = group.named(slots), health.statuses(flags).tolist(), flags.tolist(), served
            rows += [
                Row(name, "asset", status, flag, now, ahead, count, last, now * factor)
                for name, status, flag, (now, ahead, count, last, factor) in zip(*columns, strict=True)
            ]
        return list(map(self._with_peers, rows)) if self._context.local.peers.baskets else rows

    def _with_peers(self, row: Row) -> Row:
        lift = max(
            self._context.local.peers.lift(one).value for _, one in self._context.partitions.copies(row.name)
        )
        return row._replace(next_volatility=row.next_volatility * math.exp(0.5 * lift))

    async def _refresh_baskets(self) -> None:
        defined = self._context.catalogue.all
        new = {name: Row(name, "basket", 0, 0, 0.0, 0.0, 0, 0) for name in defined.keys() - self._baskets}
        self._baskets = new | {name: row for name, row in self._baskets.items() if name in defined}
        for name in list(self._baskets)[:_BASKETS_PER_ROUND]:
            self._baskets[name] = self._baskets.pop(name)
            with contextlib.suppress(Failure):
                updater = self._queries.baskets.updater(name)
                view = await updater.view(patience=0, max_age=_FRESH_SECONDS)
                one = basket_estimate(updater.basket, view, with_members=False)
                numbers = one.portfolio_volatility, one.portfolio_volatility, one.count, one.time_unix_nanos
                in_money = holds_money(updater.basket)
                self._baskets[name] = Row(
                    name, "basket", one.status, 0, *numbers, one.yearly_volatility, in_money
                )

    async def _build(self) -> None:
        busy = 0.0
        try:
            # A basket's first estimate can take seconds, and must not keep the assets waiting.
            if self._refreshing is None or self._refreshing.done():
                self._refreshing = asyncio.create_task(self._refresh_baskets())
            await asyncio.wait([self._refreshing], timeout=_PATIENCE_SECONDS / 2)
            started = time.perf_counter()
            rows, self.gap = self._local_rows(), ""
            try:
                async for estimates in self._context.router.elsewhere():
                    rows += map(_remote_row, estimates)
            except Unavailable as error:
                self.gap = str(error)
            # Of a split asset, the latest copy.
            assets = {row.name: row for row in sorted(rows, key=operator.attrgetter("time"))}
            counts = Counter(row.status for row in assets.values())
            self.counts = {word: counts[status] for status, word in STATUSES.items()}
            self._rows = sorted(self._baskets.values()) + [assets[name] for name in sorted(assets)]
            busy = time.perf_counter() - started
        finally:
            self._building, self._due = None, time.monotonic() + max(_FRESH_SECONDS, busy / _SHARE)

    def select(self, search: str, status: str, warning: str, sort: str, *, descending: bool) -> list[Row]:
        """With no `sort`, baskets and then assets, by name."""
        for field, value, known in (
            ("status", status, STATUSES.values()),
            ("warning", warning, health.CODES),
            ("sort", sort, SORTS),
        ):
            if value and value not in known:
                raise ValueError(f"{field} must be one of {', '.join(known)}")
        rows = self._rows
        if search := search.casefold():
            rows = [row for row in rows if search in row.name.casefold()]
        if status:
            rows = [row for row in rows if STATUSES.get(row.status) == status]
        if warning:
            rows = [row for row in rows if row.flags & health.CODES[warning]]
        key = operator.attrgetter(
            {"count": "ticks", "volatility": "shown_volatility"}.get(sort, sort or "name")
        )
        return sorted(rows, key=key, reverse=descending) if sort else rows
