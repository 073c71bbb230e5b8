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
    """A file cannot be read. The message gives the cause, and any flag that settles it."""


@dataclass(frozen=True)
class Options:
    """What the user says about a file. Whatever is left at its default is worked out from the content.

    Attributes:
        columns: The series to read: column names, assets, or positions from 1.
        values: Whether the numbers are prices, log returns or simple returns.
        percent: Whether the returns are in percent.
        date_order: How to read a date such as 01/02/2024.
        decimal: The decimal mark.
        encoding: The name of the text's encoding, as Python knows it.
        sheet: The sheet of a workbook, or the member of a zip file.
        name: The asset's name, for a file of one series.
        skip_bad: Whether to skip and count faulty entries, instead of refusing the file.
        regressors: Columns to read beside the series.
    """

    columns: tuple[str, ...] = ()
    values: Literal["prices", "log", "simple"] | None = None
    percent: bool = False
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    name: str | None = None
    skip_bad: bool = False
    regressors: tuple[str, ...] = ()
