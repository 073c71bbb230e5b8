"""Finds assets wherever they are. A name says nothing about its partition, so peers are asked."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import Any, NamedTuple

import grpc
import numpy as np
from google.protobuf.message import Message

from volkernels.arrays import Ints
from volstream import limits
from volstream.access import Access, Right
from volstream.engine.assets import Asset
from volstream.engine.columns import COPY, TICK, Columns
from volstream.errors import NotFound, Unavailable
from volstream.metrics.logs import event
from volstream.node.node import Node
from volstream.rpc.calls import LOCAL_ONLY, right_for
from volstream.rpc.peer import Local, page_size
from volstream.store.shard import Shard
from volstream.v1 import peer_pb2, service_pb2
from volstream.v1.estimates_pb2 import Estimate
from volstream.v1.peer_pb2_grpc import PeerServiceStub
from volstream.v1.service_pb2_grpc import VolatilityServiceStub

_PEER_SECONDS, _FORWARD_SECONDS = 2.0, 40.0
_REMEMBERED_PLACES = 200_000
_CHANNEL_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.enable_http_proxy", 0),
]


def _channel(address: str, access: Access, name: str) -> grpc.aio.Channel:
    if not access.certificate:
        return grpc.aio.insecure_channel(address, _CHANNEL_OPTIONS)
    identity = (access.key, access.certificate) if access.client_roots else (None, None)
    credentials = grpc.ssl_channel_credentials(access.peer_roots or None, *identity)
    override = [("grpc.ssl_target_name_override", name)] if name else []
    return grpc.aio.secure_channel(address, credentials, [*_CHANNEL_OPTIONS, *override])


class Peer:
    def __init__(self, address: str, access: Access, certified_name: str) -> None:
        self.address, self._access = address, access
        self.channel = _channel(address, access, certified_name)
        self.own: Any = PeerServiceStub(self.channel)
        self.service: Any = VolatilityServiceStub(self.channel)
        self.metadata = self._metadata(Right.READ)

    def _metadata(self, right: Right) -> tuple[tuple[str, str], ...]:
        token = self._access.own_token(right)
        return (LOCAL_ONLY, ("authorization", f"Bearer {token}")) if token else (LOCAL_ONLY,)

    async def forward(self, method: str, request: Message) -> Any:
        """The caller's own right has been checked here already."""
        metadata = self._metadata(right_for(method))
        return await getattr(self.service, method)(request, timeout=_FORWARD_SECONDS, metadata=metadata)


class Found(NamedTuple):
    copies: dict[str, list[Estimate]]
    complete: bool
    """Whether every partition was asked about the names that are not here."""

    def missing(self, name: str) -> Exception:
        if self.complete:
            return NotFound(f"no asset is named {name[: limits.NAME_LENGTH]!r}")
        return Unavailable(
            f"{name[: limits.NAME_LENGTH]!r} may be in a partition that nobody serves at the moment"
        )


def latest(copies: Iterable[Estimate]) -> Estimate:
    return max(copies, key=lambda copy: (copy.time_unix_nanos, copy.partition))


