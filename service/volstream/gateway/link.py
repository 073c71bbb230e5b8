"""What the daemon and its gateway tell each other, in order, over a pair of sockets."""

import asyncio
import struct
from collections.abc import Callable
from typing import cast

import msgspec
from msgspec import Struct

from volstream.v1.service_pb2 import WatchRequest

PULSE_SECONDS = 0.1
_LENGTH = struct.Struct("<I")


def is_mirrored(request: WatchRequest) -> bool:
    """Whether the mirror gives a stream this instance's assets, and the daemon only the rest."""
    return bool(request.assets) and not request.min_interval_seconds


class _Frame(Struct, array_like=True, tag=True, gc=False):
    """Travels as MessagePack, after its length."""


class Listen(_Frame):
    """To the gateway, first of all. Without a certificate the port has no TLS."""

    address: str
    certificate: bytes
    key: bytes
    client_roots: bytes


class Listening(_Frame):
    """To the daemon, in answer. The port is 0 if it could not be bound."""

    port: int


class Call(_Frame):
    """To the daemon: a gRPC call, as it came. Later frames refer to it by its number."""

    number: int
    method: str
    request: bytes
    peer: str
    """The far end, such as ipv6:%5B::1%5D:40000."""
    authorization: str
    local_only: bool


class Reply(_Frame):
    """To the gateway: a call's encoded reply, or a stream's next."""

    number: int
    content: bytes


class Refusal(_Frame):
    """To the gateway: a call has ended with the status of this name."""

    number: int
    code: str
    details: str


class More(_Frame):
    """To the daemon: a stream's last message has been written, so the next may come."""

    number: int


class Cancel(_Frame):
    """To the daemon: the caller has gone."""

    number: int


class Follow(_Frame):
    """To the daemon: send these assets' estimates, now and whenever they change."""

    names: list[str]


class Unfollow(_Frame):
    """To the daemon: nobody reads these assets any more."""

    names: list[str]


class Estimates(_Frame):
    """To the gateway: what the daemon's own partitions now hold of some followed assets."""

    by_name: dict[str, bytes | None]
    """An encoded Estimate; empty if the asset is not there, or None if it has just been deleted."""
    unsettled: list[str]
    """Those of them for which a query must first consult other instances or other assets."""
    answers_follow: bool


class Pulse(_Frame):
    """To the gateway: the daemon is running."""

    is_ready: bool
    sent_at: float
    """By `time.monotonic`, which the two processes share."""


class Answered(_Frame):
    """To the daemon, for each pulse: how long each query took that the mirror has answered since the last."""

    seconds: list[float]


class Stop(_Frame):
    """To the gateway: give calls a moment to finish, and exit."""


Frame = (
    Listen
    | Listening
    | Call
    | Reply
    | Refusal
    | More
    | Cancel
    | Follow
    | Unfollow
    | Estimates
    | Pulse
    | Answered
    | Stop
)
_encode, _decode = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(Frame).decode


class Link(asyncio.Protocol):
    """One end. `receive` is given each frame as it comes, and `closed` is done when the link has ended."""

    def __init__(self, receive: Callable[[Frame], None]) -> None:
        self._receive, self._unread = receive, bytearray()
        self.closed: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self.closed.set_result(None)

    def data_received(self, data: bytes) -> None:
        unread = self._unread
        unread += data
        while len(unread) >= _LENGTH.size:
            if (end := _LENGTH.size + _LENGTH.unpack_from(unread)[0]) > len(unread):
                return
            frame = _decode(unread[_LENGTH.size : end])
            del unread[:end]
            self._receive(frame)

    def send(self, frame: Frame) -> None:
        """It leaves at once, unless the other end is behind with its reading."""
        if not self._transport.is_closing():
            encoded = _encode(frame)
            self._transport.write(_LENGTH.pack(len(encoded)) + encoded)

    @property
    def is_within_a_frame(self) -> bool:
        """Whether a frame has come only in part."""
        return bool(self._unread)

    @property
    def unsent_bytes(self) -> int:
        """Those for which the other end has had no room."""
        return self._transport.get_write_buffer_size()

    def close(self) -> None:
        """Drop what is unsent."""
        self._transport.abort()
