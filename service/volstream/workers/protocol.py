"""What the daemon and a worker say to each other: MessagePack, each message after its length."""

import struct

from msgspec import Struct

LENGTH = struct.Struct("<Q")


class Reply(Struct, frozen=True):
    """A worker's answer to one job. One of its fields is set."""

    result: bytes = b""
    """Encoded."""
    declined: str = ""
    """Why the data gave no result."""
    failed: str = ""
    """What went wrong otherwise."""
