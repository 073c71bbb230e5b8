"""The one reader of users' files: from a path to series of log returns, and a line that says how."""

import dataclasses
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from volkernels.arrays import Floats, Ints
from volstream import limits
from volstream.feeds.times import to_text
from volstream.files import bounds, codes, dates, headers, numbers, records, symbols
from volstream.files.cells import Cells, Faults, read_cells
from volstream.files.containers import open_rows
from volstream.files.layout import Column, Layout, listing, recognise
from volstream.files.options import FileError, Options, Rows

_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 200_000
_KINDS = {"prices": "prices", "log": "log returns", "simple": "simple returns"}


@dataclass
class Series:
    """One asset's returns, oldest first. Every array has a row for each return.

    Attributes:
        name: The asset's name.
        returns: Log returns, with NaN where one is missing.
        times: Nanoseconds since the epoch, or None if the file has no times.
        bars: The high and the low of each return's bar, in two columns, if the file has them.
        regressors: The columns that `Options.regressors` asked for, by name.
        realised_variance: Of each return's bar, if the file has it.
        prices: The price at the end of each return, if the file holds prices.
        start_prices: The price at its start.
        start_times: The time of that price.
    """

    name: str
    returns: Floats
    times: Ints | None
    bars: Floats | None = None
    regressors: dict[str, Floats] = field(default_factory=dict)
    realised_variance: Floats | None = None
    prices: Floats | None = None
    start_prices: Floats | None = None
    start_times: Ints | None = None

    def carried(self) -> dict[str, Floats]:
        """What each row says that may explain the next return."""
        if self.bars is None:
            return self.regressors
        high, low = self.bars.T
        with np.errstate(all="ignore"):
            return self.regressors | {"range": np.where((high > low) & (low > 0), np.log(high / low), np.nan)}

    def measures(self) -> dict[str, Floats]:
        """The offline functions' keywords `high`, `low` and `realised_variance`, as far as it has them."""
        found = {} if self.bars is None else {"high": self.bars[:, 0], "low": self.bars[:, 1]}
        return (
            found if self.realised_variance is None else found | {"realised_variance": self.realised_variance}
        )

    def keywords(self, *, with_measures: bool) -> dict[str, Any]:
        """What an offline function takes beside the returns."""
        return {"times": self.times, "regressors": self.carried()} | (
            self.measures() if with_measures else {}
        )

    def take(self, rows: Ints | slice) -> "Series":
        """The same series with only these rows."""
        arrays: dict[str, Any] = {n: v[rows] for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        regressors = {name: values[rows] for name, values in self.regressors.items()}
        return dataclasses.replace(self, regressors=regressors, **arrays)


@dataclass
class Dataset:
    """All the series in a file, and one line that tells the user how it was read."""

    series: list[Series]
    summary: str

    def only(self) -> Series:
        """The file's one series. Raises FileError, with the names to choose from, if there are several."""
        if len(self.series) > 1:
            raise FileError(
                "the file holds several series; choose one with --column: "
                f"{listing([s.name for s in self.series])}"
            )
        return self.series[0]


def _has_percent_signs(column: Column) -> bool:
    return any("%" in cell for cell in column.cells)


def _look_like_returns(values: Floats) -> bool | None:
    """Returns change sign; prices do not. None for small positive values, which may be either."""
    known = values[~np.isnan(values)]
    if len(known) and ((known < 0).mean() > 0.1 or (known == 0).mean() > 0.5):
        return True
    return False if len(known) and np.median(known) >= 0.5 else None


def _kind(layout: Layout, cells: Cells, options: Options) -> str:
    if options.values:
        return options.values
    first = layout.series[0]
    marked = any(map(_has_percent_signs, layout.series))
    if marked or (first.role == "return" and re.search(r"(?i)%|simple", first.name)):
        return "log" if re.match(r"(?i)log", first.name) else "simple"
    if options.percent or first.role == "return":
        return "log"
    if first.role in headers.SERIES_ROLES:
        return "prices"
    signs = {column.label: _look_like_returns(cells.values[column.index]) for column in layout.series}
    if True in signs.values() and False in signs.values():
        returns, prices = (next(label for label in signs if signs[label] == sign) for sign in (True, False))
        raise FileError(
            f"the column {returns!r} looks like returns and {prices!r} like prices; "
            "choose with --column, or state which they all are with --prices or --returns"
        )
    return "log" if True in signs.values() else "prices"


def _in_percent(column: Column, kind: str, options: Options) -> bool:
    return kind != "prices" and (options.percent or "%" in column.name or _has_percent_signs(column))


def _in_order(rows: Ints, values: Floats, cells: Cells, faults: Faults) -> Ints:
    """Oldest first, and each time once."""
    if cells.times is None:
        return rows
    steps = np.diff(cells.times[rows])
    if (steps > 0).all():
        return rows
    if (steps < 0).any():
        faults.counts["series newest first" if (steps <= 0).all() else "series put in order"] += 1
        rows = rows[np.argsort(cells.times[rows], kind="stable")]
    repeats = np.flatnonzero(np.diff(cells.times[rows]) == 0) + 1
    now, before = values[rows[repeats]], values[rows[repeats - 1]]
    clashes = repeats[(now != before) & ~(np.isnan(now) & np.isnan(before))]
    if faults.last_wins:
        faults.counts["ticks replaced by a later one with their time"] += len(repeats)
        return np.delete(rows, repeats - 1)
    if len(clashes):
        row, earlier = rows[clashes[0]], rows[clashes[0] - 1]
        problem = (
            f"it repeats the time {to_text(int(cells.times[row]))} of line "
            f"{cells.lines[earlier]} with another value (if it holds several assets, see --asset-column; "
            "an hour that summer time's end repeats needs offsets, such as +02:00)"
        )
        faults.found(cells.lines[row], problem, len(clashes))
    faults.counts["repeated rows dropped"] += len(repeats) - len(clashes)
    return np.delete(rows, repeats)


def _fill_from_prices(returns: Floats, prices: Floats) -> None:
    """As in the daemon: a price counts where the return is missing, if the tick before was a price too."""
    is_price = np.isnan(returns) & (prices > 0)
    known = np.flatnonzero(is_price | ~np.isnan(returns))
    follows = is_price[known[1:]] & is_price[known[:-1]]
    now, before = known[1:][follows], known[:-1][follows]
    returns[now] = np.log(prices[now]) - np.log(prices[before])


def _series(
    name: str,
    column: Column,
    rows: Ints,
    layout: Layout,
    cells: Cells,
    kind: str,
    options: Options,
    faults: Faults,
) -> Series:
    values = cells.values[column.index]
    if _in_percent(column, kind, options) and not _has_percent_signs(column):
        values = values / 100
    lowest = {"prices": 0.0, "simple": -1.0, "log": -limits.LARGEST_RETURN}[kind]
    if kind == "prices" and options.signed_prices and not options.skip_bad:
        lowest = -np.inf
    impossible = (values[rows] <= lowest) | (
        values[rows] > (np.inf if kind == "prices" else limits.LARGEST_RETURN)
    )
    if impossible.any():
        row = rows[impossible][0]
        hint = {
            "prices": " (if they are returns, pass --returns)",
            "simple": " (if in percent, pass --percent)",
        }
        problem = (
            f"{values[row]:g} in the column {column.label!r} is impossible "
            f"for {_KINDS[kind]}{hint.get(kind, '')}"
        )
        faults.found(cells.lines[row], problem, int(impossible.sum()))
        rows = rows[~impossible]
    if kind == "prices":
        priced = rows[~np.isnan(values[rows])]
        faults.counts["entries with no price skipped"] += len(rows) - len(priced)
        rows = _in_order(priced, values, cells, faults)
        prices, times = values[rows], None if cells.times is None else cells.times[rows]
        series = Series(name, np.diff(np.log(np.where(prices > 0, prices, np.nan))), None)
        series.prices, series.start_prices, rows = prices[1:], prices[:-1], rows[1:]
        if times is not None:
            series.times, series.start_times = times[1:], times[:-1]
    else:
        rows = _in_order(rows, values, cells, faults)
        if len(layout.series) > 1:  # blanks before a listing and after a delisting are not missing returns
            known = np.flatnonzero(~np.isnan(values[rows]))
            rows = rows[known[0] : known[-1] + 1] if len(known) else rows[:0]
        returns = np.log1p(values[rows]) if kind == "simple" else values[rows]
        if layout.spare_prices:
            _fill_from_prices(returns, cells.values[layout.spare_prices.index][rows])
        faults.counts["missing returns"] += int(np.isnan(returns).sum())
        series = Series(name, returns, None if cells.times is None else cells.times[rows])
    if layout.variance:
        series.realised_variance = cells.values[layout.variance.index][rows]
    if layout.high_low:
        series.bars = np.column_stack([cells.values[bound.index][rows] for bound in layout.high_low])
    pairs = zip(options.regressors, layout.regressors, strict=True)
    series.regressors = {name: cells.values[regressor.index][rows] for name, regressor in pairs}
    return series


def _stem(path: str) -> str:
    stem = re.sub(r"(\.[A-Za-z]\w{1,6})+$", "", Path(path).name)
    stem = "".join(filter(str.isprintable, stem))[: limits.NAME_LENGTH].strip()
    return stem if stem not in ("", "-") else "series"


def _parts(path: str, layout: Layout, cells: Cells) -> list[tuple[str, Column, Ints]]:
    """The name, the column and the rows of each series."""
    rows = (
        np.arange(len(cells.lines))
        if cells.times is None
        else np.flatnonzero(cells.times != dates.UNREADABLE)
    )
    if cells.assets is None:
        stem = _stem(path)
        alone = len(layout.series) == 1
        names = [c.asset or (stem if alone and (c.role or not c.name) else c.label) for c in layout.series]
        uses = Counter(names)
        names = [
            f"{n} {c.label}" if uses[n] > 1 and n != c.label else n
            for n, c in zip(names, layout.series, strict=True)
        ]
        return [(name, column, rows) for name, column in zip(names, layout.series, strict=True)]
    if unknown := [name for name in layout.only_assets if name not in cells.asset_names]:
        raise FileError(
            f"it has no column or asset named {unknown[0]!r}; its assets are {listing(cells.asset_names)}"
        )
    rows = rows[np.argsort(cells.assets[rows], kind="stable")]
    groups = np.split(rows, cells.assets[rows].searchsorted(np.arange(1, len(cells.asset_names))))
    pairs = zip(cells.asset_names, groups, strict=True)
    return [(name, layout.series[0], own) for name, own in pairs if name in (layout.only_assets or [name])]


def _doubts(series: list[Series], layout: Layout, kind: str) -> Iterator[str]:
    if layout.unread:
        yield f"not read: {listing([column.name for column in layout.unread])} (see --column)"
    if kind != "prices":
        known = [values for one in series if len(values := one.returns[~np.isnan(one.returns)]) > 2]
        if any((values > 0.5).all() for values in known):
            yield "warning: they look like prices (see --prices)"
        elif any(np.abs(values).mean() > 0.2 for values in known):
            yield "warning: they look like percentages (see --percent and --simple)"
    spellings: dict[str, str] = {}
    for one in series:
        if (other := spellings.setdefault(one.name.casefold().rstrip("."), one.name)) != one.name:
            yield f"warning: {other!r} and {one.name!r} are read as two assets"
            break


def _summary(series: list[Series], layout: Layout, kind: str, options: Options, notes: list[str]) -> str:
    source = layout.series[0].shown if len(layout.series) == 1 else f"{len(layout.series)} columns"
    in_percent = " in percent" if _in_percent(layout.series[0], kind, options) else ""
    how = [
        *notes,
        "" if layout.time else "no times",
        f"assets from {layout.asset.shown}" if layout.asset else "",
        f"{_KINDS[kind]}{in_percent} from {source}",
    ]
    total = sum(len(one.returns) for one in series)
    return f"{total:,} returns of {len(series)} series: {'; '.join(filter(None, how))}"


def _sample(rows: Iterator[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    sample = list(itertools.islice(rows, 60))
    width = max((len(row) for _, row in sample), default=1)
    return sample + list(itertools.islice(rows, min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(width, 1))))


def _table(
    rows: Rows, options: Options, notes: list[str], warnings: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """The rows that count: those of the main table, or the ticks that the stated fields make of a table."""
    sample = _sample(rows)
    if records.MAPPED in notes:
        return itertools.chain(sample, rows)
    if layouts := options.layouts():
        return records.rows(
            records.of_table(itertools.chain(sample, rows), layouts[0]), layouts, options, notes
        )
    if "JSON" in notes or "Parquet" in notes:
        return itertools.chain(sample, rows)
    return bounds.main_table(sample, rows, warnings)


def _blank_codes(layout: Layout, cells: Cells, options: Options, faults: Faults) -> None:
    for column in layout.series:
        for code in codes.blank(cells.values[column.index], options.missing):
            faults.counts[f"entries of {code:g} taken as missing"] += 1


def _check_one_symbol(layout: Layout, cells: Cells) -> None:
    for column in layout.labels:
        labels = cells.labels.get(column.index)
        if labels is not None and symbols.splits_prices(labels, cells.values[layout.series[0].index]):
            raise FileError(
                f"the prices jump wherever {column.shown} changes, so it may name several assets; "
                f"state which with --asset-column {column.label} or --asset-column none"
            )


def _read(path: str, options: Options) -> Dataset:
    notes: list[str] = []
    warnings: list[str] = []
    faults = Faults(options.skip_bad)
    with open_rows(path, options, notes) as all_rows:
        rows = _table(all_rows, options, notes, warnings)
        sample = _sample(rows)
        if records.MAPPED in notes:  # the cells are no longer spelled as in the file
            faults.last_wins = True
            options = dataclasses.replace(options, decimal=".", time_column=None, asset_column=None)
        layout = recognise([row for _, row in sample], options)
        layout.is_worksheet = any(note.startswith("xls") for note in notes)
        above = sum(any(map(str.strip, row)) for _, row in sample[: layout.first_row])
        faults.counts["other lines above the table"] = above - 1 if layout.header else above
        own, others = (
            [cell for c in group[:50] for cell in c.cells[:300]] for group in (layout.series, layout.columns)
        )
        decimal = options.decimal or numbers.decimal_mark(own, others, usually_comma="semicolons" in notes)
        if decimal == ",":
            notes.append("decimal commas")
        cells = read_cells(
            itertools.chain(sample[layout.first_row :], rows), layout, decimal, options, faults, notes
        )
    _blank_codes(layout, cells, options, faults)
    kind, series = _kind(layout, cells, options), []
    if kind == "prices":
        _check_one_symbol(layout, cells)
    for name, column, own_rows in _parts(path, layout, cells):
        try:
            limits.check_name(name)
        except ValueError as error:
            faults.found(
                cells.lines[own_rows[0]] if layout.asset and len(own_rows) else sample[0][0], str(error)
            )
            continue
        one = _series(name, column, own_rows, layout, cells, kind, options, faults)
        if len(one.returns):
            series.append(one)
        # Adding 0 too keeps this count's place in the summary the same for every file.
        faults.counts["series with no return skipped"] += 0 if len(one.returns) else 1
    if not series:
        raise FileError("it yields no return")
    [(commonest, uses)] = Counter(one.name for one in series).most_common(1)
    if uses > 1:
        raise FileError(f"two columns are named {commonest!r}; choose by position with --column")
    dataset = Dataset(series, "")
    if options.name is not None:
        try:
            limits.check_name(options.name)
        except ValueError as error:
            raise FileError(f"--name: {error}") from None
        dataset.only().name = options.name
    counts = [f"{count:,} {what}" for what, count in faults.counts.items() if count]
    dataset.summary = "; ".join(
        [_summary(series, layout, kind, options, notes), *counts, *warnings, *_doubts(series, layout, kind)]
    )
    return dataset


def read_returns(path: str | os.PathLike[str], options: Options | None = None, **stated: Any) -> Dataset:
    """Read a file of prices or returns, in any of the layouts and formats that are recognised.

    Args:
        path: The file's path, or `-` for standard input.
        options: Whatever the user has stated about it.
        **stated: The same by name, such as `columns=["Close"]`, `values="simple"`, `percent=True`,
            `date_order="dmy"`, `zone="Asia/Tokyo"` or `feed="binance-kline"`. `Options` lists them all.

    Returns:
        One of `series` for each asset, with its `name`, log `returns` and `times`, and a `summary` of how
        the file was read. `only()` gives the series of a file that has one.

    Raises:
        FileError: It cannot be read. The message names the cause, and the flag that settles it.
    """
    path, options = os.fspath(path), dataclasses.replace(options or Options(), **stated)
    shown = "standard input" if path == "-" else path
    try:
        dataset = _read(path, options)
    except FileError as error:
        raise FileError(f"{shown}: {error}") from None
    dataset.summary = f"Read {shown} as {dataset.summary}"
    return dataset
