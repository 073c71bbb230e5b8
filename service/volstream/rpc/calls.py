"""What every gRPC call goes through: the check of its token, status codes for errors, and metrics."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Any, NoReturn

import grpc
from google.protobuf import message_factory
from google.protobuf.descriptor import ServiceDescriptor
from google.protobuf.message import DecodeError, Message
from grpc import StatusCode

from volstream.access import Access, Denied, Right, Unauthenticated, bearer
from volstream.errors import Exhausted, NotFound, Unavailable, WrongState
from volstream.metrics.registry import Metrics
from volstream.store.records import NotCommitted, StoreLost
from volstream.turns import note_call

Context = Any
LOCAL_ONLY = ("volstream-local", "1")
"""Metadata on a call from a peer: answer from your own partitions, and forward nothing."""
_READS = (
    *("GetVolatility", "ListAssets", "GetForecast", "GetHistory", "GetModel", "Watch"),
    *("GetBasket", "ListBaskets", "Find", "Page", "Returns"),
)
_RIGHTS = dict.fromkeys(_READS, Right.READ) | {"Publish": Right.PUBLISH}
_CODES = {
    Unauthenticated: StatusCode.UNAUTHENTICATED,
    Denied: StatusCode.PERMISSION_DENIED,
    NotFound: StatusCode.NOT_FOUND,
    Unavailable: StatusCode.UNAVAILABLE,
    StoreLost: StatusCode.UNAVAILABLE,
    Exhausted: StatusCode.RESOURCE_EXHAUSTED,
    NotCommitted: StatusCode.RESOURCE_EXHAUSTED,
    WrongState: StatusCode.FAILED_PRECONDITION,
    ValueError: StatusCode.INVALID_ARGUMENT,
    DecodeError: StatusCode.INVALID_ARGUMENT,
}


def right_for(method: str) -> Right:
    """A method that is not listed needs the admin right, so a new one is never open by mistake."""
    return _RIGHTS.get(method, Right.ADMIN)


def is_local_only(context: Context) -> bool:
    """The live page calls with no context."""
    return context is not None and any(key == LOCAL_ONLY[0] for key, _ in context.invocation_metadata())


def check_count(count: int, most: int, what: str) -> None:
    if count > most:
        raise ValueError(f"one call may hold at most {most} {what}, not {count}")


def status_of(method: str, error: Exception) -> tuple[StatusCode, str]:
    if isinstance(error, grpc.aio.AioRpcError):  # from a peer
        if error.code() in (StatusCode.UNAUTHENTICATED, StatusCode.PERMISSION_DENIED):
            return (
                StatusCode.UNAVAILABLE,
                "another instance refused this one's token: give all the same tokens",
            )
        late = error.code() in (StatusCode.DEADLINE_EXCEEDED, StatusCode.CANCELLED)
        return StatusCode.UNAVAILABLE if late else error.code(), error.details() or ""
    for kind, code in _CODES.items():
        if isinstance(error, kind):
            return code, str(error)[:1000]
    logging.getLogger("volstream").error(
        "a call failed", exc_info=error, extra={"fields": {"method": method}}
    )
    return StatusCode.INTERNAL, "internal error; the daemon's log has the details"


class _Method:
    def __init__(
        self, name: str, request_type: type[Message], handler: Any, metrics: Metrics, access: Access
    ) -> None:
        self._name, self._parse, self._metrics = name, request_type.FromString, metrics
        self._access, self._right = access, right_for(name)
        self._handler: Callable[[Message, Context], Any] = handler
        self._succeeded = metrics.calls.labels(name, "OK")

    def _admit(self, request: bytes, context: Context) -> Message:
        """A stranger's request is not even parsed."""
        if self._access.needs_token:
            given = (value for key, value in context.invocation_metadata() if key == "authorization")
            self._access.check(bearer(next(given, "")), self._right)
        return self._parse(request)

    async def _fail(self, error: Exception, context: Context) -> NoReturn:
        code, details = status_of(self._name, error)
        self._metrics.calls.labels(self._name, code.name).inc()
        await context.abort(code, details)
        raise AssertionError("abort raises")

    def unary(self) -> Callable[[bytes, Context], Awaitable[bytes]]:
        seconds = self._metrics.call_seconds.labels(self._name)

        async def call(request: bytes, context: Context) -> bytes:
            started = time.perf_counter()
            note_call()
            try:
                reply: Message = await self._handler(self._admit(request, context), context)
            except Exception as error:
                await self._fail(error, context)
            seconds.observe(time.perf_counter() - started)
            self._succeeded.inc()
            return reply.SerializeToString()

        return call

    async def stream(self, request: bytes, context: Context) -> None:
        try:
            replies: AsyncGenerator[Message] = self._handler(self._admit(request, context), context)
            async with contextlib.aclosing(replies):
                async for reply in replies:
                    try:
                        await context.write(reply.SerializeToString())
                    except (grpc.aio.BaseError, asyncio.InvalidStateError):
                        return  # the reader has gone
        except Exception as error:
            await self._fail(error, context)


def handlers(
    service: ServiceDescriptor, servicers: list[object], metrics: Metrics, access: Access
) -> grpc.GenericRpcHandler:
    """Each of the service's methods goes to the one servicer that has it."""
    methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {}
    for described in service.methods:
        (handler,) = [getattr(s, described.name) for s in servicers if hasattr(s, described.name)]
        method = _Method(
            described.name, message_factory.GetMessageClass(described.input_type), handler, metrics, access
        )
        if described.server_streaming:
            methods[described.name] = grpc.unary_stream_rpc_method_handler(method.stream)
        else:
            methods[described.name] = grpc.unary_unary_rpc_method_handler(method.unary())
    return grpc.method_handlers_generic_handler(service.full_name, methods)
