"""What a user may state about a file, and the limits on its size."""

from dataclasses import dataclass
from typing import Literal

MOST_BYTES = 2 * 2**30
"""After decompression."""
MOST_ROWS, MOST_COLUMNS, MOST_VALUES = 20_000_000, 20_000, 200_000_000
LONGEST_LINE = 2**20
MOST_BYTES_AT_ONCE = 256 * 2**20
"""Of input that cannot be read as a stream: a JSON document, or a zip, xlsx or Parquet file in a pipe."""


class FileError(ValueError):
    pass


@dataclass(frozen=True)
class Options:
    columns: tuple[str, ...] = ()
    """Names, assets, or positions from 1."""
    values: Literal["prices", "log", "simple"] | None = None
    percent: bool = False
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    """Of a workbook, or the member of a zip file."""
    name: str | None = None
    skip_bad: bool = False
    regressors: tuple[str, ...] = ()
    """Columns to read beside the series."""
