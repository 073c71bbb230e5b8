"""Decodes a run of the plainest JSON ticks into columns, at under half the cost of `decode`.

It takes only records to which none of the rules in `fields` applies, so it gives the same ticks.
"""

from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from volstream import limits
from volstream.engine.inputs import Refusal, Returns
from volstream.feeds import fields
from volstream.feeds.decode import Record, arrival_of
from volstream.feeds.feed import Feed


class _Plainest(Struct, forbid_unknown_fields=True, gc=False, rename={"value": "return"}):
    """An asset, a time and a return within its bounds, with no other key."""

    asset: Annotated[str, Meta(min_length=1)]
    time: int | float | str
    value: Annotated[float, Meta(ge=-limits.LARGEST_RETURN, le=limits.LARGEST_RETURN)]


_parse = msgspec.json.Decoder(_Plainest).decode


def as_returns(records: Sequence[Record], feed: Feed) -> Returns | None:
    """A tick for each record, or None if any of them needs `decode`."""
    if feed.layouts:
        return None
    values = [record.value or b"" for record in records]
    if max(map(len, values)) > limits.MESSAGE_BYTES:
        return None
    try:
        given = list(map(_parse, values))
        times: list[Any] = list(map(fields.nanoseconds, [one.time for one in given]))
    except (ValueError, msgspec.DecodeError, Refusal, RecursionError):
        return None
    return Returns(
        [one.asset for one in given],
        times,
        [one.value for one in given],
        lambda place: (arrival_of(records[place]), records[place]),
    )
