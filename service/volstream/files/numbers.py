"""Numbers as people and spreadsheets write them."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from volkernels.arrays import Floats
from volstream.files.options import FileError

_MISSING = {"", ".", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nd", "nan", "nat", "null", "none", "nil"}
_MISSING |= {"<na>", "\\n", "#n/a", "#na", "#n/a n/a", "#nv"}
# Not NFKC, which would turn the footnote mark in 101.5¹ into a digit.
_PLAIN_FORMS: dict[int, int | None] = {
    **{wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)},
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x3000], ord(" ")),
    **dict.fromkeys([*range(0x200B, 0x2010), *range(0x202A, 0x202D), 0x2060, 0xFEFF]),
    0xFFE5: ord("¥"),
}
_CURRENCY_OR_PERCENT = re.compile(r"(?:[A-Z]{0,3}[$€£¥₹₩₽₺]|[A-Z]{3} )\s*|\s*(?:[$€£¥₹₩₽₺%]| [A-Z]{3})$")
_SHAPE = re.compile(r"[-+]?(?=[.,]?\d)[\d.,' ]+(e[-+]?\d+)?", re.IGNORECASE)
_STRICT = {
    decimal: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})([{decimal}]\d*)?(e[-+]?\d+)?",
        re.I,
    )
    for decimal, group in (".,", ",.")
}


def clean(cell: str) -> str:
    """A cell without the invisible characters and wide forms that copying and pasting leave."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_PLAIN_FORMS))
    cell = cell.strip(" \t\r\n\x00\x1a")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def as_name(cell: str) -> str:
    """Takes off the apostrophe that keeps a spreadsheet from running the name as a formula."""
    name = clean(cell)
    return name[1:] if re.match(r"'[=+\-@]", name) else name


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or one of the usual ways to write that there is no value."""
    return clean(cell).lower() in _MISSING


def _bare(cell: str) -> str:
    cell = clean(cell).lstrip("'").replace("−", "-").replace("–", "-").replace("’", "'")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    cell = _CURRENCY_OR_PERCENT.sub("", cell)
    return "-" + cell[:-1] if cell.endswith("-") else cell


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark. It may carry a currency or a percent sign."""
    bare = _bare(cell) if len(cell) < 400 else ""
    return bool(_SHAPE.fullmatch(bare)) and any(pattern.fullmatch(bare) for pattern in _STRICT.values())


def decimal_mark(own: Iterable[str], others: Iterable[str], *, usually_comma: bool) -> str:
    """Tell the decimal mark from the cells to be read or, if they allow both, from the file's other numbers.

    Raises FileError if it stays in doubt.
    """
    doubtful = ""
    for cells in (own, others):
        votes = {".": 0, ",": 0}
        for bare in map(_bare, filter(is_number, cells)):
            fits = [mark for mark, pattern in _STRICT.items() if pattern.fullmatch(bare)]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif cells is own and ("," in bare or (usually_comma and "." in bare)):
                doubtful = bare
        if any(votes.values()):
            return max(votes, key=votes.__getitem__)
        if not doubtful:
            break
    if doubtful:
        raise FileError(
            f"{doubtful} may have a decimal mark or a thousands mark; "
            "state which with --decimal . or --decimal ,"
        )
    return "."


def _parse(cell: str, decimal: str) -> float:
    if is_missing(cell):
        return math.nan
    bare = _bare(cell) if len(cell) < 400 else ""
    if not (_SHAPE.fullmatch(bare) and _STRICT[decimal].fullmatch(bare)):
        return math.inf
    number = float(re.sub("[,' ]" if decimal == "." else "[.' ]", "", bare).replace(",", "."))
    return number / 100 if "%" in cell else number


def parse(cells: Sequence[str], decimal: str) -> Floats:
    """Cells as floats: NaN where a value is missing, and infinity where it cannot be read."""
    joined = "".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
        with contextlib.suppress(ValueError):
            return np.array([float(cell) if cell else math.nan for cell in plain])
    return np.array([_parse(cell, decimal) for cell in cells])
