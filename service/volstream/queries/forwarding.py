"""Sends a call about one asset to the instance that holds it."""

import functools
from collections.abc import Awaitable, Callable
from typing import Any

from volstream.cluster.router import Here
from volstream.engine.assets import Asset
from volstream.store.shard import Shard


def at_owner(method: Callable[[Any, Any, Shard, Asset], Awaitable[Any]]) -> Callable[..., Awaitable[Any]]:
    """Run the method where `request.asset` is. It has the call's name, and its class a `context`."""

    @functools.wraps(method)
    async def routed(self: Any, request: Any, local_only: bool = False) -> Any:
        place = await self.context.router.locate(request.asset, local_only=local_only)
        if isinstance(place, Here):
            return await method(self, request, place.shard, place.asset)
        return await place.forward(method.__name__, request)

    return routed
