"""Answers each gRPC call from the mirror if it can, and else through the daemon."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import AsyncGenerator, Callable
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from volstream import limits
from volstream.errors import Failure
from volstream.gateway.link import is_mirrored
from volstream.gateway.mirror import Mirror
from volstream.gateway.relay import Origin, Relay, RelayedCall
from volstream.throttle import remember
from volstream.timeslices import READERS
from volstream.v1.service_pb2 import GetVolatilityRequest, GetVolatilityResponse, WatchRequest, WatchResponse
from volstream.wire import LOCAL_ONLY

CallContext = Any


def _origin(context: CallContext) -> Origin:
    metadata = dict(reversed(context.invocation_metadata()))
    return Origin(context.peer(), metadata.get("authorization", ""), LOCAL_ONLY[0] in metadata)


class Calls:
    """The gateway's handlers. Requests and replies stay encoded.

    Only the daemon checks tokens, limits and requests. So the mirror serves a caller only after the daemon
    has served it. `is_current` says whether the mirror has every change.
    """

    def __init__(self, relay: Relay, mirror: Mirror, is_current: Callable[[], bool]) -> None:
        self._relay, self._mirror, self._is_current = relay, mirror, is_current
        self._readers: dict[Origin, None] = {}
        """Those whose query the daemon has answered, oldest first."""
        self._answer_seconds: list[float] = []

    def take_answer_seconds(self) -> list[float]:
        """How long each query took that the mirror has answered since the last call."""
        seconds, self._answer_seconds = self._answer_seconds, []
        return seconds

    async def relayed(self, method: str, request: bytes, context: CallContext) -> bytes:
        """Any call that is no stream."""
        try:
            with self._relay.call(method, request, _origin(context)) as call:
                return await call.reply()
        except Failure as failure:
            await context.abort(grpc.StatusCode[failure.code], str(failure))
            raise

    def _from_mirror(self, request: bytes) -> bytes | None:
        try:
            names = GetVolatilityRequest.FromString(request).assets
        except DecodeError:
            return None
        return self._mirror.reply(names[:]) if len(names) <= limits.NAMES_PER_REQUEST else None

    async def get_volatility(self, request: bytes, context: CallContext) -> bytes:
        """The first query of a connection, and of an asset, goes to the daemon."""
        started, origin = time.perf_counter(), _origin(context)
        if origin in self._readers and self._is_current() and (reply := self._from_mirror(request)):
            self._answer_seconds.append(time.perf_counter() - started)
            return reply
        reply = await self.relayed("GetVolatility", request, context)
        self._mirror.note_query([one.asset for one in GetVolatilityResponse.FromString(reply).estimates])
        remember(self._readers, origin, None)
        return reply

    async def watch(self, request: bytes, context: CallContext) -> None:
        """Until the reader goes, or the daemon ends the stream."""
        try:
            with self._relay.call("Watch", request, _origin(context)) as call:
                await call.reply()  # if it does not raise, the caller and the request are good
                parsed = WatchRequest.FromString(request)
                messages = self._merged(call, parsed) if is_mirrored(parsed) else _unchanged(call)
                async with contextlib.aclosing(messages):
                    async for message in messages:
                        await context.write(message)
        except Failure as failure:
            await context.abort(grpc.StatusCode[failure.code], str(failure))
        except (grpc.aio.BaseError, asyncio.InvalidStateError):
            pass  # the reader has gone

    async def _merged(self, call: RelayedCall, request: WatchRequest) -> AsyncGenerator[bytes]:
        """The mirror's updates, with what only the daemon knows: baskets, other instances' assets, gaps."""
        names, sequence = list(dict.fromkeys(request.assets)), itertools.count(1)
        async with self._mirror.subscribe(names) as subscriber:
            pending, gaps = dict.fromkeys(names), b""
            while True:
                started, is_relayed = time.perf_counter(), call.answer.done()
                message, room = gaps, limits.ESTIMATES_PER_MESSAGE
                if is_relayed:
                    told = WatchResponse.FromString(message := await call.reply())
                    gaps, room = _gaps(told), room - len(told.estimates) - len(told.deleted_assets)
                pending.update(dict.fromkeys(subscriber.take()))
                for name in (sent := list(itertools.islice(pending, room))):
                    del pending[name]
                if (updates := self._mirror.updates(sent)) or is_relayed:
                    # Of two values for one field, the later counts.
                    message += updates + WatchResponse(sequence=next(sequence)).SerializeToString()
                    rest = READERS.rest_after(time.perf_counter() - started)
                    yield message
                    if rest > 0:
                        await asyncio.sleep(rest)
                if is_relayed:
                    call.ask_for_more()
                    call.answer.add_done_callback(lambda _: subscriber.wakeup.set())
                if not pending:
                    await subscriber.wait(None)


def _gaps(message: WatchResponse) -> bytes:
    """What it says is missing, which every message must repeat."""
    return WatchResponse(
        unavailable_partitions=message.unavailable_partitions, unavailable_baskets=message.unavailable_baskets
    ).SerializeToString()


async def _unchanged(call: RelayedCall) -> AsyncGenerator[bytes]:
    while True:
        yield await call.reply()
        call.ask_for_more()
