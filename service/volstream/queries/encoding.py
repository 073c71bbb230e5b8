"""Writes an asset's Estimate straight in protobuf's wire format.

Building the message field by field takes longer than filtering the tick. So a kernel writes the numbers, and
the rest is joined on.
"""

import functools
import math

import numpy as np

from volkernels.arrays import Records
from volkernels.jit import FixedTypes, kernel
from volstream.engine import health
from volstream.engine.assets import Asset
from volstream.v1.estimates_pb2 import Estimate, Status
from volstream.wire import DOUBLE, VARINT, sized

_ROOM_FOR_NUMBERS = 256
"""Bytes, which the kernel does not check. A number takes at most 12."""

_COUNT, _TIME = Estimate.COUNT_FIELD_NUMBER, Estimate.TIME_UNIX_NANOS_FIELD_NUMBER
_SEQUENCE, _VERSION = Estimate.SEQUENCE_FIELD_NUMBER, Estimate.PARAMETER_VERSION_FIELD_NUMBER
_PARTITION = Estimate.PARTITION_FIELD_NUMBER
_VOLATILITY, _NEXT = Estimate.VOLATILITY_FIELD_NUMBER, Estimate.NEXT_VOLATILITY_FIELD_NUMBER
_LOW, _HIGH = Estimate.VOLATILITY_LOW_FIELD_NUMBER, Estimate.VOLATILITY_HIGH_FIELD_NUMBER
_ANNUALISED, _YEARLY = Estimate.ANNUALISED_VOLATILITY_FIELD_NUMBER, Estimate.YEARLY_VOLATILITY_FIELD_NUMBER
_LOG_SCORE, _PIT = Estimate.LOG_SCORE_FIELD_NUMBER, Estimate.PIT_FIELD_NUMBER
_JUMP = Estimate.JUMP_PROBABILITY_FIELD_NUMBER


@kernel
def _put_varint(out: bytearray, at: int, value: int) -> int:
    """Seven bits a byte, lowest first. Like the next two, it gives the place after what it wrote."""
    rest = np.uint64(value)
    while rest >= np.uint64(128):
        out[at] = int(rest & np.uint64(127)) | 128
        at, rest = at + 1, rest >> np.uint64(7)
    out[at] = int(rest)
    return at + 1


@kernel
def _put_integer(out: bytearray, at: int, number: int, value: int) -> int:
    return _put_varint(out, _put_varint(out, at, number << 3 | VARINT), value)


@kernel
def _put_double(out: bytearray, at: int, number: int, value: float) -> int:
    at, bits = _put_varint(out, at, number << 3 | DOUBLE), np.float64(value).view(np.int64)
    for k in range(8):
        out[at + k] = bits >> 8 * k & 255
    return at + 8


@kernel
def _put_numbers(
    out: bytearray, latest: Records, slot: int, version: int, partition: int, periods: float, has_jumps: bool
) -> tuple[int, int]:
    """Gives how many bytes it wrote, and the asset's flags."""
    row = latest[slot]
    at = _put_integer(out, 0, _COUNT, row.count)
    at = _put_integer(out, at, _TIME, row.time)
    at = _put_integer(out, at, _SEQUENCE, row.sequence)
    at = _put_integer(out, at, _VERSION, version)
    at = _put_integer(out, at, _PARTITION, partition)
    at = _put_double(out, at, _VOLATILITY, row.volatility)
    at = _put_double(out, at, _LOW, row.low)
    at = _put_double(out, at, _HIGH, row.high)
    at = _put_double(out, at, _NEXT, row.next_volatility)
    if periods:
        at = _put_double(out, at, _ANNUALISED, row.volatility * math.sqrt(periods))
    if row.yearly_factor:
        at = _put_double(out, at, _YEARLY, row.volatility * row.yearly_factor)
    if not math.isnan(row.pit):
        at = _put_double(out, at, _LOG_SCORE, row.log_score)
        at = _put_double(out, at, _PIT, row.pit)
        if has_jumps:
            at = _put_double(out, at, _JUMP, row.jump_probability)
    return at, row["flags"]


_numbers = FixedTypes(_put_numbers)


@functools.lru_cache(maxsize=256)
def _status_and_warnings(flags: int) -> bytes:
    status = Status.ValueType(health.status(flags))
    return Estimate(status=status, warnings=health.warnings(flags)).SerializeToString()


def estimate(asset: Asset, partition: int, is_split: bool) -> bytes:
    """What is served for an asset now, as an encoded Estimate."""
    group, name, out = asset.group, asset.name.encode(), bytearray(_ROOM_FOR_NUMBERS)
    periods = float(asset.rule.periods_per_year)
    size, flags = _numbers.call(
        out, group.latest, asset.slot, asset.profile.version, partition, periods, group.model.has_jumps
    )
    condition = _status_and_warnings(flags | health.SPLIT if is_split else flags)
    return b"".join((sized(Estimate.ASSET_FIELD_NUMBER, len(name)), name, out[:size], condition))
