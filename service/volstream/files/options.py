"""What a user may state about a file, and the limits on its size."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import msgspec

from volstream.feeds import presets
from volstream.settings import FieldPaths

Rows = Generator[tuple[int, list[str]]]
"""Line numbers and cells."""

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
        time_column: The column of times, by name or position, or "none".
        asset_column: The column of assets' names, likewise.
        zone: Of times of day that name none, or name an ambiguous one.
        missing: Numbers that stand for a missing value, beside the usual codes.
        feed: The preset for a vendor's records.
        fields: Paths into each record, or names of columns, as in the daemon's setting.
        corrections: Whether an unfinished bar counts until a later version replaces it.
        likely_layouts: Layouts to try on JSON records before the presets.
        signed_prices: Whether to keep prices of 0 and below. Their returns are missing.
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
    time_column: str | None = None
    asset_column: str | None = None
    zone: str | None = None
    missing: tuple[float, ...] = ()
    feed: str = ""
    fields: Mapping[str, Any] = field(default_factory=dict)
    corrections: bool = False
    likely_layouts: tuple[FieldPaths, ...] = ()
    signed_prices: bool = False

    def __post_init__(self) -> None:
        if self.values not in (None, "prices", "log", "simple"):
            raise ValueError(f'values must be "prices", "log" or "simple", not {self.values!r}')
        if self.date_order not in (None, "dmy", "mdy", "ymd") or self.decimal not in (None, ".", ","):
            raise ValueError('date_order must be "dmy", "mdy" or "ymd", and decimal "." or ","')
        for name in ("columns", "regressors"):  # one name is not taken for its letters
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, (getattr(self, name),))

    def layouts(self) -> list[FieldPaths]:
        """Those that `feed` and `fields` state."""
        try:
            return presets.layouts(self.feed, msgspec.convert(self.fields, FieldPaths))
        except (ValueError, msgspec.ValidationError) as error:
            raise FileError(f"--feed or --fields: {error}") from None
