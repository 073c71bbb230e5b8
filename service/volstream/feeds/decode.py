"""From the records of a log to ticks.

A value is JSON, which the feed's layouts or the plain schema make ticks of; the same or Avro in a schema
registry's framing; or a protobuf TickBatch.
"""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import msgspec
from google.protobuf.message import DecodeError
from msgspec import Struct

from volstream import limits
from volstream.engine.inputs import Refusal, Tick
from volstream.feeds import fields, protobuf, times
from volstream.feeds.feed import Feed
from volstream.feeds.layout import Layout, Unfinished
from volstream.feeds.paths import Row
from volstream.feeds.registry import schema_id
from volstream.v1.ticks_pb2 import TickBatch

_decode_json = msgspec.json.Decoder(fields.Fields | list[fields.Fields], strict=False).decode
_UNUSUAL = (ValueError, msgspec.DecodeError, Refusal, Unfinished, RecursionError)
_PLAIN, _PLAIN_KEYS = Feed(), frozenset(fields.Fields.__struct_encode_fields__)
_BATCH_STARTS = (b"\n", b"\x12")
"""The tags of a TickBatch's two fields."""
PASSING_REASONS = ("other", "unfinished")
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


class Loose(NamedTuple):
    """A record that comes from no log, but from a file or a program. `timestamp` is in milliseconds."""

    offset: int
    value: bytes
    timestamp: int = 0
    key: bytes | None = None


class PassedOver(NamedTuple):
    """A heartbeat, another channel's message, or an unfinished bar. `reason` is one of PASSING_REASONS."""

    offset: int
    reason: str
    detail: str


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


def arrival_of(record: Record) -> int:
    """Its timestamp in nanoseconds, or 0 if it has none that fits."""
    milliseconds = record.timestamp or 0
    return milliseconds * 10**6 if 0 < milliseconds < _LATEST_MILLISECONDS else 0


def _keyed_asset(record: Record) -> str:
    try:
        return (record.key or b"").decode()
    except UnicodeDecodeError:
        raise Refusal("bad_asset", "the tick names no asset, and the record's key is not UTF-8") from None


class _Decoding:
    """What some records have come to so far. It reads any record, and says what is wrong with it."""

    def __init__(self, feed: Feed, passed: list[PassedOver], marks_refusals: bool) -> None:
        self.ticks: list[Tick] = []
        self.rejections: list[Rejection] = []
        self._feed, self._passed, self._marks_refusals = feed, passed, marks_refusals

    def _mark(self, record: Record, refusal: Refusal, asset: Any = None) -> None:
        """Tell the engine of a refusal, in its place among the ticks."""
        if self._marks_refusals and (name := str(asset or (record.key or b"").decode(errors="replace"))):
            self.ticks.append(refusal.as_tick(name))

    def add(self, record: Record, value: bytes) -> None:
        """`value` is the record's own."""
        try:
            if len(value) > limits.MESSAGE_BYTES:
                raise Refusal("too_large", f"over {limits.MESSAGE_BYTES} bytes")
            if value[:1] in _BATCH_STARTS and self._add_batch(record, value):
                return
            if self._feed.registry and schema_id(value) is not None:
                value = self._feed.registry.to_json(value)
            self._add_json(record, value)
        except Refusal as refusal:
            self._mark(record, refusal)
            self.rejections.append(reject(record, refusal))

    def _add_batch(self, record: Record, encoded: bytes) -> bool:
        """Says whether it was a TickBatch."""
        try:
            batch, arrival = TickBatch.FromString(encoded), arrival_of(record)
        except DecodeError:
            return False
        for message in batch.ticks:
            try:
                asset = message.asset or _keyed_asset(record)
                self.ticks.append(protobuf.to_tick(message, asset, arrival, record))
            except Refusal as refusal:
                self._mark(record, refusal, message.asset)
                payload = TickBatch(ticks=[message]).SerializeToString()
                self.rejections.append(reject(record, refusal, payload))
        for value in batch.records:
            try:
                self._add_json(record, value)
            except Refusal as refusal:
                self.rejections.append(reject(record, refusal, value))
        return bool(batch.ticks or batch.records)

    def _add_json(self, record: Record, value: bytes) -> None:
        document = _parse_json(value)
        # A list of plain values is one tick, for paths that are positions.
        is_many = isinstance(document, list) and not (
            self._feed.layouts and document and not all(isinstance(item, dict | list) for item in document)
        )
        for item in document if is_many else [document]:
            payload = value if item is document else None
            try:
                refusals = self._add_item(record, item)
            except Refusal as refusal:
                self._mark(record, refusal, item.get("asset") if isinstance(item, dict) else None)
                refusals = [refusal]
            except RecursionError:
                refusals = [Refusal("malformed", "its lists are nested too deeply")]
            if refusals:
                whole = reject(record, refusals[0], payload or _as_json(item))
                # The payload is kept once, however many of the item's ticks are at fault.
                self.rejections += [whole, *(reject(record, one, b"(as above)") for one in refusals[1:])]

    def _add_item(self, record: Record, item: Any) -> list[Refusal]:
        """By the first layout that finds a tick in it, or else as a plain tick."""
        mismatches = []
        for layout in self._feed.layouts:
            rows = layout.rows(item)
            if not all(map(layout.mismatch, rows)):
                return self._add_rows(record, layout, rows)
            mismatches.append(layout.mismatch(rows[0]))
        if mismatches and not _is_plain(item):
            self._passed.append(PassedOver(record.offset, "other", mismatches[0]))
        else:
            given = fields.from_mapping(item)
            asset = given.asset or _keyed_asset(record)
            self.ticks.append(fields.to_tick(given, asset, arrival_of(record), record))
        return []

    def _add_rows(self, record: Record, layout: Layout, rows: list[Row]) -> list[Refusal]:
        refusals = []
        for row in rows:
            if mismatch := layout.mismatch(row):
                self._passed.append(PassedOver(record.offset, "other", mismatch))
                continue
            try:
                given = layout.fields_of(row)
                asset = given.asset or _keyed_asset(record)
                self.ticks.append(layout.to_tick(given, asset, arrival_of(record), record))
            except Unfinished:
                self._passed.append(PassedOver(record.offset, "unfinished", "the bar is still open"))
            except Refusal as refusal:
                self._mark(record, refusal, row.get("asset"))
                refusals.append(refusal.with_traceback(None))
        return refusals


