"""Reads the chosen columns of all rows into arrays, a piece at a time, so memory stays near their size."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from volkernels.arrays import Floats, Ints
from volstream.feeds import zones
from volstream.files import dates, headers, numbers
from volstream.files.layout import Column, Layout
from volstream.files.options import MOST_COLUMNS, MOST_ROWS, MOST_VALUES, FileError, Options

_ROWS_PER_PIECE = 300
"""Few, so that they are freed before the garbage collector moves them to its costly old generation."""
_Piece = list[tuple[int, list[str]]]


@dataclass
class Faults:
    """Raises the first fault, or counts them all if the user has asked to skip them."""

    skip: bool
    counts: Counter[str] = field(default_factory=Counter)
    last_wins: bool = False
    """Whether a repeated time is no fault, as with a vendor's trades and corrected bars."""

    def found(self, line: int, problem: str, count: int = 1) -> None:
        """Report `count` faulty entries, of which the first is on this line."""
        if not self.skip:
            raise FileError(f"line {line}: {problem}. Correct it, or pass --skip-bad")
        self.counts["bad entries skipped"] += count


@dataclass
class Cells:
    """A table's chosen columns as arrays, with an element for each row of data."""

    lines: Ints
    """Where each row is in the file, for messages."""
    times: Ints | None
    """Nanoseconds since the epoch, or `dates.UNREADABLE`."""
    assets: Ints | None
    """In a long table, each row's position in `asset_names`."""
    asset_names: list[str]
    values: dict[int, Floats]
    """By column index. NaN where missing."""
    labels: dict[int, Ints]
    """Of each of the layout's `labels`, by column index: a number for each distinct text."""


def _is_data(cells: list[str], layout: Layout) -> bool:
    """Faulty rows count too, so that they are refused and not taken for closing text."""
    has_value = any(numbers.is_number(cells[column.index]) for column in layout.series)
    if layout.time is None:
        return has_value or numbers.is_missing(cells[layout.series[0].index])
    time = cells[layout.time.index]
    return bool(has_value and re.search(r"\d|^$", time)) or dates.is_date(time) or numbers.is_number(time)


def _data_rows(piece: _Piece, layout: Layout, faults: Faults, footer: list[int]) -> _Piece:
    """Pads short rows, and sets aside empty lines, comments, repeated headers and closing text."""
    width, kept = len(layout.columns), []
    key = (layout.time or layout.series[0]).index
    for line, row in piece:
        if not footer and len(row) == width and row[key][:1].isdigit():
            kept.append((line, row))
            continue
        cells = [numbers.clean(cell) for cell in row] + [""] * (width - len(row))
        if not any(cells):
            continue
        is_comment = cells[0].startswith("#") and not numbers.is_missing(cells[0])
        if is_comment or (layout.header and cells[: len(layout.header)] == layout.header):
            faults.counts["comments or repeated headers"] += 1
            continue
        if not _is_data(cells, layout):
            footer.append(line)
            continue
        if footer:
            faults.found(footer[0], "it is neither data nor the end of the table", len(footer))
            footer.clear()
        if any(cells[width:]) and (layout.is_worksheet or not cells[width]):
            faults.counts["notes beside the table"] += 1
            kept.append((line, cells[:width]))
        elif any(cells[width:]):
            faults.found(
                line, f"it has more than the {width} cells of the header (a separator inside a number?)"
            )
        else:
            kept.append((line, cells[:width]))
    return kept


def _clock(cell: str) -> str:
    return f"{cell[:2]}:{cell[2:4]}:{cell[4:]}" if len(cell) == 6 and cell.isdecimal() else cell


