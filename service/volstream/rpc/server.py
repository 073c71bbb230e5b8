"""The gRPC server, with the standard health and reflection services."""

import asyncio

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from volstream import limits
from volstream.access import Access
from volstream.errors import CannotStart
from volstream.metrics.registry import Metrics
from volstream.queries.api import Queries
from volstream.readiness import Readiness
from volstream.rpc.calls import handlers
from volstream.settings import split_address
from volstream.v1 import peer_pb2, service_pb2

_SERVICE = service_pb2.DESCRIPTOR.services_by_name["VolatilityService"]
_GRACE_SECONDS = 2.0
_WITH_OWN_QUEUE = ("GetVolatility",)
"""gRPC accepts one call at a time from each queue, and only a registered method has one to itself."""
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


class Server:
    """Offers the queries to clients, and this instance's own partitions to its peers."""

    def __init__(self, queries: Queries, readiness: Readiness, metrics: Metrics, access: Access) -> None:
        self._queries, self._readiness, self._access = queries, readiness, access
        self._server, self._health = grpc.aio.server(options=_OPTIONS), health.aio.HealthServicer()
        for service in _SERVICE, peer_pb2.DESCRIPTOR.services_by_name["PeerService"]:
            methods = handlers(service, queries, metrics, access)
            own_queues = {name: methods.pop(name) for name in _WITH_OWN_QUEUE if name in methods}
            self._server.add_registered_method_handlers(service.full_name, own_queues)
            self._server.add_generic_rpc_handlers(
                [grpc.method_handlers_generic_handler(service.full_name, methods)]
            )
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        reflection.enable_server_reflection(
            [_SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME], self._server
        )

    def _bind(self, address: str) -> int:
        access = self._access
        if not access.certificate:
            return self._server.add_insecure_port(address)
        credentials = grpc.ssl_server_credentials(
            [(access.key, access.certificate)], access.client_roots or None, bool(access.client_roots)
        )
        return self._server.add_secure_port(address, credentials)

    async def start(self, address: str) -> str:
        """Gives the address, with the port that was bound."""
        try:
            port = self._bind(address)
        except RuntimeError:
            raise CannotStart(
                f"cannot listen for gRPC on {address}: is it in use? Choose another with --grpc"
            ) from None
        await self._report(serving=False)
        await self._server.start()
        return f"{split_address(address)[0]}:{port}"

    async def _report(self, *, serving: bool) -> None:
        states = health_pb2.HealthCheckResponse
        for service in ("", _SERVICE.full_name):
            await self._health.set(service, states.SERVING if serving else states.NOT_SERVING)

    async def report_health(self) -> None:
        """Keep the health service in step with the daemon's readiness, until cancelled."""
        while True:
            serving = not self._readiness.problems
            await self._report(serving=serving)
            while serving != bool(self._readiness.problems):
                await asyncio.sleep(0.1)

    async def stop(self) -> None:
        """End the streams, and give other calls a moment to finish."""
        await self._health.enter_graceful_shutdown()
        self._queries.watch.close()
        await self._server.stop(_GRACE_SECONDS)
