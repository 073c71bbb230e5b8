"""Consecutive points of a history, compressed without loss to about half their size.

Times become differences. The bytes are then regrouped, all the points' first bytes and then all their
second, so that LZ4 finds the runs: the high bytes of each field, and fields that equal another.
"""

from typing import Any

import cramjam
import numpy as np

from volkernels.arrays import Records

CHUNK_TICKS = 250


def pack(points: Records) -> bytes:
    """One LZ4 block, after its length when unpacked. The time is a point's first field."""
    raw = np.frombuffer(bytearray(points.tobytes()), np.uint8).reshape(len(points), points.itemsize)
    times = raw[:, :8].view("<i8")
    times[1:] = times[1:] - times[:-1]
    return bytes(cramjam.lz4.compress_block(raw.T.tobytes(), store_size=True))


def unpack(packed: bytes, dtype: np.dtype[Any]) -> Records:
    """The inverse of `pack`."""
    planes = np.frombuffer(bytes(cramjam.lz4.decompress_block(packed)), np.uint8).reshape(dtype.itemsize, -1)
    raw = planes.T.copy()
    times = raw[:, :8].view("<i8")
    times[:] = times.cumsum(axis=0)
    return np.frombuffer(raw, dtype)
