"""The rows that earlier stored formats held, and how they become today's.

These layouts are frozen. Fields are matched by name, and a field that a layout lacks starts as 0.
"""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from volkernels.arrays import Record, Records
from volkernels.clock import state
from volstream.engine.assets import Profile, Version
from volstream.engine.chunks import pack
from volstream.engine.history import converted


def _layout(fields: str) -> np.dtype[Any]:
    """Every field has eight bytes. A name that ends in a dot is a float's, and any other an integer's."""
    return np.dtype([(name.rstrip("."), "<f8" if name[-1] == "." else "<i8") for name in fields.split()])


_FILTER_ROW = _layout("""
    origin. spacing. size key count scored learned learns_scale free_scale calibration. forecast. suspect
    suspect_return. forecast_before. witnesses witness_squares. rise. fall. run_sizes. run_length level_since
""")
_LATEST_ROW = _layout("""
    volatility. low. high. next_volatility. log_score. pit. jump_probability. count time sequence flags ess.
    heard. seasonal. next_seasonal. next_time first refit_at surprised_at retracted_at failed_refits
""")
_FEED_ROW = _layout("""
    key returns zero_run stale zero_share. share_before_run. size. price_run previous. gaps first_time.
    last_time. usual_gap. closing. opening. weekends slow_size.
""")


def rows_from_format_2(packed: bytes, wanted: Sequence[np.dtype[Any]]) -> bytes:
    """An asset's rows of the filter, the latest estimate and the feed, in these types.

    Format 1 has the same rows.
    """
    parts, start = [], 0
    for layout, dtype in zip((_FILTER_ROW, _LATEST_ROW, _FEED_ROW), wanted, strict=True):
        row: Records = np.frombuffer(packed, layout, 1, start)
        parts.append(converted(row, dtype).tobytes())
        start += layout.itemsize
    return b"".join([*parts, packed[start:]])


def clock_from_format_2(rows: bytes, pattern: bytes, clock: Record) -> None:
    """Fill in a clock. The feed's row held one break, and the pattern a size less 1 for each half hour."""
    feed = np.frombuffer(rows, _FEED_ROW, 1, _FILTER_ROW.itemsize + _LATEST_ROW.itemsize)[0]
    latest = np.frombuffer(rows, _LATEST_ROW, 1, _FILTER_ROW.itemsize)[0]
    if not feed["gaps"]:
        return
    clock["ticks"], clock["gap"], clock["regularity"] = feed["gaps"], feed["usual_gap"], 0.8
    clock["first_time"] = clock["opened_at"] = feed["first_time"]
    clock["last_time"], clock["weekdays"] = feed["last_time"], 0b1111111 if feed["weekends"] else 0b11111
    clock["next_time"], clock["next_size"] = latest["next_time"] / 1e9, latest["next_seasonal"]
    if not pattern:
        return
    excess, days = np.frombuffer(pattern).reshape(2, -1)
    clock["level"] = clock["recent_level"] = feed["slow_size"]
    clock["returns"], clock["slot_mean"], clock["contrast"] = feed["returns"], 1.0, 1.0
    clock["spread"] = np.pi / 2
    slots_each = state.DAY_SLOTS // (len(excess) - 1)
    clock["slot_size"][: state.DAY_SLOTS] = np.repeat(np.maximum(1 + excess[:-1], 0.1), slots_each)
    clock["slot_days"][: state.DAY_SLOTS] = np.repeat(np.ceil(days[:-1]), slots_each)
    if feed["closing"] != feed["opening"]:
        clock["breaks"], clock["streak"][0], clock["closes"][0] = 1, 2, feed["closing"]
        clock["length"][0] = (feed["opening"] - feed["closing"]) % state.DAY
        clock["samples"][0], clock["squares"][0] = days[-1], days[-1] * (1 + excess[-1]) ** 2


def points_as(points: Records, dtype: np.dtype[Any]) -> Records:
    """Stored points in today's type. Those with no `log_size` held `used` with the size taken out."""
    new = converted(points, dtype)
    if "log_size" not in (points.dtype.names or ()):
        is_known = points["return"] * points["used"].astype(float) > 0
        new["log_size"][is_known] = np.log(points["return"][is_known] / points["used"][is_known])
        new["used"][is_known] = points["return"][is_known]
    return new


def chunk_from_format_1(plain: bytes, size: int, dtype: np.dtype[Any]) -> bytes:
    """It held the plain points, less any of the `size` that had left the window."""
    return pack(np.frombuffer(plain.rjust(size * dtype.itemsize, b"\0"), dtype))


def profile_from_format_2(profile: Profile, versions: Sequence[bytes]) -> Profile:
    """It did not say whether the asset was fitted.

    It was if a version of its present model came from a fit.
    """
    decoded = (msgspec.msgpack.decode(encoded, type=Version) for encoded in versions)
    is_fitted = any(one.fit is not None and one.params.keys() == profile.params.keys() for one in decoded)
    return msgspec.structs.replace(profile, is_fitted=is_fitted)
