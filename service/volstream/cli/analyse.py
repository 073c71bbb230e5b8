"""The commands that work on one file."""

import itertools
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

import volstream
from volkernels.arrays import Floats, Ints
from volstream.cli.output import as_text, print_csv, progress, remark
from volstream.cli.reading import in_time_order, read, time_texts
from volstream.files.reader import Series
from volstream.settings import parse_pairs

if TYPE_CHECKING:
    from volstream.offline.fitting import FitResult


def _listed(values: Floats | Ints) -> Iterator[Any]:
    """As Python numbers, a piece at a time."""
    return itertools.chain.from_iterable(
        values[first : first + 100_000].tolist() for first in range(0, len(values), 100_000)
    )


def print_path(stamps: Ints | None, columns: dict[str, Floats]) -> None:
    count = len(next(iter(columns.values())))
    print_csv(
        ("time", *columns), zip(time_texts(stamps, count), *map(_listed, columns.values()), strict=True)
    )


def returns_command(options: Namespace) -> None:
    dataset = read(options)
    owners, order = in_time_order(dataset)
    names = [as_text(series.name) for series in dataset.series]
    stamps = [series.times for series in dataset.series if series.times is not None]
    texts = time_texts(np.concatenate(stamps)[order] if stamps else None, len(order))
    returns = np.concatenate([series.returns for series in dataset.series])[order]
    print_csv(
        ("time", "asset", "return"),
        zip(texts, map(names.__getitem__, _listed(owners)), _listed(returns), strict=True),
    )


def announce_compilation() -> None:
    from volkernels.jit import cache_directory

    directory = cache_directory()
    if directory is None or not any(directory.rglob("regression.project*")):
        remark("Compiling the kernels. This happens once." if directory else "Compiling the kernels.")


def _fit(series: Series, options: Namespace) -> "FitResult":
    announce_compilation()
    with progress(f"Fitting {options.model}"):
        method = getattr(options, "method", None)
        return volstream.fit(series.returns, options.model, method, parse_pairs(options.fix), options.seed)


def fit_command(options: Namespace) -> None:
    result = _fit(read(options).only(), options)
    print(result.to_json() if options.json else result)


def filter_command(options: Namespace) -> None:
    series = read(options).only()
    fitted = _fit(series, options)
    remark(
        f"Filtering with {options.model}: "
        + ",".join(f"{name}={value:.6g}" for name, value in fitted.params.items())
    )
    result = volstream.filter_volatility(series.returns, options.model, fitted.params, options.seed)
    if options.json:
        result.index = None if series.times is None else list(time_texts(series.times, len(series.times)))
        print(result.to_json())
    else:
        print_path(series.times, {"return": series.returns} | result.columns())
