"""The file that a command was given."""

import re
from argparse import Namespace
from collections.abc import Iterator

import msgspec
import numpy as np

from volkernels.arrays import Ints
from volstream.cli.output import progress, remark
from volstream.feeds import presets, times
from volstream.files.options import Options
from volstream.files.reader import Dataset, read_returns
from volstream.settings import Settings, load_settings

_SECOND, _DAY = 10**9, 86_400 * 10**9


def _nanoseconds(moment: np.datetime64) -> int:
    return int(moment.astype("datetime64[ns]").astype(np.int64))


def bound(text: str, flag: str, *, last: bool = False) -> int:
    """A flag's date or time, in nanoseconds since the epoch.

    A year, a month or a day gives its first instant or, with `last`, its last. `flag` is for the message.
    """
    try:
        if re.fullmatch(r"(1[7-9]|2[01])\d\d(-\d\d){0,2}", text):
            period = np.datetime64(text)  # adding 1 gives the next year, month or day
            return _nanoseconds(period + 1) - 1 if last else _nanoseconds(period)
        if last and len(text) == len("20240131"):
            return times.from_text(text) + _DAY - 1
        return times.from_text(text)
    except ValueError:
        raise ValueError(
            f"{flag} needs a date such as 2024-01-31, or an RFC 3339 time, not {text!r}"
        ) from None


def read(options: Namespace, settings: Settings | None = None, *, signed_prices: bool = False) -> Dataset:
    """Read the command's file as its flags say, cut it to --from and --to, and say how it was read.

    The layout in a daemon's `settings` is used if the file's records have it.
    """
    settings, stated = settings or Settings(), load_settings(flags={"fields": options.fields}, environment={})
    first = bound(options.first, "--from") if options.first else -(2**63)
    last = bound(options.last, "--to", last=True) if options.last else 2**63 - 1
    same: tuple[str, ...] = (
        "values",
        "percent",
        "date_order",
        "decimal",
        "encoding",
        "sheet",
        "name",
        "skip_bad",
    )
    same += ("time_column", "asset_column", "zone", "feed")
    regressors = tuple(getattr(options, "regressor_columns", ()))
    with progress("Reading"):
        given = Options(
            tuple(options.column),
            regressors=regressors,
            missing=tuple(options.missing),
            fields=msgspec.to_builtins(stated.fields),
            corrections=settings.corrections,
            likely_layouts=tuple(presets.layouts(settings.feed, settings.fields)),
            signed_prices=signed_prices,
            **{name: getattr(options, name) for name in same},
        )
        dataset = read_returns(options.file, given)
    if options.first or options.last:
        kept = []
        for series in dataset.series:
            if series.times is None:
                raise ValueError("--from and --to need a file with times")
            kept.append(series.take(np.flatnonzero((series.times >= first) & (series.times <= last))))
        dataset.series = [series for series in kept if len(series.returns)]
        if not dataset.series:
            raise ValueError("no return lies between --from and --to")
        dataset.summary += f"; {sum(len(series.returns) for series in kept):,} within the dates"
    remark(dataset.summary)
    return dataset


def time_texts(stamps: Ints | None, count: int) -> Iterator[str]:
    """Times as RFC 3339 texts, or `count` empty ones if the file had no times."""
    if stamps is None:
        yield from [""] * count
        return
    unit = "ns" if (stamps % _SECOND).any() else "s"
    for first in range(0, count, 100_000):
        yield from np.datetime_as_string(
            stamps[first : first + 100_000].view("datetime64[ns]"), unit, "UTC"
        ).tolist()  # type: ignore[call-overload]


def in_time_order(dataset: Dataset) -> tuple[Ints, Ints]:
    """Of every return, its series and its place among all the series' returns end to end."""
    owners = np.repeat(np.arange(len(dataset.series)), [len(series.returns) for series in dataset.series])
    keys = [np.arange(len(s.returns)) if s.times is None else s.times for s in dataset.series]
    order = np.argsort(np.concatenate(keys), kind="stable")
    return owners[order], order
