"""Pieces of what gRPC carries.

A protobuf message is the concatenation of its fields, in any order. So fields that were encoded once can
be joined into many messages.
"""

import functools

LOCAL_ONLY = ("volstream-local", "1")
"""Metadata on a call from a peer: answer from your own partitions, and forward nothing."""
VARINT, DOUBLE, SIZED = 0, 1, 2  # protobuf's wire types


@functools.lru_cache(maxsize=1024)
def sized(number: int, size: int) -> bytes:
    """What comes before a field of `size` bytes, which are under 2^14. Its number is under 16."""
    return bytes([number << 3 | SIZED, *([size] if size < 128 else [size & 127 | 128, size >> 7])])
