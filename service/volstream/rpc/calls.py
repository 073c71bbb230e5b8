"""What every relayed call goes through: the check of its token, status codes for errors, and metrics."""

import asyncio
import contextlib
import time
from typing import Any

from google.protobuf import message_factory
from google.protobuf.message import DecodeError

from volstream.access import Access, bearer, right_for
from volstream.gateway.link import Call, Link, Refusal, Reply, is_mirrored
from volstream.metrics.registry import Metrics
from volstream.queries.api import Queries
from volstream.statuses import status_of
from volstream.throttle import Caller
from volstream.timeslices import note_call
from volstream.v1 import peer_pb2, service_pb2

_METHODS = (
    *service_pb2.DESCRIPTOR.services_by_name["VolatilityService"].methods,
    *peer_pb2.DESCRIPTOR.services_by_name["PeerService"].methods,
)
_REQUESTS = {method.name: message_factory.GetMessageClass(method.input_type) for method in _METHODS}


class CallCounts:
    """The metrics of calls. Each method's series exist from the start."""

    def __init__(self, metrics: Metrics) -> None:
        self._calls = metrics.calls
        self._succeeded = {name: metrics.calls.labels(name, "OK") for name in _REQUESTS}
        self._seconds = {name: metrics.call_seconds.labels(name) for name in _REQUESTS if name != "Watch"}

    def success(self, method: str, seconds: float) -> None:
        """Count a call that has been answered."""
        self._seconds[method].observe(seconds)
        self._succeeded[method].inc()

    def failure(self, method: str, code: str) -> None:
        """Count one that has ended with the status of this name."""
        self._calls.labels(method, code).inc()


class Calls:
    """Answers one gateway's calls, each in a task of its own, with the query of its name."""

    def __init__(self, link: Link, queries: Queries, counts: CallCounts, access: Access) -> None:
        self._link, self._watch, self._counts, self._access = link, queries.watch, counts, access
        self._queries = {name: queries.method(name) for name in _REQUESTS}
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._wants_more: dict[int, asyncio.Event] = {}

    def begin(self, call: Call) -> None:
        """Start on a call."""
        note_call()
        self._tasks[call.number] = task = asyncio.create_task(self._answer(call))
        task.add_done_callback(lambda _: self._tasks.pop(call.number))

    def send_more(self, number: int) -> None:
        """Let a stream make its next message."""
        if wanted := self._wants_more.get(number):
            wanted.set()

    def cancel(self, number: int) -> None:
        """End a call, if it has not ended."""
        if task := self._tasks.get(number):
            task.cancel()

    def cancel_all(self) -> None:
        """The gateway has gone, and the callers with it."""
        for task in self._tasks.values():
            task.cancel()

    async def _admitted_request(self, call: Call) -> Any:
        """A stranger's request is not even parsed."""
        address, _, port = call.peer.rpartition(":")
        caller = Caller(address.partition(":")[2].removeprefix("%5B").removesuffix("%5D"), port)
        await self._access.admit(caller, bearer(call.authorization), right_for(call.method))
        try:
            return _REQUESTS[call.method].FromString(call.request)
        except DecodeError as error:
            raise ValueError(str(error)) from None

    async def _answer(self, call: Call) -> None:
        started = time.perf_counter()
        try:
            request = await self._admitted_request(call)
            if call.method == "Watch":
                await self._stream(call, request)
            else:
                reply = await self._queries[call.method](request, call.local_only)
                self._link.send(Reply(call.number, reply.SerializeToString()))
                self._counts.success(call.method, time.perf_counter() - started)
        except Exception as error:
            code, details = status_of(call.method, error)
            self._counts.failure(call.method, code)
            self._link.send(Refusal(call.number, code, details.encode(errors="backslashreplace").decode()))

    async def _stream(self, call: Call, request: service_pb2.WatchRequest) -> None:
        replies = self._watch.Watch(request, call.local_only, with_own_assets=not is_mirrored(request))
        self._wants_more[call.number] = wanted = asyncio.Event()
        try:
            async with contextlib.aclosing(replies):
                async for reply in replies:
                    wanted.clear()
                    self._link.send(Reply(call.number, reply))
                    await wanted.wait()
        finally:
            del self._wants_more[call.number]
