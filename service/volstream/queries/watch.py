"""Subscriptions. Each holds at most one pending value for each asset and basket, however slow its reader."""

import asyncio
import contextlib
import itertools
import math
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterator

from volstream import limits
from volstream.baskets.view import View
from volstream.changes import Subscriber
from volstream.cluster.router import Peer
from volstream.errors import Exhausted, Failure, NotFound, Unavailable
from volstream.queries.basket_messages import basket_estimate
from volstream.queries.baskets import BasketQueries
from volstream.queries.context import Context
from volstream.timeslices import READERS
from volstream.v1.service_pb2 import WatchRequest, WatchResponse
from volstream.wire import sized

HEARTBEAT_SECONDS = 3.0
BASKET_SECONDS = 0.1
_PEER_SECONDS = 0.25
_LONGEST_INTERVAL = 3600


class Subscription:
    """Gathers what one subscriber has yet to be sent.

    A protobuf message is the concatenation of its fields. So each update is encoded once, as a WatchResponse
    of its own, and every subscriber's message is those bytes joined.
    """

    def __init__(
        self, context: Context, baskets: BasketQueries, request: WatchRequest, subscriber: Subscriber
    ) -> None:
        self._context, self._baskets, self.request, self.subscriber = context, baskets, request, subscriber
        self.follows_assets = bool(request.assets or not request.baskets)
        self._local = dict.fromkeys(
            sorted(context.partitions.names()) if subscriber.names is None else subscriber.names
        )
        self._remote: dict[str, tuple[bytes, bool]] = {}
        """Other instances' updates, each with whether the asset was here too when it came."""
        self._basket_updates: dict[str, bytes] = {}
        self._basket_views: dict[str, View] = {}
        self._sequence = itertools.count(1)
        self._heard: dict[Peer, set[int]] = {}
        """The peers whose streams are open, each with the partitions that it says it lacks."""
        self._stuck_baskets = set(request.baskets)
        self._gaps_told: tuple[list[int], list[str]] = [], []

    def _gaps(self) -> tuple[list[int], list[str]]:
        """The partitions and the baskets from which nothing is coming."""
        partitions, missing = self._context.partitions, set[int]()
        if self.follows_assets and len(partitions.served) < (partitions.count or 1):
            missing = set(range(partitions.count or 1)) - partitions.served.keys()
            for peer, lacking in self._heard.items():
                missing -= {one for one in missing - lacking if partitions.owners.get(one) == peer.address}
        return sorted(missing), sorted(self._stuck_baskets)

    @property
    def has_other_gaps(self) -> bool:
        """Whether the last message no longer says what is missing."""
        return self._gaps() != self._gaps_told

    def gather(self) -> int:
        """Take in the local changes. Gives how many messages it takes to send what is pending."""
        self._local.update(dict.fromkeys(self.subscriber.take()))
        pending = max(len(self._local) + len(self._remote), bool(self._basket_updates))
        return math.ceil(pending / limits.ESTIMATES_PER_MESSAGE)

    def _encode(self, name: str) -> bytes:
        if estimate := self._context.local.encoded(name):
            return sized(WatchResponse.ESTIMATES_FIELD_NUMBER, len(estimate)) + estimate
        if name in self._context.changes.deleted:  # and not merely moved to another instance
            return WatchResponse(deleted_assets=[name]).SerializeToString()
        return b""

    def heartbeat(self) -> bytes:
        """An encoded WatchResponse with nothing but its sequence number, and what is missing."""
        self._gaps_told = partitions, baskets = self._gaps()
        return WatchResponse(
            sequence=next(self._sequence), unavailable_partitions=partitions, unavailable_baskets=baskets
        ).SerializeToString()

    def message(self) -> bytes:
        """An encoded WatchResponse with as much of what is pending as one holds."""
        most = limits.ESTIMATES_PER_MESSAGE
        remote = list(itertools.islice(self._remote, most - min(len(self._local), most // 2)))
        parts = [self.heartbeat(), *self._basket_updates.values()]
        self._basket_updates.clear()
        for name in remote:
            update, was_here = self._remote.pop(name)
            if was_here or not self._context.partitions.copies(name):  # or it has moved here since
                parts.append(update)
        for name in list(itertools.islice(self._local, most - len(remote))):
            del self._local[name]
            parts.append(self._context.changes.encoded(name, self._encode))
        return b"".join(parts)

    async def look_at_basket(self, name: str) -> None:
        """Make the basket pending, if it has changed."""
        try:
            updater, sent = self._baskets.updater(name), self._basket_views.get(name)
            view = await updater.view(patience=0, max_age=BASKET_SECONDS / 2)
        except (NotFound, Unavailable, Exhausted):
            self._stuck_baskets.add(name)
        else:
            self._stuck_baskets.discard(name)
            if sent is None or view.state is not sent.state or (view.flags != sent.flags).any():
                estimate = basket_estimate(updater.basket, view, with_members=False)
                self._basket_updates[name] = WatchResponse(baskets=[estimate]).SerializeToString()
                self._basket_views[name] = view
                self.subscriber.wakeup.set()

    async def follow_basket(self, name: str) -> None:
        """Until cancelled."""
        while True:
            await self.look_at_basket(name)
            await asyncio.sleep(max(BASKET_SECONDS, self.request.min_interval_seconds))

    async def follow_peers(self) -> None:
        """Until cancelled. A partition's new owner announces all its assets, so a move loses nothing."""
        followed: dict[Peer, asyncio.Task[None]] = {}
        try:
            async with asyncio.TaskGroup() as tasks:
                while True:
                    peers = set(self._context.router.peers().values())
                    for peer in [peer for peer, task in followed.items() if task.done() or peer not in peers]:
                        followed.pop(peer).cancel()
                        self._heard.pop(peer, None)
                    for peer in peers - followed.keys():
                        followed[peer] = tasks.create_task(self._follow(peer))
                    if self.has_other_gaps:
                        self.subscriber.wakeup.set()
                    await asyncio.sleep(_PEER_SECONDS)
        except* Failure as refusals:  # the subscriber must hear of it
            self.subscriber.wakeup.set()
            raise refusals.exceptions[0] from None

    def _note_remote(self, name: str, update: WatchResponse) -> None:
        self._remote[name] = update.SerializeToString(), bool(self._context.partitions.copies(name))

    async def _follow(self, peer: Peer) -> None:
        interval = self.request.min_interval_seconds
        request = WatchRequest(assets=self.request.assets, min_interval_seconds=interval)
        async for reply in peer.watch(request, silence=3 * HEARTBEAT_SECONDS + interval):
            self._heard[peer] = set(reply.unavailable_partitions)
            for estimate in reply.estimates:
                self._note_remote(estimate.asset, WatchResponse(estimates=[estimate]))
            for name in reply.deleted_assets:
                self._note_remote(name, WatchResponse(deleted_assets=[name]))
            self.subscriber.wakeup.set()


class WatchQueries:
    """Opens subscriptions, and drives them on the event loop."""

    def __init__(self, context: Context, baskets: BasketQueries) -> None:
        self._context, self._baskets = context, baskets
        self.open: set[Subscription] = set()
        self._forwarded: set[Subscription] = set()
        self._closing = False

    def close(self) -> None:
        """End every stream, so that none uses up the server's grace period."""
        self._closing = True
        for subscription in self.open:
            subscription.subscriber.wakeup.set()

    def _check(self, request: WatchRequest, is_forwarded: bool) -> None:
        limits.check_count(len(request.assets), limits.NAMES_PER_REQUEST, "assets")
        limits.check_count(len(request.baskets), limits.BASKETS, "baskets")
        if not 0 <= request.min_interval_seconds <= _LONGEST_INTERVAL:
            raise ValueError(f"min_interval_seconds must lie between 0 and {_LONGEST_INTERVAL}")
        for name in request.assets:
            limits.check_name(name)
        for name in request.baskets:
            self._baskets.updater(name)
        most = self._context.settings.max_subscribers
        if is_forwarded and len(self._forwarded) >= limits.FORWARDED_WATCHES:
            raise Exhausted(f"other instances have {limits.FORWARDED_WATCHES} streams open here already")
        if not is_forwarded and len(self.open) - len(self._forwarded) >= most:
            raise Exhausted(f"there are max_subscribers = {most} streams already")

    @contextlib.contextmanager
    def subscribe(
        self, request: WatchRequest, is_forwarded: bool = False, *, with_own_assets: bool = True
    ) -> Iterator[Subscription]:
        """A subscription in which the current state is pending.

        Without `with_own_assets`, it leaves out those of this instance, which the gateway has in its mirror.
        """
        self._check(request, is_forwarded)
        names = request.assets if request.assets or request.baskets else None
        with self._context.changes.subscribe(names if with_own_assets else ()) as subscriber:
            subscription = Subscription(self._context, self._baskets, request, subscriber)
            self.open.add(subscription)
            if is_forwarded:
                self._forwarded.add(subscription)
            try:
                yield subscription
            finally:
                self.open.discard(subscription)
                self._forwarded.discard(subscription)

    async def Watch(
        self, request: WatchRequest, local_only: bool = False, *, with_own_assets: bool = True
    ) -> AsyncGenerator[bytes]:
        """Encoded WatchResponses: the current state, then changes, and a heartbeat while there are none."""
        with self.subscribe(request, local_only, with_own_assets=with_own_assets) as subscription:
            helpers = [asyncio.create_task(subscription.follow_basket(name)) for name in set(request.baskets)]
            if self._context.settings.kafka and subscription.follows_assets and not local_only:
                helpers.append(asyncio.create_task(subscription.follow_peers()))
            try:
                async for reply in self._rounds(subscription, helpers):
                    yield reply
            finally:
                for helper in helpers:
                    helper.cancel()

    async def _rounds(
        self, subscription: Subscription, helpers: list[asyncio.Task[None]]
    ) -> AsyncIterator[bytes]:
        heartbeat_at = round_at = 0.0
        while not self._closing:
            for helper in filter(asyncio.Task.done, helpers):
                helper.result()
            now = time.monotonic()
            if now >= round_at and (count := subscription.gather()):
                round_at = now + subscription.request.min_interval_seconds
                for _ in range(count):
                    started = time.perf_counter()
                    reply = subscription.message()
                    rest = READERS.rest_after(time.perf_counter() - started)
                    yield reply
                    if rest > 0:
                        await asyncio.sleep(rest)
                heartbeat_at = time.monotonic() + HEARTBEAT_SECONDS
            elif now >= heartbeat_at or (now >= round_at and subscription.has_other_gaps):
                yield subscription.heartbeat()
                heartbeat_at = time.monotonic() + HEARTBEAT_SECONDS
            elif now < round_at:
                await asyncio.sleep(min(round_at - now, _PEER_SECONDS))
            else:
                await subscription.subscriber.wait(heartbeat_at - now)
        raise Unavailable("the daemon is stopping; call again to resume")
