"""Watch. A stream holds at most one pending value for each asset and basket, however slow its reader."""

import asyncio
import contextlib
import itertools
import math
import time
from collections.abc import AsyncGenerator, AsyncIterator

import grpc

from volstream import limits
from volstream.errors import Exhausted, NotFound, Unavailable
from volstream.node.hub import Reader
from volstream.node.node import Node
from volstream.rpc import messages
from volstream.rpc.baskets import BasketCalls
from volstream.rpc.calls import Context, check_count, is_local_only
from volstream.rpc.router import Peer, Router, latest
from volstream.v1.estimates_pb2 import BasketEstimate, Estimate
from volstream.v1.service_pb2 import WatchRequest, WatchResponse

_HEARTBEAT_SECONDS = 3.0
_BASKET_SECONDS, _PEER_SECONDS = 0.1, 0.25


class _Stream:
    """Gathers what one subscriber has yet to be sent."""

    def __init__(self, node: Node, router: Router, reader: Reader, request: WatchRequest) -> None:
        self._node, self._router, self._reader, self._request = node, router, reader, request
        self.local: dict[str, None] = {}
        self._remote: dict[str, Estimate | None] = {}
        self._baskets: dict[str, BasketEstimate] = {}

    def messages(self) -> int:
        """How many it takes to send what is pending."""
        pending = max(len(self.local) + len(self._remote), bool(self._baskets))
        return math.ceil(pending / limits.ESTIMATES_PER_MESSAGE)

    def message(self) -> WatchResponse:
        """Takes as much as one message holds."""
        reply = WatchResponse(baskets=self._baskets.values())
        self._baskets.clear()
        for name in list(
            itertools.islice(self._remote, limits.ESTIMATES_PER_MESSAGE - min(len(self.local), 500))
        ):
            if (estimate := self._remote.pop(name)) is None:
                reply.deleted_assets.append(name)
            else:
                reply.estimates.append(estimate)
        for name in list(itertools.islice(self.local, limits.ESTIMATES_PER_MESSAGE - len(reply.estimates))):
            del self.local[name]
            if copies := self._router.local.copies(name):
                reply.estimates.append(copies[0] if len(copies) == 1 else latest(copies))
            elif name in self._node.hub.deleted:  # and not merely moved to another instance
                reply.deleted_assets.append(name)
        return reply

    async def follow_basket(self, baskets: BasketCalls, name: str) -> None:
        sent = None
        while True:
            with contextlib.suppress(NotFound, Unavailable, Exhausted):
                keeper = baskets.keeper(name)
                view = await keeper.view(patience=0, max_age=_BASKET_SECONDS / 2)
                if sent is None or view.state is not sent.state or (view.flags != sent.flags).any():
                    self._baskets[name], sent = (
                        messages.basket_estimate(keeper.basket, view, with_members=False),
                        view,
                    )
                    self._reader.wakeup.set()
            await asyncio.sleep(max(_BASKET_SECONDS, self._request.min_interval_seconds))

    async def follow_peers(self) -> None:
        """A partition's new owner announces all its assets, so a move loses nothing."""
        followed: dict[Peer, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as tasks:
            while True:
                peers = set(self._router.peers().values())
                for peer in [peer for peer, task in followed.items() if task.done() or peer not in peers]:
                    followed.pop(peer).cancel()
                for peer in peers - followed.keys():
                    followed[peer] = tasks.create_task(self._follow(peer))
                await asyncio.sleep(_PEER_SECONDS)

    async def _follow(self, peer: Peer) -> None:
        request = WatchRequest(
            assets=self._request.assets, min_interval_seconds=self._request.min_interval_seconds
        )
        with contextlib.suppress(grpc.aio.AioRpcError, grpc.aio.UsageError, TimeoutError):
            call = peer.service.Watch(request, metadata=peer.metadata)
            try:
                silence = 3 * _HEARTBEAT_SECONDS + request.min_interval_seconds
                while (reply := await asyncio.wait_for(call.read(), silence)) is not grpc.aio.EOF:
                    self._remote.update({estimate.asset: estimate for estimate in reply.estimates})
                    self._remote.update(dict.fromkeys(reply.deleted_assets))
                    self._reader.wakeup.set()
            finally:
                call.cancel()


class WatchCalls:
    def __init__(self, node: Node, router: Router, baskets: BasketCalls) -> None:
        self._node, self._router, self._baskets = node, router, baskets
        self._readers: set[Reader] = set()
        self._closing = False
        node.metrics.gauge("subscribers", "Open Watch streams").set_function(lambda: len(self._readers))

    def close(self) -> None:
        """End every stream, so that none uses up the server's grace period."""
        self._closing = True
        for reader in self._readers:
            reader.wakeup.set()

    def _check(self, request: WatchRequest) -> None:
        check_count(len(request.assets), limits.NAMES_PER_REQUEST, "assets")
        check_count(len(request.baskets), limits.BASKETS, "baskets")
        if not 0 <= request.min_interval_seconds <= 3600:
            raise ValueError("min_interval_seconds must lie between 0 and 3600")
        for name in request.assets:
            limits.check_name(name)
        for name in request.baskets:
            self._baskets.keeper(name)
        if len(self._readers) >= self._node.settings.max_subscribers:
            raise Exhausted(
                f"there are max_subscribers = {self._node.settings.max_subscribers} streams already"
            )

    async def Watch(self, request: WatchRequest, context: Context) -> AsyncGenerator[WatchResponse]:
        self._check(request)
        node, everything = self._node, not (request.assets or request.baskets)
        with node.hub.reader(None if everything else request.assets) as reader:
            stream = _Stream(node, self._router, reader, request)
            stream.local = dict.fromkeys(sorted(node.names()) if everything else request.assets)
            helpers = [
                asyncio.create_task(stream.follow_basket(self._baskets, name))
                for name in set(request.baskets)
            ]
            if node.settings.kafka and (everything or request.assets) and not is_local_only(context):
                helpers.append(asyncio.create_task(stream.follow_peers()))
            self._readers.add(reader)
            try:
                async for reply in self._rounds(stream, reader, helpers, request.min_interval_seconds):
                    yield reply
            finally:
                self._readers.discard(reader)
                for helper in helpers:
                    helper.cancel()

    async def _rounds(
        self, stream: _Stream, reader: Reader, helpers: list[asyncio.Task[None]], interval: float
    ) -> AsyncIterator[WatchResponse]:
        sequence, heartbeat_at, round_at = itertools.count(1), 0.0, 0.0
        while not self._closing:
            for helper in filter(asyncio.Task.done, helpers):
                helper.result()
            now, count = time.monotonic(), 0
            if now >= round_at:
                stream.local.update(dict.fromkeys(reader.take()))
                if count := stream.messages():
                    round_at = now + interval
            for _ in range(count or now >= heartbeat_at):
                started = time.perf_counter()
                reply = stream.message() if count else WatchResponse()
                reply.sequence = next(sequence)
                rest = self._node.hub.pause_after(time.perf_counter() - started)
                yield reply
                heartbeat_at = time.monotonic() + _HEARTBEAT_SECONDS
                await asyncio.sleep(rest)
            if (now := time.monotonic()) < round_at:
                await asyncio.sleep(min(round_at - now, _PEER_SECONDS))
            elif not stream.messages():
                await reader.wait(heartbeat_at - now)
        raise Unavailable("the daemon is stopping; call again to resume")
