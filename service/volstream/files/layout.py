"""From a file's first rows: where its data starts, and what each column holds."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from volstream.files import dates, headers, numbers
from volstream.files.options import MOST_COLUMNS, FileError, Options

_JUDGED_CELLS = 40
_MOST_LABELS = 8
_SURE_ASSETS = ("asset", "symbol", "sym", "ticker", "instrumentid", "productid", "securityid")
"""Names of columns that hold assets even if those are numbers."""


@dataclass
class Column:
    """One column, as far as the sample of first rows shows it.

    `role` is what its name says that it holds (see `headers.role`), and `asset` is the asset that the header
    gives it, as in `AAPL.Close`.
    """

    index: int
    name: str
    cells: list[str]
    """Those of the sample that hold something."""
    role: str | None = None
    asset: str = ""

    @property
    def label(self) -> str:
        """What `--column` would call it: its name, or else its position from 1."""
        return self.name or str(self.index + 1)

    @property
    def shown(self) -> str:
        """How a message refers to it."""
        return repr(self.name) if self.name else f"column {self.index + 1}"

    def mostly(self, test: Callable[[str], object]) -> bool:
        """Whether more than half of an even selection of its cells pass the test."""
        judged = self.cells[:: max(len(self.cells) // _JUDGED_CELLS, 1)]
        return sum(bool(test(cell)) for cell in judged) > len(judged) / 2


@dataclass
class Layout:
    """What each column of a table is for. `first_row` is the position of the first row of data.

    A wide table has one of `series` for each asset. A long table has one in all, and an `asset` column.
    """

    first_row: int
    header: list[str]
    columns: list[Column]
    time: Column | None = None
    clock: Column | None = None
    """The time of day, where it has a column of its own."""
    asset: Column | None = None
    series: list[Column] = field(default_factory=list)
    only_assets: list[str] = field(default_factory=list)
    """The assets that the user chose from a long table. Empty means all."""
    high_low: tuple[Column, Column] | None = None
    regressors: list[Column] = field(default_factory=list)
    unread: list[Column] = field(default_factory=list)
    """Named columns of numbers that may be series too, and that the user did not rule out."""
    variance: Column | None = None
    """Each bar's realised variance."""
    spare_prices: Column | None = None
    """Beside a column of returns: the prices that count where a return is missing."""
    labels: list[Column] = field(default_factory=list)
    """With no `asset`, the columns that might yet hold symbols."""
    is_worksheet: bool = False
    """If so, a cell beyond the header is a note, and never the rest of a number."""


def _has_fraction(cell: str) -> bool:
    return bool(re.search(r"\d[.,]\d", cell))


def is_data(row: list[str]) -> bool:
    """Whether a row looks like one of a table's body, and not like a header, a title or a comment."""
    filled = [cell for cell in row[:200] if not numbers.is_missing(cell)]
    if not filled or (row[0].startswith("#") and not numbers.is_missing(row[0])):
        return False
    if any(map(dates.is_date, filled[:3])):
        # "Exported,2024-01-02" is a title, and so is a date alone.
        return any(map(numbers.is_number, filled)) or (
            len(row) > 1 and dates.is_date(row[0]) and row[1].strip() != ""
        )
    named = headers.role(filled[0]) in ("day", "time") and not any(map(_has_fraction, filled))
    return not named and sum(map(numbers.is_number, filled)) >= len(filled) / 2


