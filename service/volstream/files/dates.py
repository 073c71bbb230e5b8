"""Dates and times as people and spreadsheets write them. A time with no zone is in UTC."""

import contextlib
import datetime
import functools
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Literal

import numpy as np

from volkernels.arrays import Ints
from volstream.feeds import times, zones
from volstream.files.numbers import clean
from volstream.files.options import FileError

UNREADABLE = np.iinfo(np.int64).min
ORDERS = ("dmy", "mdy", "ymd")
Count = Literal["spreadsheet days", "years", "seconds", "milliseconds"] | None
"""What a column's bare numbers count. None for compact dates, and for times since the epoch whose size
tells their unit."""
_MONTHS = [
    r"jan|ene|gen|янв",
    r"fe[bv]|фев",
    r"mar|mrz|mrt|maa|мар",
    r"a[pbv]r|апр",
    r"ma[iyg]|mei|ма[ия]",
    r"jun|juin|giu|июн",
    r"jul|juil|lug|июл",
    r"aug|aou|ago|авг",
    r"se[pt]|сен",
    r"o[ckt]t|out|окт",
    r"nov|ноя",
    r"de[cz]|dic|дек",
]
_MONTH = re.compile("|".join(f"({names})" for names in _MONTHS))
_FILLERS = re.compile(
    r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of|at|um)\b|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|[年月日년월일г]"
)
_CLOCK = re.compile(
    r"(?:[ t,_]+|^)(\d{1,2}):(\d\d)(?::(\d\d)([.,]\d+)?)? ?([ap])?(?:\.?m\.?)? "
    r"?(?:z|utc|gmt)? ?([-+]\d\d(?::?\d\d)?)?$"
)
_PLAIN_ISO = re.compile(r"((1[7-9]|2[01])\d\d-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?Z?)?\n)*+", re.ASCII)
_PLAIN_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?")
_PLAIN_EPOCH = re.compile(r"([1-8]\d{9}(\d{3})?\n)*+", re.ASCII)
"""In seconds or milliseconds."""
_UNIX_DATE = re.compile(r"(.+) (\d\d:\d\d:\d\d [a-z]+) (\d{4})")
"""As `date` and Java print it, with the year last."""
_EXCEL_EPOCH = -25569


def _year(digits: str) -> int:
    if len(digits) == 4:
        return int(digits)
    if len(digits) != 2:
        raise ValueError("not a year")
    latest = datetime.date.today().year + 1
    return latest - (latest - int(digits)) % 100


def _day(text: str, order: str) -> str:
    """As ISO. Only all-numeric dates that do not start with a four-digit year depend on `order`."""
    text = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    text = unicodedata.normalize("NFC", text)
    parts = re.findall(r"\d+|[^\W\d_]+", _FILLERS.sub(" ", text))
    numbers, words = [p for p in parts if p.isdecimal()], [p for p in parts if not p.isdecimal()]
    if len(words) == 1 and len(numbers) == 2 and (month := _MONTH.match(words[0])):
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return datetime.date(_year(year), month.lastindex or 0, int(day)).isoformat()
    if len(words) == len(numbers) == 1 and len(numbers[0]) == 4 and (month := _MONTH.match(words[0])):
        return datetime.date(int(numbers[0]), month.lastindex or 0, 1).isoformat()
    if not words and len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if not words and re.fullmatch(r"\d{4}-\d\d", text):
        numbers.append("1")
    if words or len(numbers) != 3:
        raise ValueError("not a date")
    fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    if len(fields["m"]) > 2 or len(fields["d"]) > 2:
        raise ValueError("a number such as 1,012.25")
    return datetime.date(_year(fields["y"]), int(fields["m"]), int(fields["d"])).isoformat()


def _from_number(text: str, count: Count) -> int:
    if count == "spreadsheet days":
        days = float(text) + _EXCEL_EPOCH
        return round(days * 86_400_000) * 10**6 if days < 100_000 else UNREADABLE
    if count == "years":
        return times.from_text(f"{text}-01-01")
    if count == "seconds":
        return times.from_epoch(Decimal(text))
    if count == "milliseconds":
        return int(Decimal(text) * 10**6) if abs(float(text)) < 9e12 else times.from_epoch(Decimal(text))
    if re.fullmatch(r"(1[89]|20)\d\d(0[1-9]|1[0-2])", text):
        return times.from_text(text + "01")
    if re.fullmatch(r"(19|20)(\d{10}|\d{12})", text):
        return times.from_text(f"{text[:8]}T{text[8:]}")
    if 0 <= float(text) < 10**7:
        raise ValueError("a compact date with a digit missing")
    return times.from_text(text)


def counted(cells: Sequence[str], *, named_date: bool) -> Count:
    """What a column's bare numbers count.

    It is judged once for the column, so that a counter does not turn into dates as it grows.
    """
    # Around 1970 a number's size does not tell its unit, so the other cells must.
    if any(re.fullmatch(r"-\d{11,13}|(?!19|20)\d{12}", cell) for cell in cells):
        return "milliseconds"
    if sum(bool(re.fullmatch(r"-\d{1,10}([.,]\d+)?|\d{9}", cell)) for cell in cells) > 1:
        return "seconds"
    shapes: dict[Count, str] = {"spreadsheet days": r"[1-7]\d{4}([.,]\d+)?", "years": r"(1[7-9]|2[01])\d\d"}
    shapes = (shapes if named_date else {}) | {"seconds": r"(?!(1[89]|20)\d{4}$)\d{1,7}([.,]\d+)?"}
    for count, shape in shapes.items():
        if sum(bool(re.fullmatch(shape, cell)) for cell in cells) > len(cells) / 2:
            return count
    return None


