"""Ticks that a Python program hands over: messages, or mappings with the keys of a JSON tick."""

from collections.abc import Iterable, Mapping
from typing import Any

from msgspec import UNSET

from volstream.engine.inputs import Refusal, Tick
from volstream.feeds import fields, protobuf
from volstream.v1 import ticks_pb2

TickLike = ticks_pb2.Tick | Mapping[str, Any]


def _fields_of(given: Mapping[str, Any]) -> fields.Fields:
    """A mapping that is no tick at all is the program's mistake, and not the feed's: a ValueError."""
    try:
        found = fields.from_mapping(given)
        fields.nanoseconds(found.time)
    except Refusal as refusal:
        raise ValueError(f"{refusal.detail}: {given!r}") from None
    if found.asset is None or (found.log_return is UNSET and found.price is UNSET):
        raise ValueError(f'a tick needs "asset", and "return" or "price": {given!r}')
    return found


def to_message(given: TickLike) -> ticks_pb2.Tick:
    """What a client sends for a tick."""
    return given if isinstance(given, ticks_pb2.Tick) else protobuf.to_message(_fields_of(given))


def to_ticks(items: Iterable[TickLike], arrival: int) -> tuple[list[Tick], list[Refusal]]:
    """What a daemon would make of these, had a client sent them at the time `arrival`, in nanoseconds."""
    ticks, refusals = [], []
    for given in items:
        try:
            if isinstance(given, ticks_pb2.Tick):
                ticks.append(protobuf.to_tick(given, given.asset, arrival))
            else:
                found = _fields_of(given)
                ticks.append(fields.to_tick(found, found.asset or "", arrival))
        except Refusal as refusal:
            refusals.append(refusal)
    return ticks, refusals