class _TimeReader:
    """Reads the column of times under every order of day and month that is possible, and picks one last."""

    def __init__(self, layout: Layout, time: Column, options: Options) -> None:
        self._time, self._clock = time, layout.clock
        self.example = next(filter(dates.depends_on_order, time.cells), "")
        orders: Sequence[str] = [""]
        if options.date_order:
            orders = [options.date_order]
        elif self.example:
            orders = dates.ORDERS
        self._read: dict[str, list[Ints]] = {order: [] for order in orders}
        self._first_bad: dict[str, str] = {}
        self._count = dates.counted(
            time.cells, named_date=time.name != "t" and headers.role(time.name) != "time"
        )
        in_header = re.findall(
            r"[(\[]([\w/]+)[)\]]", f"{time.name} {layout.clock.name if layout.clock else ''}"
        )
        self._zone = options.zone or next(filter(zones.is_name, in_header), "")
        try:
            if self._zone:
                zones.named(self._zone)
        except ValueError as error:
            raise FileError(f"{error}; state the zone of its times with --zone") from None

    def add(self, columns: list[Sequence[str]]) -> None:
        cells = columns[self._time.index]
        if self._clock:
            cells = [
                f"{day} {_clock(clock.strip())}".strip()
                for day, clock in zip(cells, columns[self._clock.index], strict=True)
            ]
        failures = {}
        for order, parts in self._read.items():
            parts.append(dates.parse(cells, order, self._count, self._zone))
            bad = np.flatnonzero(parts[-1] == dates.UNREADABLE)
            failures[order] = len(bad)
            if len(bad):
                self._first_bad.setdefault(order, cells[bad[0]])
        for order in [order for order, count in failures.items() if count > min(failures.values()) + 100]:
            del self._read[order]

    def finish(self, lines: Ints, faults: Faults, notes: list[str]) -> Ints:
        readings = {order: np.concatenate(parts) for order, parts in self._read.items()}
        order = dates.choose_order(readings, self.example)
        bad = np.flatnonzero(readings[order] == dates.UNREADABLE)
        if len(bad):
            faults.found(
                lines[bad[0]], f"cannot read {self._first_bad[order][:80]!r} as a date or a time", len(bad)
            )
        how = self._count or {"dmy": "day first", "mdy": "month first", "ymd": "year first"}.get(order)
        how = ", ".join(filter(None, (how, self._zone)))
        sources = " and ".join(column.shown for column in (self._time, self._clock) if column)
        notes.append(f"time from {sources} ({how})" if how else f"time from {sources}")
        return readings[order]


def read_cells(
    rows: Iterator[tuple[int, list[str]]],
    layout: Layout,
    decimal: str,
    options: Options,
    faults: Faults,
    notes: list[str],
) -> Cells:
    """Parse the columns that the layout names, from numbered rows that begin at the first row of data.

    `decimal` is the decimal mark. `notes` receives how the times were read.
    """
    needed = {column.index: column for column in (*layout.series, *layout.regressors)}
    extras = (*(layout.high_low or ()), layout.variance, layout.spare_prices)
    wanted = {column.index: column for column in extras if column} | needed
    label_codes: dict[int, dict[str, int]] = {column.index: {} for column in layout.labels}
    labels: dict[int, list[Ints]] = {index: [] for index in label_codes}
    values: dict[int, list[Floats]] = {index: [] for index in wanted}
    times = layout.time and _TimeReader(layout, layout.time, options)
    lines: list[Ints] = []
    assets: list[Ints] = []
    codes: dict[str, int] = {}
    footer: list[int] = []
    total = 0
    while piece := list(itertools.islice(rows, _ROWS_PER_PIECE)):
        total += len(piece)
        if total > MOST_ROWS or total * len(wanted) > MOST_VALUES:
            raise FileError(f"it has more than {MOST_ROWS:,} rows or {MOST_VALUES:,} values; split it")
        if not (piece := _data_rows(piece, layout, faults, footer)):
            continue
        lines.append(np.array([line for line, _ in piece]))
        columns: list[Sequence[str]] = list(zip(*(row for _, row in piece), strict=True))
        for index, column in wanted.items():
            read = numbers.parse(columns[index], decimal)
            bad = np.flatnonzero(np.isinf(read))
            if len(bad) and index in needed:
                cell = columns[index][bad[0]][:80]
                faults.found(
                    lines[-1][bad[0]],
                    f"{cell!r} in the column {column.label!r} is not a finite number",
                    len(bad),
                )
            read[bad] = np.nan
            values[index].append(read)
        if times:
            times.add(columns)
        for index, known in list(label_codes.items()):
            labels[index].append(
                np.array([known.setdefault(c, len(known)) for c in columns[index]], np.int32)
            )
            if len(known) > MOST_COLUMNS:  # free text, and no symbols
                del labels[index], label_codes[index]
        if layout.asset:
            named = {
                c: codes.setdefault(numbers.as_name(c), len(codes))
                for c in dict.fromkeys(columns[layout.asset.index])
            }
            assets.append(np.array([named[cell] for cell in columns[layout.asset.index]], np.int32))
    if not lines:
        raise FileError("it has no rows of data")
    faults.counts["lines of text after the table"] = len(footer)
    all_lines = np.concatenate(lines)
    return Cells(
        all_lines,
        times.finish(all_lines, faults, notes) if times else None,
        np.concatenate(assets) if assets else None,
        list(codes),
        {index: np.concatenate(values.pop(index)) for index in wanted},
        {index: np.concatenate(parts) for index, parts in labels.items()},
    )