def _is_plain(item: Any) -> bool:
    """Whether it has a plain tick's value, and no key that a plain tick could not have."""
    return (
        isinstance(item, dict)
        and item.keys() <= _PLAIN_KEYS
        and bool(item.keys() & {"return", "price", "bid"})
    )


def _parse_json(value: bytes) -> Any:
    """The standard parser also takes NaN and a byte-order mark. Raises a Refusal."""
    try:
        return json.loads(value)
    except (ValueError, RecursionError) as error:
        detail = f"neither JSON nor a TickBatch: {error}" if value else "the record is empty"
    if (number := schema_id(value)) is not None:
        detail = (
            f"it is in Confluent's Schema Registry framing, with the schema {number}: set schema_registry"
        )
    raise Refusal("malformed", detail)


def _as_json(item: Any) -> bytes:
    try:
        return json.dumps(item).encode()
    except RecursionError:
        return b"null"


def decode(
    records: Iterable[Record],
    feed: Feed = _PLAIN,
    passed: list[PassedOver] | None = None,
    *,
    marks_refusals: bool = False,
) -> tuple[list[Tick], list[Rejection]]:
    """Gives the records' ticks in order, and whatever could not be made a tick. It never raises.

    `passed` receives what is no tick and no fault either. The feed's registry must have learned the schemas.
    With `marks_refusals`, the ticks also hold a mark for each rejection whose asset is known.
    """
    decoding = _Decoding(feed, [] if passed is None else passed, marks_refusals)
    ticks, largest = decoding.ticks, limits.MESSAGE_BYTES
    shortcuts = [(layout.parse, layout.to_tick) for layout in feed.layouts if layout.parse]
    if not feed.layouts:
        shortcuts = [(_decode_json, fields.to_tick)]
    stamp, arrival = None, 0
    for record in records:
        value = record.value or b""
        if record.timestamp != stamp:
            stamp, arrival = record.timestamp, arrival_of(record)
        # A usual record takes a shortcut. At anything unusual it starts again, on the way that explains.
        for parse, to_tick in shortcuts if len(value) <= largest else ():
            try:
                given = parse(value)
                if type(given) is list:
                    ticks += [to_tick(x, x.asset or _keyed_asset(record), arrival, record) for x in given]
                else:
                    ticks.append(to_tick(given, given.asset or _keyed_asset(record), arrival, record))
                break
            except _UNUSUAL:
                continue
        else:
            decoding.add(record, value)
    return ticks, decoding.rejections
