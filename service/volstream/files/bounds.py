"""Where the main table ends: notes and other tables may stand to its right, or below it."""

import re
from collections.abc import Iterable, Iterator

from volstream.files.layout import first_data_row, is_data

_Numbered = tuple[int, list[str]]
_YEAR, _DATE = re.compile(r"(1[89]|20)\d\d"), re.compile(r"(1[89]|20)\d\d(-?[01]\d(-?[0-3]\d)?)")
_LONGEST_GAP = 20
"""Lines between two tables."""


def main_width(sample: list[list[str]]) -> int | None:
    """The position of an empty column with a shorter block to its right. None if there is no such block."""
    filled = [0] * max(map(len, sample), default=0)
    for row in sample:
        for index, cell in enumerate(row):
            filled[index] += bool(cell.strip())
    for index in range(2, len(filled) - 1):
        if not filled[index]:
            left, right = sorted(filled[:index])[-2], max(filled[index:])
            if 0 < right < 0.9 * left:
                return index
    return None


def _labels(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _is_new_table(header: list[str], top: list[str], gap: list[_Numbered], row: list[str]) -> bool:
    """A header repeated on a new page is not one: its rows go on where the others stopped."""
    headers = [labels for _, between in gap if len(labels := _labels(between)) >= min(len(header), 2) > 0]
    if not headers:
        return False
    first, now = _labels(top)[0], _labels(row)[0]
    if headers[-1] != header:
        return not headers[-1][0].startswith("#") and len(headers[-1]) >= len(_labels(row)) - 1
    pairs = zip(_labels(top), _labels(row), strict=False)
    turns_to_years = any(_DATE.fullmatch(above) and _YEAR.fullmatch(below) for above, below in pairs)
    has_title = any(_labels(between) not in ([], header) for _, between in gap)
    return turns_to_years or (has_title and first == now and first[0].isdigit())


def _until_next_table(
    header: list[str], top: list[str], rows: Iterable[_Numbered], warnings: list[str]
) -> Iterator[_Numbered]:
    gap: list[_Numbered] = []
    for line, row in rows:
        if not gap and any(row):
            yield line, row
            continue
        if len(gap) < _LONGEST_GAP and not is_data(row):  # a gap opens with an empty line
            gap.append((line, row))
            continue
        if is_data(row) and _is_new_table(header, top, gap, row):
            warnings.append(f"warning: another table, from line {line} on, was not read")
            return
        yield from gap
        yield line, row
        gap.clear()
    yield from gap


def main_table(
    sample: list[_Numbered], rest: Iterator[_Numbered], warnings: list[str]
) -> Iterator[_Numbered]:
    """The rows up to any second table, cut to the main table's width. `warnings` gets what is left out."""
    if (width := main_width([row for _, row in sample])) is not None:
        warnings.append(f"the shorter block to the right of column {width} was not read")
        sample = [(line, row[:width]) for line, row in sample]
        rest = ((line, row[:width]) for line, row in rest)
    first = first_data_row([row for _, row in sample])
    top = sample[first][1]
    header = next((labels for _, row in reversed(sample[:first]) if (labels := _labels(row))), [])
    yield from sample[:first]
    yield from _until_next_table(
        header, top, (one for part in (sample[first:], rest) for one in part), warnings
    )
