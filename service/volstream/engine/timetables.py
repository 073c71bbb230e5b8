"""Timetables from the zone database and from `exchange_calendars`, and as they are stored.

An engine stores the timetables that it runs on. So a replay gives the same bits after either source has been
upgraded, and the new version takes effect only once the replay has ended.
"""

import datetime
import difflib
import functools
import zoneinfo
from typing import Any

import cramjam
import msgspec
import numpy as np

from volkernels.arrays import Floats
from volkernels.clock.timetable import NO_TIMETABLE, Timetable

FIRST_DAY, LAST_DAY = "1990-01-01", "2049-12-31"
"""Of a calendar. Beyond them, or beyond the years that it knows, breaks are learned as without one."""
_FIRST_SECOND, _LAST_SECOND, _WEEK = 0, 4_102_444_800, 604_800


def name_of(calendar: str, timezone: str) -> str:
    """What a timetable is known by. It is empty for none."""
    return f"{calendar} {timezone}" if calendar or timezone else ""


def _suggestion(name: str, known: Any) -> str:
    by_lower = {one.lower(): one for one in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f"; did you mean {by_lower[close[0]]}?" if close else ""


def zone(name: str) -> zoneinfo.ZoneInfo:
    """Raises a ValueError if the zone database has no such name."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = zoneinfo.available_timezones()
        advice = _suggestion(name, known) if known else "; this system has no zone database: install tzdata"
        raise ValueError(f"timezone {name!r} is no IANA name such as Asia/Tokyo{advice}") from None


def _offsets(name: str) -> tuple[Floats, Floats]:
    """When the zone's offset changes, and to what."""
    found = zone(name)

    def offset(second: int) -> float:
        moment = datetime.datetime.fromtimestamp(second, found)
        return (moment.utcoffset() or datetime.timedelta()).total_seconds()

    changes, offsets = [_FIRST_SECOND], [offset(_FIRST_SECOND)]
    for after in range(_FIRST_SECOND + _WEEK, _LAST_SECOND, _WEEK):
        if offset(after) != offsets[-1]:
            before = after - _WEEK
            while after - before > 1:
                middle = (before + after) // 2
                before, after = (middle, after) if offset(middle) == offsets[-1] else (before, middle)
            changes.append(after)
            offsets.append(offset(after))
    return np.array(changes, float), np.array(offsets)


def _calendar(name: str) -> Any:
    try:
        import exchange_calendars
    except ImportError:
        raise ValueError("the setting calendar needs an extra: pip install 'volstream[calendars]'") from None
    if name not in (known := exchange_calendars.get_calendar_names()):
        raise ValueError(f"calendar {name!r} is no exchange's MIC such as XNYS{_suggestion(name, known)}")
    kind = type(exchange_calendars.get_calendar(name, start="2022-01-01", end="2022-02-01"))
    first, last = (bound and str(bound.date()) for bound in (kind.bound_min(), kind.bound_max()))
    return kind(start=max(first or FIRST_DAY, FIRST_DAY), end=min(last or LAST_DAY, LAST_DAY))


def _sessions(calendar: Any) -> tuple[Floats, Floats]:
    """A lunch break splits a day in two, and days that follow without a break are one."""
    has_lunch = calendar.break_starts_nanos > 0
    opens = np.sort(np.concatenate([calendar.opens_nanos, calendar.break_ends_nanos[has_lunch]])) / 1e9
    closes = np.sort(np.concatenate([calendar.closes_nanos, calendar.break_starts_nanos[has_lunch]])) / 1e9
    is_break = opens[1:] > closes[:-1]
    return opens[np.append(True, is_break)], closes[np.append(is_break, True)]


@functools.cache
def installed(name: str) -> Timetable:
    """By today's packages. Raises a ValueError that says what is unknown or missing."""
    calendar_name, _, timezone = name.partition(" ")
    if not calendar_name:
        return Timetable(*_offsets(timezone), *NO_TIMETABLE[2:]) if timezone else NO_TIMETABLE
    calendar = _calendar(calendar_name)
    return Timetable(*_offsets(timezone or str(calendar.tz)), *_sessions(calendar))


def encode(table: Timetable) -> bytes:
    """Whole seconds, as compressed differences."""
    columns = [np.diff(column, prepend=0).astype("<i8").tobytes() for column in table]
    return bytes(cramjam.lz4.compress_block(msgspec.msgpack.encode(columns), store_size=True))


def decode(encoded: bytes | memoryview) -> Timetable:
    """The inverse of `encode`."""
    columns = msgspec.msgpack.decode(bytes(cramjam.lz4.decompress_block(bytes(encoded))))
    return Timetable(*(np.frombuffer(column, "<i8").cumsum().astype(float) for column in columns))
