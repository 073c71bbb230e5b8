"""All the calls of the API in one place, for a transport to translate."""

from collections.abc import Callable
from typing import Any

from volstream.queries.assets import AssetQueries
from volstream.queries.baskets import BasketQueries
from volstream.queries.commands import Commands
from volstream.queries.context import Context
from volstream.queries.overview import Overview
from volstream.queries.risk import RiskQueries
from volstream.queries.watch import WatchQueries

_SHOWING_FORECASTS = frozenset(
    [
        "GetVolatility",
        "ListAssets",
        "GetForecast",
        "GetHistory",
        "GetModel",
        "GetBasket",
        "GetRisk",
        "GetCovariance",
        "Find",
        "Page",
    ]
)


class Queries:
    """The answers, grouped by subject. Each call is a method with its name in `service.proto` or
    `peer.proto`.

    It takes the request message, and whether the caller is a peer. It gives the reply message, or raises a
    `Failure` or a ValueError.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self.assets, self.baskets = AssetQueries(context), BasketQueries(context)
        self.watch = WatchQueries(context, self.baskets)
        self.risk, self.overview = RiskQueries(context, self.baskets), Overview(context, self.baskets)
        public = self.assets, Commands(context), self.baskets, self.risk, self.watch
        self._subjects = *public, context.local, self.baskets.outlooks

    def method(self, name: str) -> Callable[..., Any]:
        """The method that answers a call."""
        for subject in self._subjects:
            if name[:1].isupper() and (found := getattr(subject, name, None)) is not None:
                is_informed = self.context.local.peers.baskets and name in _SHOWING_FORECASTS
                return self._after_peers(found) if is_informed else found
        raise ValueError(f"the API has no call named {name!r}")

    async def consult_peers(self) -> None:
        """Bring what baskets add to their members' forecasts up to date."""
        await self.context.local.peers.refresh(self.context.router.recent)

    def _after_peers(self, query: Callable[..., Any]) -> Callable[..., Any]:
        async def answer(request: Any, local_only: bool = False) -> Any:
            await self.consult_peers()
            return await query(request, local_only)

        return answer
