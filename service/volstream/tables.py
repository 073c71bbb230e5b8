"""Aligned text tables."""

import math
import unicodedata
from collections.abc import Iterable, Sequence


def _text(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in text)


def as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would otherwise run as a formula."""
    return f"'{name}" if name[:1] in "=+-@" and name else name


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Lay rows out in aligned columns: words to the left, numbers to the right, and "-" for None or NaN."""
    values = list(rows)
    texts = [list(header), *([_text(value) for value in row] for row in values)]
    widths = [max(map(_width, column)) for column in zip(*texts, strict=True)]
    left = [any(isinstance(row[k], str) for row in values) for k in range(len(header))]
    lines = []
    for row in texts:
        gaps = [" " * (width - _width(text)) for text, width in zip(row, widths, strict=True)]
        cells = (
            text + gap if is_left else gap + text for text, gap, is_left in zip(row, gaps, left, strict=True)
        )
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)
