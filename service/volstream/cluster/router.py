"""Finds assets wherever they are. A name says nothing about its partition, so peers are asked."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from google.protobuf.message import Message

from volkernels.arrays import Ints
from volstream import limits
from volstream.cluster.partitions import Partitions
from volstream.engine.assets import Asset
from volstream.engine.columns import Columns
from volstream.errors import NotFound, Unavailable
from volstream.store.shard import Shard
from volstream.v1 import peer_pb2
from volstream.v1.estimates_pb2 import Estimate
from volstream.v1.service_pb2 import ListAssetsRequest, ListAssetsResponse, WatchRequest, WatchResponse

_REMEMBERED_ASSETS = 200_000


class Peer(Protocol):
    """Another instance of the group. `cluster.peers` has the one that speaks gRPC."""

    address: str

    async def ask(self, method: str, request: Message) -> Any | None:
        """Make a call of the PeerService. Gives None if it fails."""

    async def forward(self, method: str, request: Message) -> Any:
        """Pass on a call of the public service. Raises a Failure if the peer refuses it."""

    def watch(self, request: WatchRequest, silence: float) -> AsyncIterator[WatchResponse]:
        """The changes of the peer's own assets, until it fails or says nothing for `silence` seconds."""


class OwnAnswers(Protocol):
    """What this instance's own partitions hold. `queries.local` has it."""

    def copies(self, name: str) -> list[Estimate]:
        """The asset's estimate in each partition here that has it."""

    def page(self, request: ListAssetsRequest) -> list[Estimate]:
        """This instance's candidates for a page of the list of assets."""

    def recent(self, names: Sequence[str], after_counts: Ints, limit: int) -> Columns:
        """Up to `limit` of each named asset's latest ticks, among those after its count in `after_counts`."""


class Here(NamedTuple):
    """An asset in one of this instance's partitions."""

    shard: Shard
    asset: Asset


class Found(NamedTuple):
    """The estimates of some assets, one for each partition that has the asset."""

    copies: dict[str, list[Estimate]]
    complete: bool
    """Whether every partition was asked about the names that are not here."""

    def missing(self, name: str) -> Exception:
        """What to raise for an asset that is not among them."""
        shown = repr(name[: limits.NAME_LENGTH])
        if self.complete:
            return NotFound(f"no asset is named {shown}")
        return Unavailable(f"{shown} may be in a partition that nobody serves at the moment")


def latest(copies: Sequence[Estimate]) -> Estimate:
    """The copy that is served for an asset: the one with the latest tick."""
    if len(copies) == 1:
        return copies[0]
    return max(copies, key=lambda copy: (copy.time_unix_nanos, copy.partition))


def page_size(request: ListAssetsRequest) -> int:
    """How many assets the page will hold."""
    if request.page_size < 0:
        raise ValueError("page_size must not be negative")
    return min(request.page_size or 1000, limits.PAGE_SIZE)


