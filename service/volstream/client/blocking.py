"""The client for ordinary code. Its methods return the API's messages, and raise `grpc.RpcError`."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import grpc

from volstream.client import requests
from volstream.client.methods import Methods
from volstream.settings import DEFAULT_GRPC
from volstream.v1 import service_pb2 as pb
from volstream.v1.service_pb2_grpc import VolatilityServiceStub


class Client(Methods):
    """A blocking client of a running daemon, or of any instance of a group.

    Args:
        address: HOST:PORT of its gRPC server.
        timeout: Seconds that a unary call may take. None waits for ever.
        token: A bearer token.
        tls: Connect over TLS, and trust the public authorities.
        ca_file: A PEM file of certificates to trust instead. It implies `tls`.
        cert_file: A PEM file with the client's certificate and its key. It implies `tls`.
    """

    def __init__(
        self,
        address: str = DEFAULT_GRPC,
        *,
        timeout: float | None = 60.0,
        token: str | None = None,
        tls: bool = False,
        ca_file: str | None = None,
        cert_file: str | None = None,
    ) -> None:
        secure, options = requests.credentials(tls, ca_file, cert_file), requests.CHANNEL_OPTIONS
        self._channel = (
            grpc.secure_channel(address, secure, options)
            if secure
            else grpc.insecure_channel(address, options)
        )
        self._stub: Any = VolatilityServiceStub(self._channel)
        self._timeout, self._metadata = timeout, requests.metadata(token)

    def close(self) -> None:
        """Close the connection."""
        self._channel.close()

    def call(self, method: str, request: Any) -> Any:
        """Send a request message as it is, and give the reply.

        Args:
            method: The name of a unary call in the API, such as "GetVolatility".
            request: Its request, from `volstream.v1.service_pb2`.
        """
        return getattr(self._stub, method)(request, timeout=self._timeout, metadata=self._metadata)

    def watch(
        self,
        assets: str | Iterable[str] = (),
        baskets: str | Iterable[str] = (),
        *,
        min_interval_seconds: float = 0.0,
        resume: bool = False,
    ) -> Iterator[pb.WatchResponse]:
        """Follow assets and baskets: first their current state, then each change.

        Args:
            assets: Their names; they need not exist yet. With no assets and no baskets, every asset is
                watched.
            baskets: Their names.
            min_interval_seconds: The least time between rounds of changes. A slow reader gets the latest
                values.
            resume: Whether to retry a lost connection for ever. The current state then comes again.

        Yields:
            Messages with `estimates`, `baskets` and `deleted_assets`. While nothing changes, an empty one
            comes every few seconds. `unavailable_partitions` and `unavailable_baskets` say what the stream
            lacks at the moment.
        """
        request = requests.watch(assets, baskets, min_interval_seconds)
        while True:
            stream = self._stub.Watch(request, metadata=self._metadata)
            try:
                yield from stream
            except grpc.RpcError as error:
                if not resume or error.code() != grpc.StatusCode.UNAVAILABLE:
                    raise
            finally:
                stream.cancel()
            time.sleep(requests.RESUME_SECONDS)
