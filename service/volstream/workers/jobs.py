"""What the daemon and a worker say to each other: MessagePack, each message after its length."""

import struct

from msgspec import Struct

from volstream.baskets.estimation import BasketJob
from volstream.engine.refits import RefitJob, SmoothingJob

LENGTH = struct.Struct("<Q")
Job = RefitJob | SmoothingJob | BasketJob


class Reply(Struct, frozen=True):
    result: bytes = b""
    """Encoded."""
    declined: str = ""
    """Why the data gave no result."""
    failed: str = ""
    """What went wrong otherwise."""
