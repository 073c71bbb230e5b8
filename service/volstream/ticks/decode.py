"""A record's value is a JSON tick, a JSON array of ticks, or a protobuf TickBatch."""

import functools
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import msgspec
from google.protobuf.message import DecodeError
from msgspec import UNSET, Struct, UnsetType

from volstream import limits
from volstream.engine.inputs import Extras, Refusal, Tick
from volstream.ticks import times
from volstream.v1.ticks_pb2 import TickBatch


class Record(Protocol):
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
    reason: str
    detail: str
    offset: int
    timestamp: int
    key: bytes
    payload: bytes
    """The record's value, or only the tick at fault if the record held others."""


class _JsonTick(Struct, gc=False):
    asset: str | None = None
    time: int | float | str | None = None
    value: float | UnsetType | None = msgspec.field(default=UNSET, name="return")
    price: float | UnsetType | None = UNSET
    high: float | None = None
    low: float | None = None
    regressors: Extras | None = None


_decode_json = msgspec.json.Decoder(_JsonTick | list[_JsonTick]).decode
_FIELD_REASONS = {
    "`$.asset`": "bad_asset",
    "`$.time`": "bad_time",
    "`$.return`": "bad_value",
    "`$.price`": "bad_price",
}


def reject(record: Record, refusal: Refusal, payload: bytes | None = None) -> Rejection:
    payload = (payload or record.value or b"")[: limits.REJECTED_PAYLOAD_BYTES]
    key = (record.key or b"")[:1024]
    return Rejection(refusal.reason, refusal.detail[:500], record.offset, record.timestamp or 0, key, payload)


def reject_tick(tick: Tick, refusal: Refusal) -> Rejection:
    fields = {"asset": tick.asset, "time": tick.time, "price" if tick.is_price else "return": tick.value}
    if tick.time is not None:
        fields["time"] = times.to_text(tick.time)
    return reject(tick.source, refusal, json.dumps(fields).encode())


def _extras(high: float | None, low: float | None, regressors: Mapping[str, float | None] | None) -> Extras:
    extras = dict(regressors or {})
    if len(extras) > limits.REGRESSORS_PER_TICK or any(
        abs(value or 0) > limits.LARGEST_RETURN for value in extras.values()
    ):
        raise Refusal(
            "bad_value",
            f"a tick may have {limits.REGRESSORS_PER_TICK} regressors, "
            f"each up to {limits.LARGEST_RETURN:g} in size",
        )
    # Vendors fill in a bar that had no trade with zeros or equal values. Such a bar has no range.
    if high and low and 0 < low < high < math.inf:
        extras["range"] = math.log(high) - math.log(low)
    return extras


def _tick(record: Record, asset: str | None, time: int | None, value: float, is_price: bool) -> Tick:
    if not asset:
        try:
            asset = (record.key or b"").decode()
        except UnicodeDecodeError:
            raise Refusal("bad_asset", "the tick names no asset, and the record's key is not UTF-8") from None
    if is_price:
        if not 0 < value < math.inf:
            if value == value:
                raise Refusal("bad_price", f"a price must be positive and finite, not {value}")
            is_price = False
    elif abs(value) > limits.LARGEST_RETURN:
        if math.isinf(value):
            raise Refusal("not_finite", f"the return is {value}")
        raise Refusal("out_of_range", f"the return {value:g} exceeds {limits.LARGEST_RETURN:g} in size")
    milliseconds = record.timestamp or 0
    return Tick(
        asset, time, value, is_price, milliseconds * 10**6 if 0 < milliseconds < 9 * 10**12 else 0, record
    )


@functools.lru_cache(maxsize=1024, typed=True)  # many assets share each time
def _nanoseconds(time: int | float | str | None) -> int | None:
    try:
        return (
            None
            if time is None
            else times.from_text(time)
            if isinstance(time, str)
            else times.from_epoch(time)
        )
    except (ValueError, OverflowError) as error:
        raise Refusal("bad_time", f"cannot read the time {str(time)[:80]!r}: {error}") from None


def _from_json(record: Record, given: _JsonTick) -> Tick:
    time, value = _nanoseconds(given.time), given.value
    if type(value) is float:  # with a price too, the return is what the sender computed on purpose
        tick = _tick(record, given.asset, time, value, False)
    elif given.price is not UNSET:
        tick = _tick(record, given.asset, time, math.nan if given.price is None else given.price, True)
    elif value is None:
        tick = _tick(record, given.asset, time, math.nan, False)
    else:
        raise Refusal("bad_value", 'the tick has neither "return" nor "price"')
    if given.high or given.regressors:
        tick.extras = _extras(given.high, given.low, given.regressors)
    return tick


def _from_loose_json(record: Record, item: Any) -> Tick:
    try:
        return _from_json(record, msgspec.convert(item, _JsonTick))
    except (msgspec.ValidationError, UnicodeError, OverflowError) as error:
        reason = next(
            (reason for field, reason in _FIELD_REASONS.items() if field in str(error)), "malformed"
        )
        raise Refusal(reason, ascii(str(error))[1:-1]) from None


def _decode_protobuf(record: Record, encoded: bytes, ticks: list[Tick], rejections: list[Rejection]) -> bool:
    try:
        batch = TickBatch.FromString(encoded).ticks
    except DecodeError:
        return False
    for given in batch:
        # A field that is not 0 is present, and reading it is quicker than asking.
        time = given.time_unix_nanos or (0 if given.HasField("time_unix_nanos") else None)
        try:
            if value := given.log_return:
                tick = _tick(record, given.asset, time, value, False)
            elif kind := given.WhichOneof("value"):
                tick = _tick(record, given.asset, time, getattr(given, kind), kind == "price")
            else:
                raise Refusal("bad_value", "the tick has neither log_return nor price")
            if given.HasField("extras"):
                tick.extras = _extras(given.extras.high, given.extras.low, given.extras.regressors)
            ticks.append(tick)
        except Refusal as refusal:
            rejections.append(reject(record, refusal, TickBatch(ticks=[given]).SerializeToString()))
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
            ticks.append(_from_loose_json(record, item))
        except Refusal as refusal:
            rejections.append(reject(record, refusal, None if item is document else _as_json(item)))


def _as_json(item: Any) -> bytes:
    try:
        return json.dumps(item).encode()
    except RecursionError:
        return b"null"


def decode(records: Iterable[Record]) -> tuple[list[Tick], list[Rejection]]:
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
                ticks += [_from_json(record, item) for item in given]
            else:
                ticks.append(_from_json(record, given))
        except (ValueError, msgspec.DecodeError, Refusal, RecursionError):
            _decode_slowly(record, value, ticks, rejections)
    return ticks, rejections
