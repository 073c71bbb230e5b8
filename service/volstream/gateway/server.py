"""The gRPC server, with the standard health and reflection services."""

import functools
from typing import Any

import grpc
from google.protobuf.descriptor import ServiceDescriptor
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from volstream import limits
from volstream.gateway.calls import Calls
from volstream.gateway.link import Listen
from volstream.v1 import peer_pb2, service_pb2

_SERVICE = service_pb2.DESCRIPTOR.services_by_name["VolatilityService"]
_PEER_SERVICE = peer_pb2.DESCRIPTOR.services_by_name["PeerService"]
_GRACE_SECONDS = 2.0
_OPTIONS = [
    ("grpc.so_reuseport", 0),  # or a second daemon would share the port in silence
    ("grpc.max_receive_message_length", limits.MESSAGE_BYTES),
    ("grpc.server_handshake_timeout_ms", limits.GRPC_HANDSHAKE_SECONDS * 1000),
    # Clients may ping a quiet stream, and the server pings to find subscribers that have vanished.
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.keepalive_time_ms", 60_000),
]


def _handlers(service: ServiceDescriptor, calls: Calls) -> grpc.GenericRpcHandler:
    methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
        method.name: grpc.unary_unary_rpc_method_handler(functools.partial(calls.relayed, method.name))
        for method in service.methods
    }
    if service is _SERVICE:
        methods["Watch"] = grpc.unary_stream_rpc_method_handler(calls.watch)
    return grpc.method_handlers_generic_handler(service.full_name, methods)


class Server:
    """Offers the public service to clients, and the peers' service to other instances."""

    def __init__(self, calls: Calls) -> None:
        self._server, self._health = grpc.aio.server(options=_OPTIONS), health.aio.HealthServicer()
        self._server.add_generic_rpc_handlers([_handlers(one, calls) for one in (_SERVICE, _PEER_SERVICE)])
        # gRPC accepts one call at a time from each queue, and a registered method has a queue to itself.
        self._server.add_registered_method_handlers(
            _SERVICE.full_name, {"GetVolatility": grpc.unary_unary_rpc_method_handler(calls.get_volatility)}
        )
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        reflection.enable_server_reflection(
            [_SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME], self._server
        )

    def _bind(self, how: Listen) -> int:
        if not how.certificate:
            return self._server.add_insecure_port(how.address)
        credentials = grpc.ssl_server_credentials(
            [(how.key, how.certificate)], how.client_roots or None, bool(how.client_roots)
        )
        return self._server.add_secure_port(how.address, credentials)

    async def start(self, how: Listen) -> int:
        """Gives the port, or 0 if it cannot be bound."""
        try:
            port = self._bind(how)
        except RuntimeError:
            return 0
        await self.report(serving=False)
        await self._server.start()
        return port

    async def report(self, *, serving: bool) -> None:
        """Tell the health service."""
        states = health_pb2.HealthCheckResponse
        for service in ("", _SERVICE.full_name):
            await self._health.set(service, states.SERVING if serving else states.NOT_SERVING)

    async def stop(self) -> None:
        """Refuse new calls, and give the others a moment to finish."""
        await self._health.enter_graceful_shutdown()
        await self._server.stop(_GRACE_SECONDS)
