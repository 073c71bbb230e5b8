"""Answers from this instance's own partitions, for the router here and for the routers of its peers."""

import heapq
from collections.abc import Sequence

import numpy as np

from volkernels.arrays import Ints
from volstream import limits
from volstream.engine import columns, health
from volstream.engine.columns import Columns
from volstream.node.node import Node
from volstream.rpc import messages
from volstream.rpc.calls import Context, check_count
from volstream.v1 import peer_pb2 as pb
from volstream.v1.estimates_pb2 import Estimate
from volstream.v1.service_pb2 import ListAssetsRequest


def page_size(request: ListAssetsRequest) -> int:
    if request.page_size < 0:
        raise ValueError("page_size must not be negative")
    return min(request.page_size or 1000, limits.PAGE_SIZE)


class Local:
    def __init__(self, node: Node) -> None:
        self._node = node

    def copies(self, name: str) -> list[Estimate]:
        is_split = name in self._node.splits
        return [
            messages.estimate(asset, shard.partition, is_split) for shard, asset in self._node.copies(name)
        ]

    def page(self, request: ListAssetsRequest) -> list[Estimate]:
        """One more than a page, so that the caller can tell whether it is the last."""
        if request.warning and request.warning not in health.CODES:
            raise ValueError(f"warning must be one of {', '.join(health.CODES)}")
        names: set[str] = set()
        for group, slots, flags in self._node.flags():
            chosen = np.ones(len(slots), bool)
            if request.status:
                chosen &= health.statuses(flags) == request.status
            if request.warning:
                chosen &= flags & health.CODES[request.warning] > 0
            names.update(asset.name for asset in group.named(slots[chosen]))
        token = request.page_token
        first = heapq.nsmallest(page_size(request) + 1, (name for name in names if name > token))
        return [estimate for name in first for estimate in self.copies(name)]

    def recent(self, names: Sequence[str], after_counts: Ints, limit: int) -> Columns:
        engines = [shard.engine for shard in self._node.shards.values()]
        return Columns.join(part for e in engines for part in columns.recent(e, names, after_counts, limit))

    async def Find(self, request: pb.FindRequest, context: Context) -> pb.FindResponse:
        check_count(len(request.assets), limits.NAMES_PER_REQUEST, "assets")
        estimates = [estimate for name in request.assets for estimate in self.copies(name)]
        return pb.FindResponse(partitions=self._node.shards, estimates=estimates)

    async def Page(self, request: pb.PageRequest, context: Context) -> pb.PageResponse:
        return pb.PageResponse(partitions=self._node.shards, estimates=self.page(request.request))

    async def Returns(self, request: pb.ReturnsRequest, context: Context) -> pb.ReturnsResponse:
        check_count(len(request.assets) * max(request.limit, 1), limits.TICKS_PER_FETCH, "ticks")
        if len(request.after_counts) != len(request.assets):
            raise ValueError("after_counts needs one value for each asset")
        found = self.recent(request.assets, np.array(request.after_counts, np.int64), request.limit)
        return pb.ReturnsResponse(
            partitions=self._node.shards, copies=found.copies.tobytes(), ticks=found.ticks.tobytes()
        )