class Router:
    def __init__(self, node: Node, access: Access) -> None:
        self._node, self._access, self.local = node, access, Local(node)
        self._peers: dict[str, Peer] = {}
        self._places: dict[str, int] = {}
        self._closing: set[asyncio.Task[None]] = set()

    def peers(self) -> dict[str, Peer]:
        node = self._node
        wanted = {address for partition, address in node.owners.items() if partition not in node.shards}
        for address in self._peers.keys() - wanted:
            self._closing.add(
                closing := asyncio.create_task(self._peers.pop(address).channel.close(_PEER_SECONDS))
            )
            closing.add_done_callback(self._closing.discard)
        for address in wanted - self._peers.keys():
            self._peers[address] = Peer(address, self._access, node.settings.tls_peer_name)
        return self._peers

    async def close(self) -> None:
        await asyncio.gather(*(peer.channel.close(None) for peer in self._peers.values()))

    async def _ask(self, method: str, request: Message, peers: Iterable[Peer]) -> list[Any]:
        peers = list(peers)
        calls = [
            getattr(peer.own, method)(request, timeout=_PEER_SECONDS, metadata=peer.metadata)
            for peer in peers
        ]
        replies = await asyncio.gather(*calls, return_exceptions=True)
        for peer, reply in zip(peers, replies, strict=True):
            if isinstance(reply, grpc.aio.AioRpcError):
                failure = {"code": reply.code().name, "error": reply.details()}
                event(logging.WARNING, "a call to another instance failed", peer=peer.address, **failure)
        return [reply for reply in replies if not isinstance(reply, BaseException)]

    def _covered(self, own: set[int], replies: list[Any]) -> bool:
        asked = own.union(*(reply.partitions for reply in replies))
        return bool(self._node.partitions) and self._node.partitions <= asked

    def _last_owners(self, names: Sequence[str]) -> set[Peer]:
        """The peers that had these assets last time; empty unless that is known of each."""
        peers, owners = self.peers(), self._node.owners
        known = [peers.get(owners.get(self._places.get(name, -1), "")) for name in names]
        return set() if None in known or self._node.splits.intersection(names) else set(filter(None, known))

    async def find(self, names: Sequence[str], *, every_copy: bool = False) -> Found:
        node, own = self._node, set(self._node.shards)
        copies = {name: found for name in names if (found := self.local.copies(name))}
        wanted = [
            name for name in dict.fromkeys(names) if every_copy or name not in copies or name in node.splits
        ]
        replies: list[Any] = []
        if wanted and self.peers():
            request = peer_pb2.FindRequest(assets=wanted)
            likely = set() if every_copy else self._last_owners(wanted)
            replies = await self._ask("Find", request, likely)
            if not likely or sum(len(reply.estimates) for reply in replies) < len(wanted):
                replies += await self._ask("Find", request, set(self.peers().values()) - likely)
        if len(self._places) > _REMEMBERED_PLACES:
            self._places.clear()
        for estimate in (estimate for reply in replies for estimate in reply.estimates):
            others = copies.setdefault(estimate.asset, [])
            # For a moment, a partition's old and new owners may both answer.
            if all(other.partition != estimate.partition for other in others):
                others.append(estimate)
                self._places[estimate.asset] = estimate.partition
        return Found(copies, self._covered(own, replies))

    def place(self, name: str, partition: int) -> tuple[Shard, Asset] | Peer:
        node = self._node
        if (shard := node.shards.get(partition)) is not None and name in shard.engine.assets:
            return shard, shard.engine.assets[name]
        if (peer := self.peers().get(node.owners.get(partition, ""))) is None:
            raise Unavailable(f"partition {partition} is changing hands")
        return peer

    async def locate(self, name: str, *, local_only: bool) -> tuple[Shard, Asset] | Peer:
        if not name:
            raise ValueError("the request names no asset")
        found = Found({name: self.local.copies(name)}, False) if local_only else await self.find([name])
        if not found.copies.get(name):
            raise found.missing(name)
        return self.place(name, latest(found.copies[name]).partition)

    async def page(self, request: service_pb2.ListAssetsRequest) -> service_pb2.ListAssetsResponse:
        size, own, estimates = page_size(request), set(self._node.shards), self.local.page(request)
        replies = await self._ask("Page", peer_pb2.PageRequest(request=request), self.peers().values())
        if not self._covered(own, replies):
            raise Unavailable("the list would be incomplete: nobody serves some partition at the moment")
        copies: dict[str, list[Estimate]] = {}
        for estimate in (*estimates, *(estimate for reply in replies for estimate in reply.estimates)):
            copies.setdefault(estimate.asset, []).append(estimate)
        names = sorted(copies)
        return service_pb2.ListAssetsResponse(
            estimates=[latest(copies[name]) for name in names[:size]],
            next_page_token=names[size - 1] if len(names) > size else "",
        )

    async def elsewhere(self) -> AsyncIterator[Sequence[Estimate]]:
        """The assets of the other instances, a page at a time. Raises if one does not answer."""
        for peer in list(self.peers().values()):
            request = service_pb2.ListAssetsRequest(page_size=limits.PAGE_SIZE // 2)
            while True:
                if not (replies := await self._ask("Page", peer_pb2.PageRequest(request=request), [peer])):
                    raise Unavailable(f"the instance at {peer.address} does not answer")
                yield (estimates := replies[0].estimates)
                if len(estimates) <= request.page_size:
                    break
                request.page_token = estimates[-1].asset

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
        own, found = set(self._node.shards), self.local.recent(names, after_counts, limit)
        if len(found.copies) < len(names) or self._node.splits:
            request = peer_pb2.ReturnsRequest(assets=names, after_counts=after_counts.tolist(), limit=limit)
            replies = await self._ask("Returns", request, self.peers().values())
            remote = [Columns(np.frombuffer(r.copies, COPY), np.frombuffer(r.ticks, TICK)) for r in replies]
            found = Columns.join([found, *remote]).latest_copies()
            if len(found.copies) < len(names) and not self._covered(own, replies):
                raise Unavailable("a member may be in a partition that nobody serves at the moment")
        return found.latest_copies()
