"""Ticks that a Python program hands over: messages, mappings, or records as they would be on Kafka."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

from volstream.engine.inputs import Refusal, Tick
from volstream.feeds import fields, protobuf
from volstream.v1 import ticks_pb2

TickLike = ticks_pb2.Tick | Mapping[str, Any] | bytes | str | list[Any]
Kind = Literal["message", "mapping", "record"]


def _kind(given: TickLike) -> Kind:
    if type(given) is dict:
        return "mapping"
    if isinstance(given, ticks_pb2.Tick):
        return "message"
    return "record" if isinstance(given, bytes | str | list) else "mapping"


def runs(items: Iterable[TickLike], most: int) -> Iterable[tuple[Kind, list[Any]]]:
    """The items in order, in lists of one kind and of at most this length."""
    if type(items) is list and len(items) == 1:  # as a trading system sends them
        return [(_kind(items[0]), items)]
    if isinstance(items, bytes | str | Mapping):
        raise ValueError("publish takes a list of ticks or records, even for one")
    return _runs(items, most)


def _runs(items: Iterable[TickLike], most: int) -> Iterator[tuple[Kind, list[Any]]]:
    for kind, run in itertools.groupby(items, _kind):
        while part := list(itertools.islice(run, most)):
            yield kind, part


def to_record(given: TickLike) -> bytes:
    """A mapping, a list or a text as the value of a Kafka record."""
    if isinstance(given, bytes):
        return given
    return given.encode() if isinstance(given, str) else fields.to_json(given)


def _fields_of(given: TickLike) -> fields.Fields:
    """A mapping that is no tick at all is the program's mistake, and not the feed's: a ValueError."""
    try:
        found = fields.from_mapping(given)
        fields.nanoseconds(found.time)
    except Refusal as refusal:
        raise ValueError(f"{refusal.detail}: {given!r}") from None
    if found.asset is None or not fields.has_value(found):
        raise ValueError(f'a tick needs "asset", and "return" or "price": {given!r}')
    return found


def to_message(given: TickLike) -> ticks_pb2.Tick:
    """What a client sends for a tick."""
    return given if isinstance(given, ticks_pb2.Tick) else protobuf.to_message(_fields_of(given))


def to_ticks(items: Iterable[TickLike], arrival: int) -> tuple[list[Tick], list[Refusal]]:
    """What a daemon would make of these, had a client sent them at the time `arrival`, in nanoseconds.

    The ticks hold a mark for each refusal.
    """
    ticks, refusals = [], []
    for given in items:
        found = given if isinstance(given, ticks_pb2.Tick) else _fields_of(given)
        try:
            if isinstance(found, fields.Fields):
                ticks.append(fields.to_tick(found, found.asset or "", arrival))
            else:
                ticks.append(protobuf.to_tick(found, found.asset, arrival))
        except Refusal as refusal:
            ticks.append(refusal.as_tick(found.asset or ""))
            refusals.append(refusal)
    return ticks, refusals
