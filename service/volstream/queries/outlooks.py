"""Asks many assets' clocks about a horizon, wherever the assets are."""

import asyncio
import math
import time
from collections.abc import Sequence

import numpy as np

from volkernels.arrays import Floats, Ints
from volstream import limits
from volstream.engine import horizons, outlooks
from volstream.errors import Unavailable, WrongState
from volstream.queries.context import Context
from volstream.v1 import peer_pb2 as pb

_SLICE_SECONDS = 0.003
_FIELDS = len(outlooks.Ahead._fields)


class Outlooks:
    """`look_ahead` is the `LookAhead` of `baskets.view`, and the method in capitals answers peers."""

    def __init__(self, context: Context) -> None:
        self._context = context

    async def LookAhead(self, request: pb.LookAheadRequest, local_only: bool = True) -> pb.LookAheadResponse:
        """For those of the assets that are here."""
        limits.check_count(len(request.assets), limits.CLOCKS_PER_FETCH, "assets")
        if not len(request.assets) == len(request.partitions) == len(request.ticks):
            raise ValueError("partitions and ticks need one value for each asset")
        reply, slice_ends = pb.LookAheadResponse(), time.perf_counter() + _SLICE_SECONDS
        for name, partition, ticks in zip(request.assets, request.partitions, request.ticks, strict=True):
            if time.perf_counter() > slice_ends:
                await asyncio.sleep(0)
                slice_ends = time.perf_counter() + _SLICE_SECONDS
            shard = self._context.partitions.served.get(partition)
            if shard is None or (asset := shard.engine.assets.get(name)) is None:
                reply.values.extend([math.nan] * _FIELDS)
                continue
            try:
                count = horizons.span(asset, request.horizon).periods if request.horizon else ticks
            except (ValueError, WrongState) as error:
                return pb.LookAheadResponse(refusal=f"{name!r}: {error}")
            reply.values.extend(outlooks.ahead(asset, min(max(count, 1), limits.HORIZON)))
        return reply

    async def look_ahead(self, names: Sequence[str], partitions: Ints, how_far: str | Ints) -> Floats:
        """A duration means nothing without the clock, so then every asset's owner must answer."""
        rows = np.full((len(names), _FIELDS), np.nan)
        horizon, ticks = (how_far, np.zeros_like(partitions)) if isinstance(how_far, str) else ("", how_far)
        for first in range(0, len(names), limits.CLOCKS_PER_FETCH):
            piece = slice(first, first + limits.CLOCKS_PER_FETCH)
            request = pb.LookAheadRequest(
                assets=names[piece],
                partitions=partitions[piece].tolist(),
                ticks=ticks[piece].tolist(),
                horizon=horizon,
            )
            replies = [await self.LookAhead(request)]
            if not self._context.partitions.served.keys() >= set(request.partitions):
                replies += await self._context.router.ask("LookAhead", request)
            for reply in replies:
                if reply.refusal:
                    raise WrongState(reply.refusal)
                rows[piece] = np.fmax(rows[piece], np.reshape(reply.values, (-1, _FIELDS)))
        if horizon and len(missing := np.flatnonzero(np.isnan(rows[:, 0]))):
            raise Unavailable(
                f"the instance that holds {names[missing[0]]!r} does not answer, or is too old to know "
                f"the horizon {horizon}; give it in periods"
            )
        return rows
