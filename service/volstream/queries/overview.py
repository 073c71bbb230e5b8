"""The latest estimates of the baskets that have metrics. They are worked out only when Prometheus asks."""

import asyncio
import contextlib
import logging

from volstream import limits
from volstream.errors import Failure
from volstream.queries.basket_messages import basket_estimate
from volstream.queries.baskets import BasketQueries
from volstream.queries.context import Context
from volstream.v1.estimates_pb2 import BasketEstimate

_PATIENCE_SECONDS = 1.0


class Overview:
    """Brings the baskets up to date one after another, so that a scrape never floods the workers."""

    def __init__(self, context: Context, baskets: BasketQueries) -> None:
        self._catalogue, self._baskets = context.catalogue, baskets
        self._round: asyncio.Task[None] | None = None
        self.estimates: dict[str, BasketEstimate] = {}

    async def refresh(self) -> None:
        """Waits a second at most. Baskets that are not done by then keep their earlier estimates."""
        names = list(dict.fromkeys([*self._catalogue.configured, *sorted(self._catalogue.all)]))
        del names[limits.METRIC_BASKETS :]
        self.estimates = {name: self.estimates[name] for name in names if name in self.estimates}
        if self._round is None or self._round.done():
            self._round = asyncio.create_task(self._go_through(names))
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(asyncio.shield(self._round), _PATIENCE_SECONDS)

    async def _go_through(self, names: list[str]) -> None:
        for name in names:
            try:
                updater = self._baskets.updater(name)
                view = await updater.view(patience=_PATIENCE_SECONDS)
                self.estimates[name] = basket_estimate(updater.basket, view, with_members=False)
            except Exception as error:  # no series is better than an old one, and than no scrape at all
                self.estimates.pop(name, None)
                if not isinstance(error, Failure):
                    logging.getLogger("volstream").exception("a basket's metrics failed")