def _in_zone(local: int, name: str, stated: str) -> int:
    """From a time read as if in UTC. `name` is the zone that the cell gives, and `stated` the user's."""
    try:
        zone = zones.named(name or stated)
    except zones.AmbiguousZone as error:
        if not stated:
            raise FileError(f"{error}; state which with --zone, such as --zone Asia/Shanghai") from None
        zone = zones.named(stated)
    offset = zone.utcoffset(datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=local // 10**9))
    moment = local - round(offset.total_seconds() if offset else 0) * 10**9
    return moment if abs(moment) < 2**63 else UNREADABLE


def parse_one(cell: str, order: str = "", count: Count = None, stated_zone: str = "") -> int:
    """A cell as nanoseconds since the epoch, or UNREADABLE. So is a date that needs an order and has none.

    Raises FileError if it names an ambiguous zone, and none is stated.
    """
    text = clean(cell).lstrip("'").lower()
    if len(text) > 80:
        return UNREADABLE
    if unix := _UNIX_DATE.fullmatch(text):
        text = f"{unix[1]} {unix[3]} {unix[2]}"
    text, name = zones.split(text)
    moment, is_local = _parse_without_name(text, order, count)
    return _in_zone(moment, name, stated_zone) if is_local and (name or stated_zone) else moment


def _parse_without_name(text: str, order: str, count: Count) -> tuple[int, bool]:
    """Also says whether it has a time of day with no offset, which a zone would move."""
    has_offset = bool(re.search(r"\d:?\d\d\S* ?([ap]m ?)?(z|utc|gmt|(utc|gmt)? ?[-+]\d\d(:?\d\d)?)$", text))
    with contextlib.suppress(ValueError, ArithmeticError):
        if re.fullmatch(r"-?\d+([.,]\d+)?", text):
            is_compact = count is None and bool(re.fullmatch(r"(19|20)(\d{10}|\d{12})", text))
            return _from_number(text.replace(",", "."), count), is_compact
        if re.match(r"\d{8}[t ]\d{4}", text):
            return times.from_text(text), not has_offset
        clock = ""
        if found := _CLOCK.search(text):
            hour, minute, second, fraction, half, zone = found.groups("")
            if half and int(hour) > 12:
                return UNREADABLE, False
            hours = int(hour) % 12 if half else int(hour)
            if half == "p":
                hours += 12
            text, clock = text[: found.start()], f"T{hours:02}:{minute}:{second or '00'}{fraction}{zone}"
        return times.from_text(_day(text, order) + clock), bool(clock) and not has_offset
    return UNREADABLE, False


def is_date(cell: str) -> bool:
    """Whether a cell is a date under some order. A bare number is not: only its column can tell."""
    return not re.fullmatch(r"[-+]?\d*[.,]?\d*", clean(cell)) and any(
        parse_one(cell, o, None, "UTC") != UNREADABLE for o in ORDERS
    )


def depends_on_order(cell: str) -> bool:
    """Whether a cell is a date like 01/02/2024, which cannot be read without the order of its parts."""
    return parse_one(cell, "", None, "UTC") == UNREADABLE and is_date(cell)


_remembered = functools.lru_cache(maxsize=2**17)(parse_one)


def _parse_in_parts(cell: str, order: str, count: Count) -> int:
    """Days and times of day recur, so each is parsed once."""
    day, _, clock = cell.rpartition(" ")
    if day and _PLAIN_CLOCK.fullmatch(clock):
        midnight, since = _remembered(day + " 00:00", order), _remembered("1970-01-01 " + clock)
        if UNREADABLE not in (midnight, since) and midnight + since < 2**63:
            return midnight + since
    return parse_one(cell, order, count)


def parse(cells: Sequence[str], order: str, count: Count = None, zone: str = "") -> Ints:
    """`parse_one` for a whole column, with quick paths for ISO dates and for times since the epoch."""
    if zone:
        return np.array([_remembered(cell, order, count, zone) for cell in cells], np.int64)
    joined = "\n".join(cells) + "\n"
    if _PLAIN_ISO.fullmatch(joined) and len(plain := joined.replace("Z", "").split("\n")[:-1]) == len(cells):
        with contextlib.suppress(ValueError):
            return np.array(plain, "datetime64[ns]").view(np.int64)
    if count in (None, "seconds") and _PLAIN_EPOCH.fullmatch(joined) and joined.count("\n") == len(cells):
        stamps = np.array(cells, np.int64)
        return stamps * np.where(stamps < 10**11, 10**9, 10**6)
    known = {cell: _parse_in_parts(cell, order, count) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], np.int64)


def choose_order(readings: dict[str, Ints], example: str) -> str:
    """The one order of day, month and year under which the dates exist and run in sequence."""
    failures = {order: int((read == UNREADABLE).sum()) for order, read in readings.items()}
    fitting = [order for order in readings if failures[order] == min(failures.values())]
    steps = {order: np.diff(readings[order][readings[order] != UNREADABLE]) for order in fitting}
    fitting = [
        order for order in fitting if (steps[order] >= 0).all() or (steps[order] <= 0).all()
    ] or fitting
    if "dmy" in fitting and re.match(r"\d\d?\. ?\d\d?\.", example):
        fitting = [order for order in fitting if order != "mdy"]  # nobody writes the month first with dots
    if any(not np.array_equal(readings[order], readings[fitting[0]]) for order in fitting):
        flags = " or ".join(f"--date-order {order}" for order in fitting)
        raise FileError(
            f"dates such as {example!r} may have the day or the month first; state which with {flags}"
        )
    return fitting[0]