class Router:
    """Joins this instance's own answers with those of its peers.

    `peers` gives the present ones by address.
    """

    def __init__(
        self, partitions: Partitions, own: OwnAnswers, peers: Callable[[], Mapping[str, Peer]]
    ) -> None:
        self._partitions, self._own, self.peers = partitions, own, peers
        self._last_seen_in: dict[str, int] = {}

    async def ask(self, method: str, request: Message, peers: Iterable[Peer] | None = None) -> list[Any]:
        """The replies of those of the peers, or of all, that answer."""
        calls = [peer.ask(method, request) for peer in (self.peers().values() if peers is None else peers)]
        return [reply for reply in await asyncio.gather(*calls) if reply is not None] if calls else []

    def covers(self, own: Iterable[int], replies: list[Any]) -> bool:
        """Whether these partitions of ours, and those that the replies name, are all there are."""
        asked = set(own).union(*(reply.partitions for reply in replies))
        return self._partitions.count > 0 and asked.issuperset(range(self._partitions.count))

    def _last_owners(self, names: Sequence[str]) -> set[Peer]:
        """The peers that had these assets last time; empty unless that is known of each."""
        peers, owners, found = self.peers(), self._partitions.owners, set[Peer]()
        for name in names:
            peer = peers.get(owners.get(self._last_seen_in.get(name, -1), ""))
            if peer is None or name in self._partitions.splits:
                return set()
            found.add(peer)
        return found

    async def find(self, names: Sequence[str], *, every_copy: bool = False) -> Found:
        """Peers are asked for the assets that are not here, or are split, or with `every_copy` for all."""
        copies = {name: found for name in names if (found := self._own.copies(name))}
        splits = self._partitions.splits
        wanted = [name for name in dict.fromkeys(names) if every_copy or name not in copies or name in splits]
        if not wanted:
            return Found(copies, complete=True)
        own, request = list(self._partitions.served), peer_pb2.FindRequest(assets=wanted)
        likely = set() if every_copy else self._last_owners(wanted)
        replies = await self.ask("Find", request, likely)
        if not likely or sum(len(reply.estimates) for reply in replies) < len(wanted):
            replies += await self.ask("Find", request, set(self.peers().values()) - likely)
        if len(self._last_seen_in) > _REMEMBERED_ASSETS:
            self._last_seen_in.clear()
        for estimate in (estimate for reply in replies for estimate in reply.estimates):
            others = copies.setdefault(estimate.asset, [])
            # For a moment, a partition's old and new owners may both answer.
            if all(other.partition != estimate.partition for other in others):
                others.append(estimate)
                self._last_seen_in[estimate.asset] = estimate.partition
        return Found(copies, self.covers(own, replies))

    def place(self, name: str, partition: int) -> Here | Peer:
        """The asset's copy in this partition, or the peer that has the partition."""
        shard = self._partitions.served.get(partition)
        if shard is not None and name in shard.engine.assets:
            return Here(shard, shard.engine.assets[name])
        if (peer := self.peers().get(self._partitions.owners.get(partition, ""))) is None:
            raise Unavailable(f"partition {partition} is changing hands")
        return peer

    async def locate(self, name: str, *, local_only: bool) -> Here | Peer:
        """The copy that is served for an asset, or the peer that has it."""
        if not name:
            raise ValueError("the request names no asset")
        found = Found({name: self._own.copies(name)}, False) if local_only else await self.find([name])
        if not found.copies.get(name):
            raise found.missing(name)
        return self.place(name, latest(found.copies[name]).partition)

    async def page(self, request: ListAssetsRequest) -> ListAssetsResponse:
        """One page of all the group's assets. Raises Unavailable rather than leave any out."""
        size, own, estimates = page_size(request), list(self._partitions.served), self._own.page(request)
        replies = await self.ask("Page", peer_pb2.PageRequest(request=request))
        if not self.covers(own, replies):
            raise Unavailable("the list would be incomplete: nobody serves some partition at the moment")
        copies: dict[str, list[Estimate]] = {}
        for estimate in (*estimates, *(estimate for reply in replies for estimate in reply.estimates)):
            copies.setdefault(estimate.asset, []).append(estimate)
        names = sorted(copies)
        return ListAssetsResponse(
            estimates=[latest(copies[name]) for name in names[:size]],
            next_page_token=names[size - 1] if len(names) > size else "",
        )

    async def elsewhere(self) -> AsyncIterator[Sequence[Estimate]]:
        """The assets of the other instances, a page at a time. Raises if one does not answer."""
        for peer in list(self.peers().values()):
            request = ListAssetsRequest(page_size=limits.PAGE_SIZE // 2)
            while True:
                if (reply := await peer.ask("Page", peer_pb2.PageRequest(request=request))) is None:
                    raise Unavailable(f"the instance at {peer.address} does not answer")
                yield reply.estimates
                if len(reply.estimates) <= request.page_size:
                    break
                request.page_token = reply.estimates[-1].asset

    async def recent(self, names: Sequence[str], after_counts: Ints, limit: int) -> Columns:
        """The latest ticks of many assets, fetched in pieces small enough not to hold up the event loop."""
        pieces, step = [], max(limits.TICKS_PER_FETCH // limit, 1)
        for first in range(0, len(names), step):
            piece = await self._recent(names[first : first + step], after_counts[first : first + step], limit)
            piece.copies["index"] += first
            pieces.append(piece)
            await asyncio.sleep(0)
        return Columns.join(pieces)

    async def _recent(self, names: Sequence[str], after_counts: Ints, limit: int) -> Columns:
        own, found = list(self._partitions.served), self._own.recent(names, after_counts, limit)
        if len(found.copies) < len(names) or self._partitions.splits:
            request = peer_pb2.ReturnsRequest(assets=names, after_counts=after_counts.tolist(), limit=limit)
            replies = await self.ask("Returns", request)
            remote = [Columns.unpacked(r.copies, r.ticks, r.later_copies, r.later_ticks) for r in replies]
            found = Columns.join([found, *remote]).latest_copies()
            if len(found.copies) < len(names) and not self.covers(own, replies):
                raise Unavailable("a member may be in a partition that nobody serves at the moment")
        return found.latest_copies()
