"""Calls to the other instances of the group, over gRPC."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Mapping
from typing import Any

import grpc
from google.protobuf.message import Message

from volstream.access import Access, Right, right_for
from volstream.cluster.partitions import Partitions
from volstream.errors import Failure
from volstream.metrics.logs import event
from volstream.v1.peer_pb2_grpc import PeerServiceStub
from volstream.v1.service_pb2 import WatchRequest, WatchResponse
from volstream.v1.service_pb2_grpc import VolatilityServiceStub
from volstream.wire import LOCAL_ONLY

_PEER_SECONDS, _FORWARD_SECONDS = 2.0, 40.0
_REFUSALS = ("RESOURCE_EXHAUSTED", "UNAUTHENTICATED", "PERMISSION_DENIED", "INVALID_ARGUMENT")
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


def _as_failure(error: grpc.aio.AioRpcError) -> Failure:
    """What this instance's own caller is told of a peer's refusal."""
    code, details = error.code().name, error.details() or ""
    if code in ("UNAUTHENTICATED", "PERMISSION_DENIED"):
        code, details = "UNAVAILABLE", "another instance refused this one's token: give all the same tokens"
    failure = Failure(details)
    failure.code = "UNAVAILABLE" if code in ("DEADLINE_EXCEEDED", "CANCELLED") else code
    return failure


class GrpcPeer:
    """One other instance. `certified_name` is the name in its certificate, if that is not its host's."""

    def __init__(self, address: str, access: Access, certified_name: str) -> None:
        self.address, self._access = address, access
        self.channel = _channel(address, access, certified_name)
        self._own: Any = PeerServiceStub(self.channel)
        self._service: Any = VolatilityServiceStub(self.channel)

    def _metadata(self, right: Right) -> tuple[tuple[str, str], ...]:
        token = self._access.own_token(right)
        return (LOCAL_ONLY, ("authorization", f"Bearer {token}")) if token else (LOCAL_ONLY,)

    async def ask(self, method: str, request: Message) -> Any | None:
        """A call of the PeerService. Gives None, and logs why, if it fails."""
        call = getattr(self._own, method)
        try:
            return await call(request, timeout=_PEER_SECONDS, metadata=self._metadata(Right.READ))
        except grpc.aio.AioRpcError as error:
            failure = {"code": error.code().name, "error": error.details()}
            event(logging.WARNING, "a call to another instance failed", peer=self.address, **failure)
        except grpc.aio.UsageError:  # the channel has just been closed
            pass
        return None

    async def forward(self, method: str, request: Message) -> Any:
        """A call of the public service. The caller's own right has been checked here already."""
        call = getattr(self._service, method)
        try:
            return await call(request, timeout=_FORWARD_SECONDS, metadata=self._metadata(right_for(method)))
        except grpc.aio.AioRpcError as error:
            raise _as_failure(error) from None

    async def watch(self, request: WatchRequest, silence: float) -> AsyncIterator[WatchResponse]:
        """Its own assets' changes, until it fails or says nothing for `silence` seconds.

        Raises a Failure if it refuses, which trying again would not mend.
        """
        with contextlib.suppress(grpc.aio.UsageError, TimeoutError):
            call = self._service.Watch(request, metadata=self._metadata(Right.READ))
            try:
                while (reply := await asyncio.wait_for(call.read(), silence)) is not grpc.aio.EOF:
                    yield reply
            except grpc.aio.AioRpcError as error:
                if error.code().name in _REFUSALS:
                    raise _as_failure(error) from None
            finally:
                call.cancel()


class GrpcPeers:
    """Keeps a channel open to each instance that owns a partition which is not served here."""

    def __init__(self, partitions: Partitions, access: Access, certified_name: str) -> None:
        self._partitions, self._access, self._certified_name = partitions, access, certified_name
        self._peers: dict[str, GrpcPeer] = {}
        self._closing: set[asyncio.Task[None]] = set()

    def current(self) -> Mapping[str, GrpcPeer]:
        """By address."""
        owners, served = self._partitions.owners, self._partitions.served
        wanted = {address for partition, address in owners.items() if partition not in served}
        for address in self._peers.keys() - wanted:
            closing = asyncio.create_task(self._peers.pop(address).channel.close(_PEER_SECONDS))
            self._closing.add(closing)
            closing.add_done_callback(self._closing.discard)
        for address in wanted - self._peers.keys():
            self._peers[address] = GrpcPeer(address, self._access, self._certified_name)
        return self._peers

    async def close(self) -> None:
        """Close every channel."""
        await asyncio.gather(*(peer.channel.close(None) for peer in self._peers.values()))
