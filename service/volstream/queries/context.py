"""What queries need from their surroundings. A daemon and a `Stream` each supply their own."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Protocol

from volstream.baskets.catalogue import Catalogue
from volstream.baskets.updating import BasketUpdater, Compute
from volstream.changes import ChangeLog
from volstream.cluster.partitions import Partitions
from volstream.cluster.router import Router
from volstream.engine.assets import Asset
from volstream.queries.local import LocalAnswers
from volstream.settings import Basket, Settings


class Storage(Protocol):
    """Takes what callers add."""

    async def publish(self, batch: bytes) -> tuple[int, dict[str, int], int]:
        """Apply an encoded TickBatch. Gives the ticks accepted, rejected by reason, and passed over."""

    async def save_basket(self, name: str, basket: Basket | None) -> None:
        """Store a definition, or with None delete it, and note that in the catalogue."""


class Refits(Protocol):
    """Refits assets when callers ask."""

    def request(self, partition: int, asset: Asset) -> None: ...

    def is_pending(self, partition: int, asset: Asset) -> bool: ...


@dataclass(frozen=True)
class Computers:
    """Where work goes that is too long for the event loop."""

    quick: Compute
    """For one-step forecasts, which should not queue behind simulations."""
    slow: Compute
    baskets: Compute
    worker: Callable[[Any], Awaitable[bytes]]
    """Runs a job that may take seconds."""
    basket_updater: type[BasketUpdater]


@dataclass(frozen=True)
class Context:
    """The parts that queries read, and the ones that they hand work to."""

    settings: Settings
    partitions: Partitions
    catalogue: Catalogue
    changes: ChangeLog
    local: LocalAnswers
    router: Router
    storage: Storage
    refits: Refits
    computers: Computers
