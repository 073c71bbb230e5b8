"""Times as nanoseconds since the epoch."""

import functools
import math
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from volstream.feeds import zones

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FRACTION = re.compile(r"[.,](\d{7,})")
_WITH_FRACTION = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:[0-5]\d)\.(\d{1,9})(Z|[+-]\d\d:\d\d|)", re.ASCII)
_NUMBER = re.compile(r"-?\d{1,19}(\.\d{1,9})?")


def _in_range(nanos: int) -> int:
    if not -(2**63) < nanos < 2**63:
        raise ValueError("it lies outside the years 1678 to 2261")
    return nanos


def from_epoch(number: int | float | Decimal) -> int:
    """The unit follows from the size: each of the four covers the years 1973 to 2261."""
    if type(number) is int:  # the commonest, with no call
        if 0 <= number < 9 * 10**9:
            return number * 10**9
        if 10**11 <= number < 9 * 10**12:
            return number * 10**6
        if 10**17 <= number < 2**63:
            return number
    if isinstance(number, float):
        if not math.isfinite(number):
            raise ValueError("it is not finite")
        number = Decimal(repr(number))
    size = abs(int(number))
    unit = 10**9 if size < 10**11 else 10**6 if size < 10**14 else 10**3 if size < 10**17 else 1
    return _in_range(int(number * unit))


@functools.lru_cache(maxsize=4096)
def _from_short_text(text: str) -> int:
    if _NUMBER.fullmatch(text) and not (len(text) == 8 and text.isdecimal()):
        return from_epoch(Decimal(text))
    # A leap second is the last instant of its minute.
    text = re.sub(r"(\d\d:\d\d):60(\.\d+)?", r"\1:59.999999999", text.upper())
    text, zone = zones.split(text)
    moment = datetime.fromisoformat(text.removesuffix(" UTC").removesuffix(" GMT"))
    if zone and moment.tzinfo is None:
        moment = moment.replace(tzinfo=zones.named(zone))
    micros = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1)
    fraction = _FRACTION.search(text)
    return _in_range(micros * 1000 + (int(fraction[1][6:9].ljust(3, "0")) if fraction else 0))


def from_text(text: str) -> int:
    """RFC 3339, a date, or a number. A zone's name may follow the time, which is otherwise in UTC."""
    if len(text) > 80:
        raise ValueError("it is too long")
    if parts := _WITH_FRACTION.fullmatch(text):  # ticks that share no time still share a second
        second, fraction, zone = parts.groups()
        return _in_range(_from_short_text(second + zone) + int(fraction.ljust(9, "0")))
    return _from_short_text(text)


def to_text(nanos: int) -> str:
    """RFC 3339, in UTC."""
    seconds, fraction = divmod(nanos, 10**9)
    whole = (_EPOCH + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%S")
    return f"{whole}.{fraction:09d}".rstrip("0") + "Z" if fraction else whole + "Z"
