"""Lengths of time as people write them."""

import re

_UNITS = {"w": 604_800, "d": 86_400, "h": 3600, "min": 60, "ms": 0.001, "m": 60, "s": 1}
_PART = re.compile(rf"(\d{{1,9}}(?:\.\d{{1,9}})?) ?({'|'.join(_UNITS)}) ?", re.ASCII)
_WHOLE = re.compile(f"({_PART.pattern})+", re.ASCII)


def parts(text: str) -> list[tuple[float, str]]:
    """The numbers and units of a text such as "1h30m". It is empty if the text is no duration."""
    # A capital M would be a month to some, and a minute to others.
    lowered = text.strip().replace("H", "h").replace("D", "d").replace("W", "w").replace("S", "s")
    if len(lowered) > 64 or not _WHOLE.fullmatch(lowered):
        return []
    return [(float(number), unit) for number, unit in _PART.findall(lowered)]


def nanoseconds(text: str, what: str) -> int:
    """Raises a ValueError that names `what` if the text is no duration."""
    if not (found := parts(text)):
        raise ValueError(f"{what} must be a duration such as 500ms, 30s, 5m, 1h or 1d, not {text[:70]!r}")
    return sum(round(number * _UNITS[unit] * 10**9) for number, unit in found)