def first_data_row(rows: list[list[str]]) -> int:
    """Titles may hold numbers too, so data starts where rows begin to look like the bulk of the file."""

    def shape(row: list[str]) -> int:
        return next((i for i, cell in enumerate(row[:50]) if dates.is_date(cell)), -1)

    candidates = [index for index, row in enumerate(rows[:300]) if is_data(row)]
    if any(rows[index][0].strip() for index in candidates[1:]):
        top = rows[candidates[0]]
        if not top[0].strip() and not any(map(_has_fraction, top)):
            del candidates[0]  # a header of numeric tickers, over an index with no name
    if not candidates:
        raise FileError("no row of numbers was found in its first 300 lines")
    usual = shape(rows[candidates[len(candidates) // 2]])
    first = next(index for index in candidates if shape(rows[index]) == usual)
    # Rows just above may have a date and no values, or values and a faulty date.
    while first and (
        (shape(rows[first - 1]) == usual >= 0 and len(rows[first - 1]) > 1)
        or _is_faulty(rows, first - 1, usual)
    ):
        first -= 1
    return first


def _is_faulty(rows: list[list[str]], index: int, time_column: int) -> bool:
    row, below = rows[index], rows[index + 1]
    if len(row) != len(below) or not any(cell.strip() for cell in row):
        return False
    if time_column >= 0 and len({re.sub(r"\d", "0", one[time_column]) for one in (row, below)}) == 1:
        return True
    if index == 0:
        return False
    above_is_header = (
        not is_data(rows[index - 1]) and len(rows[index - 1]) == len(row) and all(rows[index - 1][1:])
    )
    if time_column < 0:  # the values are blank, and any text is as in the row below
        return above_is_header and all(
            numbers.is_missing(a) or a == b for a, b in zip(row, below, strict=True)
        )
    return above_is_header and is_data(row) and bool(re.search(r"\d|^$", row[time_column]))


def _named_columns(row: list[str]) -> int:
    """An empty first cell counts too, since an index often has no name."""
    filled = len([cell for cell in row if cell])
    return filled + 1 if filled and not row[0] else filled


def _header(above: list[list[str]], data: list[list[str]]) -> tuple[list[str], list[str]]:
    """The row that names the columns, and the one that names their assets. Either may be empty."""
    filled = sorted(sum(bool(cell.strip()) for cell in row) for row in data[:50])[len(data[:50]) // 2]
    least = 1 if filled <= 1 else max(2, (filled + 1) // 2)
    block = [row for row in above if _named_columns(row) >= least][-3:]
    if not block and filled == 2:  # R's header of one series
        block = [row for row in above[-1:] if len(row) == 1 and headers.role(row[0]) in headers.SERIES_ROLES]
    block = [row for row in block if len(row) == len(block[-1])] if filled > 1 else block[-1:]
    with_roles = [
        row
        for row in block
        if any(role in headers.SERIES_ROLES for _, role in headers.split_roles(row[1:] or row))
    ]
    named_time = [row for row in block if any(headers.role(cell) in ("day", "time") for cell in row)]
    header = (with_roles or named_time or block or [[]])[-1]
    tickers = next((row for row in block if row is not header and headers.role(row[0]) == "asset"), [])
    return header, tickers


def _lacks_row_names(header: list[str], data: list[list[str]]) -> bool:
    """R leaves the first column out of the header. Decimal commas in a CSV file also add a cell."""
    if not header or headers.role(header[0]) in ("day", "time") or not dates.is_date(data[0][0]):
        return False
    rows = [row for row in data[:50] if row]
    if not all(len(row) == len(header) + 1 and row[-1].strip() for row in rows):
        return False
    return not all(row[-1].isdecimal() and row[-2].lstrip("-").isdecimal() for row in rows)


def _columns(rows: list[list[str]], first: int) -> tuple[list[str], list[Column]]:
    data = rows[first:]
    width = max(map(len, data[:50]))
    if max(width, *map(len, rows[: first + 1])) > MOST_COLUMNS:
        raise FileError(f"it has more than {MOST_COLUMNS:,} columns")
    header, tickers = _header([[numbers.as_name(cell) for cell in row] for row in rows[:first]], data)
    if _lacks_row_names(header, data):
        header = ["", *header]
    names = [header[0].lstrip("# "), *header[1:]] if header else [""] * width
    columns = []
    for index, (name, (asset, role)) in enumerate(zip(names, headers.split_roles(names), strict=True)):
        cells = [numbers.clean(row[index]) for row in data if index < len(row)]
        # NA is a ticker too.
        cells = [cell for cell in cells if (cell if role == "asset" else not numbers.is_missing(cell))]
        columns.append(Column(index, name, cells, role, tickers[index] if index < len(tickers) else asset))
    return header, columns


def _counts_rows(column: Column) -> bool:
    cells = column.cells[:50]
    return (
        len(cells) > 2
        and cells[0] in ("0", "1")
        and cells == [str(int(cells[0]) + k) for k in range(len(cells))]
    )


def _whole_numbers(column: Column) -> list[int]:
    """Its first cells, or nothing unless they are all integers."""
    cells = column.cells[:200]
    return [int(cell) for cell in cells] if all(re.fullmatch(r"-?\d{1,19}", cell) for cell in cells) else []


def _is_epoch(column: Column, least_digits: int) -> bool:
    """Whether it is mostly in order, and holds times from 1970 or before to next year, in any unit."""
    stamps = _whole_numbers(column)
    if not stamps or headers.is_id(column.name) or len(str(max(map(abs, stamps)))) < least_digits:
        return False
    seconds = [stamp / 1000 ** max((len(str(abs(stamp))) - 9) // 3, 0) for stamp in stamps]
    steps = np.diff(seconds)
    is_ordered = not len(steps) or max((steps >= 0).mean(), (steps <= 0).mean()) > 0.9
    return bool(is_ordered) and max(seconds) < time.time() + 366 * 86_400


def _is_serial(column: Column) -> bool:
    """Whether it holds long numbers that mostly rise by one, and are no compact dates."""
    stamps = _whole_numbers(column)
    if len(stamps) < 3 or stamps[0] < 10**4 or (np.diff(np.array(stamps, float)) == 1).mean() < 0.9:
        return False
    return len(column.cells[0]) not in (6, 8) or dates.UNREADABLE in map(dates.parse_one, column.cells[:200])


def _unnamed_times(columns: list[Column]) -> list[Column]:
    """Columns of bare numbers that may be the times, though their names do not say so. Never ids."""
    unnamed = [c for c in columns if c.role is None and len(columns) > 1 and not headers.is_id(c.name)]
    is_stamp = re.compile(r"-?\d{8,19}").fullmatch
    leading = [c for c in unnamed if (c.index < 2 and c.mostly(is_stamp)) or _is_months(c)]
    precise = [c for c in unnamed if _is_epoch(c, 13) and not _is_serial(c)]
    if precise and precise[0] in leading and not precise[0].name:
        return precise[:1]
    if len(precise) > 1:
        raise FileError(
            f"choose the column of times with --time-column: {listing([c.label for c in precise])}"
        )
    if precise or not leading:
        return precise
    if _is_serial(leading[0]) or not (
        _is_epoch(leading[0], 8) or _is_compact(leading[0]) or _is_months(leading[0])
    ):
        raise FileError(
            f"{leading[0].shown} may hold ids or times; "
            f"state which with --time-column {leading[0].label} or --time-column none"
        )
    return leading[:1]


def _is_months(column: Column) -> bool:
    is_month = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])").fullmatch
    return (
        (column.index == 0 or not column.name)
        and bool(column.cells)
        and all(map(is_month, column.cells[:50]))
    )


def _is_compact(column: Column) -> bool:
    return column.mostly(re.compile(r"(1[89]|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?").fullmatch)


def _stated(name: str, flag: str, columns: list[Column]) -> Column | None:
    """The column that a flag names. None if it says "none"."""
    if found := _pick(name, columns):
        return found[0]
    if name == "none":
        return None
    raise FileError(f"{flag}: it has no column {name!r}; it has {listing([c.label for c in columns])}")


def _find_time(layout: Layout, options: Options) -> None:
    columns = layout.columns[:20] + layout.columns[20:][-1:]
    dated = [c for c in columns if c.role != "asset" and c.mostly(dates.is_date)]
    named = [c for c in columns if (c.role in ("day", "time") or c.name == "t") and not _counts_rows(c)]
    counted = [c for c in named if c.mostly(re.compile(r"-?\d+([.,]\d+)?|\d{8}[T ][\d:]+").fullmatch)]
    if any(_is_epoch(c, 13) for c in columns):  # then a short t is a trade's id
        counted = [c for c in counted if c.name != "t" or _is_epoch(c, 13)]
    if options.time_column is not None:
        stated = _stated(options.time_column, "--time-column", layout.columns)
        ranked = [stated] if stated else []
    else:
        ranked = [c for c in dated if c in named] or dated or sorted(counted, key=lambda c: c.role != "day")
        ranked = ranked or _unnamed_times(columns)
    if named and not ranked and named[0].cells and options.time_column is None:
        raise FileError(
            f"cannot read {named[0].cells[0]!r} in the column {named[0].label!r} as a date or a time"
        )
    if ranked:
        layout.time = ranked[0]
        if not any(":" in cell for cell in layout.time.cells[:50]):
            is_clock = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?").fullmatch
            clocks = [c for c in columns if c.mostly(is_clock)]
            clocks += [c for c in named if c is not layout.time and c.mostly(re.compile(r"\d{6}").fullmatch)]
            layout.clock = clocks[0] if clocks else None


def _name_bars(values: list[Column], data: list[list[str]]) -> None:
    """Open, high, low and close show themselves by their order, whatever they are called."""
    if len(values) < 4:
        return
    mark = "," if any(re.search(r",\d{1,2}$|,\d{4}", cell) for cell in values[0].cells) else "."
    rows = [row for row in data if len(row) > values[3].index]
    table = np.array([numbers.parse([row[column.index] for row in rows], mark) for column in values[:4]])
    is_whole = np.isfinite(table).all(axis=0)
    if is_whole.sum() <= max(4, len(values[3].cells) / 2):
        return
    first, high, low, last = table[:, is_whole]
    with np.errstate(all="ignore"):
        inside = (high >= np.maximum(first, last)) & (low <= np.minimum(first, last)) & (low > 0)
        # Old bars are flat: their vendor knew only the close.
        crossing = ((last > first).any() and (last < first).any()) or (last == first).mean() > 0.9
        if inside.mean() > 0.98 and crossing and np.median(high / low) < 1.2:
            for column, role in zip(values, ("open", "high", "low", "close"), strict=False):
                column.role = role


def _pick(name: str, columns: list[Column]) -> list[Column]:
    for matches in (
        [c for c in columns if c.name == name],
        [c for c in columns if c.name.casefold() == name.strip().casefold()],
        [c for c in columns if c.name and headers.fold(c.name) == headers.fold(name) != ""],
        [c for c in columns if str(c.index + 1) == name],
    ):
        if matches:
            return matches
    return []


def listing(names: list[str]) -> str:
    """The first dozen names, quoted, for a message."""
    return ", ".join(map(repr, names[:12])) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def _find_series(layout: Layout, values: list[Column], data: list[list[str]], options: Options) -> None:
    unknown = [column for column in values if column.name and column.cells and column.role is None]
    if not any(column.role in headers.SERIES_ROLES for column in values):
        _name_bars(values, data)
    preferred = (
        headers.SERIES_ROLES[1:] + headers.SERIES_ROLES[:1]
        if options.values == "prices"
        else headers.SERIES_ROLES
    )
    by_role = ([column for column in values if column.role == role and column.cells] for role in preferred)
    not_volume = [column for column in values if column.role != "volume" or column.name.isupper()]
    layout.series = usual = next(filter(None, by_role), not_volume or values)
    chosen: list[Column] = []
    for name in options.columns:
        if found := _pick(name, values) or [column for column in usual if column.asset == name]:
            chosen += found
        elif layout.asset:
            layout.only_assets.append(name)
        else:
            raise FileError(
                f"it has no column of numbers named {name!r}; it has {listing([c.label for c in values])}"
            )
    layout.series = list({column.index: column for column in chosen or usual}.values())
    for column in layout.series if options.values is None else ():
        if re.fullmatch(r"(log|ln)(price|close)s?", headers.fold(column.name)):
            raise FileError(
                f"{column.shown} seems to hold logs of prices; give the prices, or their log returns"
            )
    read = {column.index for column in layout.series}
    layout.unread = [] if chosen else [column for column in unknown if column.index not in read]
    if layout.asset and len(layout.series) > 1:
        raise FileError(
            f"choose the column of values with --column: {listing([c.label for c in layout.series])}"
        )
    high, low = ([column for column in values if column.role == role] for role in ("high", "low"))
    if len(layout.series) == len(high) == len(low) == 1 and layout.series[0].role in headers.SERIES_ROLES:
        layout.high_low = high[0], low[0]
    if len(layout.series) == 1 and layout.series[0].role in headers.SERIES_ROLES:
        layout.variance = next((column for column in values if column.role == "variance"), None)
        if layout.series[0].role == "return" and not chosen:
            layout.spare_prices = next((c for c in values if headers.fold(c.name) == "price"), None)


def recognise(rows: list[list[str]], options: Options) -> Layout:
    """Work out a table's layout from its first rows. Raises FileError if they hold no series."""
    first = first_data_row(rows)
    layout = Layout(first, *_columns(rows, first))
    _find_time(layout, options)
    rest = [column for column in layout.columns if column is not layout.time and column is not layout.clock]
    texts = [column for column in rest if column.cells and not column.mostly(numbers.is_number)]
    repeats = layout.time and not layout.clock and len(set(layout.time.cells)) < 0.75 * len(layout.time.cells)
    labels = [
        c
        for c in rest
        if c.role == "asset"
        and c.cells
        and (
            c in texts
            or repeats
            or headers.fold(c.name) in _SURE_ASSETS
            or len(set(c.cells)) < len(c.cells) / 2
        )
    ]
    unnamed = [c for c in texts if not c.mostly(dates.is_date) and (repeats or not layout.header)]
    layout.asset = next(
        iter(sorted(labels, key=lambda c: headers.fold(c.name) == "name" or headers.is_id(c.name)) + unnamed),
        None,
    )
    ids = [c for c in rest if (headers.is_id(c.name) and _whole_numbers(c)) or (not c.name and _is_serial(c))]
    ids = [c for c in ids if len(ids) < len(rest) - len(texts) and not c.name.isupper()]  # ID is a ticker too
    if options.asset_column is not None:
        layout.asset = _stated(options.asset_column, "--asset-column", rest)
    elif layout.asset is None:
        layout.labels = [c for c in texts + ids if len(set(c.cells)) <= len(c.cells) / 2][:_MOST_LABELS]
    body = max((len(c.cells) for c in rest), default=0)
    notes = [c for c in rest if layout.header and not c.name and len(c.cells) < body / 2]
    skipped = {column.index for column in (*texts, *labels, *ids, *notes, layout.asset) if column}
    values = [c for c in rest if c.index not in skipped and (c.cells or c.name) and not _counts_rows(c)]
    for name in options.regressors:
        if not (found := _pick(name, values)):
            raise FileError(f"it has no column of numbers named {name!r} to use as a regressor")
        layout.regressors.append(found[0])
        values.remove(found[0])
    if (not any(column.cells for column in values) and len(rows) - first < 300) or not values:
        raise FileError("it has no column of numbers")
    _find_series(layout, values, rows[first:], options)
    return layout
