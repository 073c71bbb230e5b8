"""What every gRPC call goes through: the check of its token, status codes for errors, and metrics."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Any, NoReturn

import grpc
from google.protobuf import message_factory
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message import DecodeError, Message

from volstream.access import Access, bearer, right_for
from volstream.cluster.peers import LOCAL_ONLY
from volstream.metrics.registry import Metrics
from volstream.queries.api import Queries
from volstream.statuses import status_of
from volstream.throttle import Caller
from volstream.timeslices import note_call

CallContext = Any


class _Method:
    """One call of a service, between its bytes and the query that answers it."""

    def __init__(
        self, described: MethodDescriptor, queries: Queries, metrics: Metrics, access: Access
    ) -> None:
        self._name, self._query = described.name, queries.method(described.name)
        self._parse = message_factory.GetMessageClass(described.input_type).FromString
        self._metrics, self._access, self._right = metrics, access, right_for(self._name)
        self._succeeded = metrics.calls.labels(self._name, "OK")

    async def _start(self, encoded: bytes, context: CallContext) -> Any:
        """A stranger's request is not even parsed."""
        metadata = dict(reversed(context.invocation_metadata()))
        address, _, port = context.peer().rpartition(":")  # such as ipv6:%5B::1%5D:40000
        caller = Caller(address.partition(":")[2].removeprefix("%5B").removesuffix("%5D"), port)
        await self._access.admit(caller, bearer(metadata.get("authorization", "")), self._right)
        try:
            request = self._parse(encoded)
        except DecodeError as error:
            raise ValueError(str(error)) from None
        return self._query(request, LOCAL_ONLY[0] in metadata)

    async def _fail(self, error: Exception, context: CallContext) -> NoReturn:
        code, details = status_of(self._name, error)
        self._metrics.calls.labels(self._name, code).inc()
        await context.abort(grpc.StatusCode[code], details)
        raise AssertionError("abort raises")

    def unary(self) -> Callable[[bytes, CallContext], Awaitable[bytes]]:
        seconds = self._metrics.call_seconds.labels(self._name)

        async def call(request: bytes, context: CallContext) -> bytes:
            started = time.perf_counter()
            note_call()
            try:
                reply: Message = await (await self._start(request, context))
            except Exception as error:
                await self._fail(error, context)
            seconds.observe(time.perf_counter() - started)
            self._succeeded.inc()
            return reply.SerializeToString()

        return call

    async def stream(self, request: bytes, context: CallContext) -> None:
        try:
            replies: AsyncGenerator[bytes] = await self._start(request, context)
            async with contextlib.aclosing(replies):
                async for reply in replies:
                    try:
                        await context.write(reply)
                    except (grpc.aio.BaseError, asyncio.InvalidStateError):
                        return  # the reader has gone
        except Exception as error:
            await self._fail(error, context)


def handlers(
    service: ServiceDescriptor, queries: Queries, metrics: Metrics, access: Access
) -> "dict[str, grpc.RpcMethodHandler[Any, Any]]":
    """By name. Each of the service's methods goes to the query of its name."""
    methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {}
    for described in service.methods:
        method = _Method(described, queries, metrics, access)
        if described.server_streaming:
            methods[described.name] = grpc.unary_stream_rpc_method_handler(method.stream)
        else:
            methods[described.name] = grpc.unary_unary_rpc_method_handler(method.unary())
    return methods
