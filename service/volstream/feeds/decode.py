"""From the records of a log to ticks.

A value is a JSON tick, a JSON array of ticks, or a protobuf TickBatch.
"""

import json
from collections.abc import Iterable
from typing import Any, Protocol

import msgspec
from google.protobuf.message import DecodeError
from msgspec import Struct

from volstream import limits
from volstream.engine.inputs import Refusal, Tick
from volstream.feeds import fields, protobuf, times
from volstream.v1.ticks_pb2 import TickBatch

_decode_json = msgspec.json.Decoder(fields.Fields | list[fields.Fields], strict=False).decode
_LATEST_MILLISECONDS = 9 * 10**12
"""Nanoseconds after this would overflow."""


class Record(Protocol):
    """One entry of a Kafka partition or of the embedded log."""

    @property
    def offset(self) -> int: ...
    @property
    def timestamp(self) -> int | None:
        """Milliseconds since the epoch."""

    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...


class Rejection(Struct, gc=False):
    """A record, or one of its ticks, that was not applied, as it is kept for the operator."""

    reason: str
    detail: str
    offset: int
    timestamp: int
    key: bytes
    payload: bytes
    """The record's value, or only the tick at fault if the record held others."""


def reject(record: Record, refusal: Refusal, payload: bytes | None = None) -> Rejection:
    """`payload` is the part of the record that is at fault, if not all of it is."""
    payload = (payload or record.value or b"")[: limits.REJECTED_PAYLOAD_BYTES]
    key = (record.key or b"")[:1024]
    return Rejection(refusal.reason, refusal.detail[:500], record.offset, record.timestamp or 0, key, payload)


def reject_tick(tick: Tick, refusal: Refusal) -> Rejection:
    """For a tick that was decoded, and that the engine refused."""
    time = None if tick.time is None else times.to_text(tick.time)
    shown = {"asset": tick.asset, "time": time, "price" if tick.is_price else "return": tick.value}
    return reject(tick.source, refusal, json.dumps(shown).encode())


def _arrival(record: Record) -> int:
    milliseconds = record.timestamp or 0
    return milliseconds * 10**6 if 0 < milliseconds < _LATEST_MILLISECONDS else 0


def _keyed_asset(record: Record) -> str:
    try:
        return (record.key or b"").decode()
    except UnicodeDecodeError:
        raise Refusal("bad_asset", "the tick names no asset, and the record's key is not UTF-8") from None


def _from_fields(given: fields.Fields, record: Record) -> Tick:
    return fields.to_tick(given, given.asset or _keyed_asset(record), _arrival(record), record)


def _decode_protobuf(record: Record, encoded: bytes, ticks: list[Tick], rejections: list[Rejection]) -> bool:
    """Says whether it was a TickBatch."""
    try:
        batch, arrival = TickBatch.FromString(encoded).ticks, _arrival(record)
    except DecodeError:
        return False
    for message in batch:
        try:
            ticks.append(protobuf.to_tick(message, message.asset or _keyed_asset(record), arrival, record))
        except Refusal as refusal:
            rejections.append(reject(record, refusal, TickBatch(ticks=[message]).SerializeToString()))
    return len(batch) > 0


def _decode_slowly(record: Record, value: bytes, ticks: list[Tick], rejections: list[Rejection]) -> None:
    """Protobuf; JSON with NaN or a byte-order mark; and arrays in which only some ticks are wrong."""
    if value[:1] == b"\n" and _decode_protobuf(record, value, ticks, rejections):
        return
    try:
        document = json.loads(value)
    except (ValueError, RecursionError) as error:
        detail = f"neither JSON nor a TickBatch: {error}" if value else "the record is empty"
        rejections.append(reject(record, Refusal("malformed", detail)))
        return
    for item in document if isinstance(document, list) else [document]:
        try:
            ticks.append(_from_fields(fields.from_mapping(item), record))
        except Refusal as refusal:
            rejections.append(reject(record, refusal, None if item is document else _as_json(item)))


def _as_json(item: Any) -> bytes:
    try:
        return json.dumps(item).encode()
    except RecursionError:
        return b"null"


def decode(records: Iterable[Record]) -> tuple[list[Tick], list[Rejection]]:
    """Gives the records' ticks in order, and whatever could not be made a tick. It never raises."""
    ticks: list[Tick] = []
    rejections: list[Rejection] = []
    for record in records:
        value = record.value or b""
        if len(value) > limits.MESSAGE_BYTES:
            rejections.append(reject(record, Refusal("too_large", f"over {limits.MESSAGE_BYTES} bytes")))
            continue
        try:
            given = _decode_json(value)
            if isinstance(given, list):
                ticks += [_from_fields(item, record) for item in given]
            else:
                ticks.append(_from_fields(given, record))
        except (ValueError, msgspec.DecodeError, Refusal, RecursionError):
            _decode_slowly(record, value, ticks, rejections)
    return ticks, rejections
