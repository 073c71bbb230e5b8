"""Names of time zones, as they follow a time."""

import functools
import re
import zoneinfo
from datetime import timedelta, timezone, tzinfo

_HOURS = {
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "BRT": -3,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "SAST": 2,
    "MSK": 3,
    "HKT": 8,
    "SGT": 8,
    "JST": 9,
    "KST": 9,
    "AWST": 8,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
}
_REGIONS = {"ET": "America/New_York", "CT": "America/Chicago", "PT": "America/Los_Angeles"}
_AMBIGUOUS = {"CST": "Chicago or Shanghai", "IST": "India, Israel or Ireland", "AST": "Halifax or Riyadh"}
_ENDING = re.compile(r"(.*\d:\d\d.*?)[ \[(]+([a-z]{2,4}|[a-z]+/[\w/+-]+)[\])]?", re.IGNORECASE | re.ASCII)


class AmbiguousZone(ValueError):
    """An abbreviation that several zones use."""


@functools.cache
def _iana_names() -> dict[str, str]:
    return {name.upper(): name for name in zoneinfo.available_timezones()}


def is_name(name: str) -> bool:
    """Whether it is an IANA zone with its region, or a known abbreviation, in any case."""
    name = name.upper()
    return name in _iana_names() if "/" in name else name in _HOURS or name in _REGIONS or name in _AMBIGUOUS


def named(name: str) -> tzinfo:
    """An abbreviation such as EST is one offset all year. Raises a ValueError if there is no such zone."""
    key = name.upper()
    if key in _AMBIGUOUS:
        raise AmbiguousZone(f"{key} may be the zone of {_AMBIGUOUS[key]}")
    if key in _HOURS:
        return timezone(timedelta(hours=_HOURS[key]))
    if found := _REGIONS.get(key) or _iana_names().get(key):
        return zoneinfo.ZoneInfo(found)
    raise ValueError(f"{name!r} is not a zone such as America/New_York")


def split(text: str) -> tuple[str, str]:
    """A time without the zone's name that ends it, and that name, which is empty if there is none.

    >>> split("2024-01-02 16:00 EST"), split("2024-01-02 4:00 PM")
    (('2024-01-02 16:00', 'EST'), ('2024-01-02 4:00 PM', ''))
    """
    found = _ENDING.fullmatch(text)
    return (found[1], found[2]) if found and is_name(found[2]) else (text, "")
