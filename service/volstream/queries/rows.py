"""Fills a repeated message from arrays, several times faster than adding its rows one by one.

A message is the concatenation of its fields, and a double is a tag and eight bytes. So NumPy can lay out all
the numbers at once, and only the names differ in length.
"""

import functools
from collections.abc import Mapping

import numpy as np
from google.protobuf.message import Message

from volkernels.arrays import Floats
from volstream.wire import DOUBLE, sized

_FIELD = np.dtype([("tag", "u1"), ("value", "<f8")])


@functools.lru_cache(maxsize=8)
def _starts(number: int, names: tuple[str, ...], rest: int) -> list[bytes]:
    named = [sized(1, len(encoded)) + encoded for encoded in map(str.encode, names)]
    return [sized(number, len(name) + rest) + name for name in named]


def add_rows(message: Message, field: str, names: tuple[str, ...], columns: Mapping[str, Floats]) -> None:
    """Add a row for each name, which goes in the row's first field. `columns` holds doubles, by field."""
    described = message.DESCRIPTOR.fields_by_name[field]
    assert described.message_type is not None
    numbers = np.empty((len(names), len(columns)), _FIELD)
    for k, (name, values) in enumerate(columns.items()):
        numbers["tag"][:, k] = described.message_type.fields_by_name[name].number << 3 | DOUBLE
        numbers["value"][:, k] = values + 0.0  # which turns -0.0 into 0.0
    size, parts = len(columns) * _FIELD.itemsize, [b""] * (2 * len(names))
    parts[::2], parts[1::2] = (
        _starts(described.number, names, size),
        numbers.ravel().view(f"V{size}").tolist(),
    )
    message.MergeFromString(b"".join(parts))
