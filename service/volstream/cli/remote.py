"""A connection to the daemon for one command, with its failures put in words."""

import contextlib
import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import grpc

from volstream.client.blocking import Client
from volstream.settings import DEFAULT_GRPC, split_address


@contextlib.contextmanager
def connect(options: Namespace) -> Iterator[Client]:
    """A client for the daemon that the flags or the environment name. A failed call becomes a ValueError."""
    address = options.server or os.environ.get("VOLSTREAM_SERVER") or DEFAULT_GRPC
    split_address(address, "--server")
    token = (
        Path(options.token_file).read_text().strip()
        if options.token_file
        else os.environ.get("VOLSTREAM_TOKEN")
    )
    security = {"tls": options.tls, "ca_file": options.ca_file, "cert_file": options.cert_file}
    try:
        with Client(address, token=token, timeout=120, **security) as client:
            yield client
    except grpc.RpcError as error:
        details = error.details() or ""
        if "failed to connect" in details or "resolving" in details:
            cause = details.rpartition("last error: ")[2]
            details = f"cannot reach a daemon at {address}. Is `volstream serve` running? ({cause})"
            if "refused" not in cause and "failed to connect" in (error.details() or ""):
                details += " If it uses TLS, check --tls, --ca-file and --cert-file."
        elif error.code() == grpc.StatusCode.UNAUTHENTICATED and not token:
            details += ": set VOLSTREAM_TOKEN, or give --token-file"
        elif error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
            details = f"the daemon at {address} did not answer in time"
        raise ValueError(details or error.code().name) from None
