"""Dates and times as people and spreadsheets write them. A time with no zone is in UTC."""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from volkernels.arrays import Ints
from volstream.files.numbers import clean
from volstream.files.options import FileError
from volstream.ticks import times

UNREADABLE = np.iinfo(np.int64).min
ORDERS = ("dmy", "mdy", "ymd")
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
_EXCEL_EPOCH, _DAY = -25569, 86_400 * 10**9


def _year(digits: str) -> int:
    if len(digits) == 4:
        return int(digits)
    if len(digits) != 2:
        raise ValueError("not a year")
    latest = datetime.date.today().year + 1
    return latest - (latest - int(digits)) % 100


def _day(text: str, order: str) -> str:
    """As ISO. Only all-numeric dates that do not start with a four-digit year depend on `order`."""
    parts = re.findall(r"\d+|[^\W\d_]+", _FILLERS.sub(" ", text))
    numbers, words = [p for p in parts if p.isdecimal()], [p for p in parts if not p.isdecimal()]
    if len(words) == 1 and len(numbers) == 2 and (month := _MONTH.match(words[0])):
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return datetime.date(_year(year), month.lastindex or 0, int(day)).isoformat()
    if not words and len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if not words and re.fullmatch(r"\d{4}-\d\d", text):
        numbers.append("1")
    if words or len(numbers) != 3:
        raise ValueError("not a date")
    fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    return datetime.date(_year(fields["y"]), int(fields["m"]), int(fields["d"])).isoformat()


def parse_one(cell: str, order: str = "ymd", *, serial: bool = False) -> int:
    """`serial` reads a bare number as a spreadsheet's count of days."""
    text = clean(cell).lstrip("'").lower()
    with contextlib.suppress(ValueError, OverflowError):
        if len(text) > 64:
            return UNREADABLE
        if re.fullmatch(r"\d+([.,]\d+)?", text):
            if serial:
                days = float(text.replace(",", ".")) + _EXCEL_EPOCH
                return round(days * 86_400_000) * 10**6 if days < 100_000 else UNREADABLE
            if len(text) == 6 and text[:2] in ("19", "20") and "01" <= text[4:] <= "12":
                text += "01"
            if len(text) in (12, 14) and text[:2] in ("19", "20") and text.isdecimal():
                text = f"{text[:8]}T{text[8:]}"
            return times.from_text(text)
        if re.match(r"\d{8}[t ]\d{4}", text):
            return times.from_text(text)
        clock = ""
        if found := _CLOCK.search(text):
            hour, minute, second, fraction, half, zone = found.groups("")
            hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
            text, clock = text[: found.start()], f"T{hours:02}:{minute}:{second or '00'}{fraction}{zone}"
        plain = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
        return times.from_text(_day(unicodedata.normalize("NFC", plain), order) + clock)
    return UNREADABLE


def is_date(cell: str) -> bool:
    """Bare numbers are not counted: only their column can tell."""
    return not re.fullmatch(r"[-+]?\d*[.,]?\d*", clean(cell)) and any(
        parse_one(cell, o) != UNREADABLE for o in ORDERS
    )


def depends_on_order(cell: str) -> bool:
    return len({parse_one(cell, order) for order in ORDERS}) > 1 or bool(
        re.match(r"\d\d?[-/.]\d\d?[-/.]", clean(cell))
    )


def parse(cells: Sequence[str], order: str, *, serial: bool) -> Ints:
    joined = "\n".join(cells) + "\n"
    if _PLAIN_ISO.fullmatch(joined) and len(plain := joined.replace("Z", "").split("\n")[:-1]) == len(cells):
        with contextlib.suppress(ValueError):
            return np.array(plain, "datetime64[ns]").view(np.int64)
    known = {cell: parse_one(cell, order, serial=serial) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], np.int64)


def choose_order(readings: dict[str, Ints], example: str) -> str:
    """The one order of day, month and year under which the dates exist and run in sequence."""
    failures = {order: int((read == UNREADABLE).sum()) for order, read in readings.items()}
    fitting = [order for order in readings if failures[order] == min(failures.values())]
    if "dmy" in fitting and re.match(r"\d\d?\.\d\d?\.", example):
        return "dmy"  # nobody writes the month first with dots
    steps = {order: np.diff(readings[order][readings[order] != UNREADABLE]) for order in fitting}
    fitting = [
        order for order in fitting if (steps[order] >= 0).all() or (steps[order] <= 0).all()
    ] or fitting
    if any(not np.array_equal(readings[order], readings[fitting[0]]) for order in fitting):
        flags = " or ".join(f"--date-order {order}" for order in fitting)
        raise FileError(
            f"dates such as {example!r} may have the day or the month first; state which with {flags}"
        )
    return fitting[0]
