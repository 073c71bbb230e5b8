"""Answers from this instance's own partitions, for the router here and for the routers of its peers."""

import heapq
import math
from collections.abc import Sequence

import numpy as np

from volkernels.arrays import Ints
from volstream import limits
from volstream.cluster.partitions import Partitions
from volstream.cluster.router import page_size
from volstream.engine import columns, health
from volstream.engine.assets import Asset
from volstream.engine.columns import Columns
from volstream.queries import encoding, messages
from volstream.queries.peers import PeerForecasts
from volstream.v1 import peer_pb2 as pb
from volstream.v1.estimates_pb2 import Estimate
from volstream.v1.service_pb2 import ListAssetsRequest


class LocalAnswers:
    """Reads the served partitions. Its methods in capitals are the calls of the PeerService."""

    def __init__(self, partitions: Partitions, peers: PeerForecasts) -> None:
        self._partitions, self.peers = partitions, peers

    def estimate(self, partition: int, asset: Asset) -> Estimate:
        """What is served for one copy of an asset."""
        estimate = messages.estimate(asset, partition, asset.name in self._partitions.splits)
        if asset.rule.peers:
            lift = self.peers.lift(asset)
            if lift.basket:
                estimate.peers, estimate.own_next_volatility = lift.basket, estimate.next_volatility
                estimate.next_volatility *= math.exp(0.5 * lift.value)
            elif lift.warning:
                estimate.warnings.append(lift.warning)
        return estimate

    def copies(self, name: str) -> list[Estimate]:
        """One for each served partition that has the asset."""
        return [self.estimate(shard.partition, asset) for shard, asset in self._partitions.copies(name)]

    def encoded(self, name: str) -> bytes | None:
        """The Estimate that is served for an asset, or None if that is not from here."""
        if (copy := self._partitions.served_copy(name)) is None:
            return None
        shard, asset = copy
        if asset.rule.peers:
            return self.estimate(shard.partition, asset).SerializeToString()
        return encoding.estimate(asset, shard.partition, name in self._partitions.splits)

    def page(self, request: ListAssetsRequest) -> list[Estimate]:
        """One more than a page, so that the caller can tell whether it is the last."""
        if request.warning and request.warning not in health.CODES:
            raise ValueError(f"warning must be one of {', '.join(health.CODES)}")
        names: set[str] = set()
        for group, slots, flags in self._partitions.flags():
            chosen = np.ones(len(slots), bool)
            if request.status:
                chosen &= health.statuses(flags) == request.status
            if request.warning:
                chosen &= flags & health.CODES[request.warning] > 0
            names.update(group.named(slots[chosen]))
        token = request.page_token
        first = heapq.nsmallest(page_size(request) + 1, (name for name in names if name > token))
        return [estimate for name in first for estimate in self.copies(name)]

    def recent(self, names: Sequence[str], after_counts: Ints, limit: int) -> Columns:
        """The ticks of each asset after its given count, or the latest `limit` of them."""
        engines = [shard.engine for shard in self._partitions.served.values()]
        found = Columns.join(part for e in engines for part in columns.recent(e, names, after_counts, limit))
        self.peers.apply(names, found)
        return found

    async def Find(self, request: pb.FindRequest, local_only: bool) -> pb.FindResponse:
        """See `copies`."""
        limits.check_count(len(request.assets), limits.NAMES_PER_REQUEST, "assets")
        estimates = [estimate for name in request.assets for estimate in self.copies(name)]
        return pb.FindResponse(partitions=self._partitions.served, estimates=estimates)

    async def Page(self, request: pb.PageRequest, local_only: bool) -> pb.PageResponse:
        """See `page`."""
        return pb.PageResponse(partitions=self._partitions.served, estimates=self.page(request.request))

    async def Returns(self, request: pb.ReturnsRequest, local_only: bool) -> pb.ReturnsResponse:
        """See `recent`."""
        limits.check_count(len(request.assets) * max(request.limit, 1), limits.TICKS_PER_FETCH, "ticks")
        if len(request.after_counts) != len(request.assets):
            raise ValueError("after_counts needs one value for each asset")
        found = self.recent(request.assets, np.array(request.after_counts, np.int64), request.limit)
        copies, ticks, later_copies, later_ticks = found.packed()
        return pb.ReturnsResponse(
            partitions=self._partitions.served,
            copies=copies,
            ticks=ticks,
            later_copies=later_copies,
            later_ticks=later_ticks,
        )
