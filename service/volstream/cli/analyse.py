"""The commands that work on one file."""

import itertools
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

import volstream
from volkernels.arrays import Floats, Ints
from volstream.cli.output import as_text, print_csv, progress, remark
from volstream.cli.reading import bound, in_time_order, read, time_texts
from volstream.files.reader import Series
from volstream.settings import DAEMON_MODEL, load_settings, parse_pairs
from volstream.tables import table

if TYPE_CHECKING:
    from volstream.offline.fitting import FitResult
    from volstream.offline.results import PathResult


def _listed(values: Floats | Ints) -> Iterator[Any]:
    """As Python numbers, a piece at a time."""
    return itertools.chain.from_iterable(
        values[first : first + 100_000].tolist() for first in range(0, len(values), 100_000)
    )


def print_path(stamps: Ints | None, columns: dict[str, Floats]) -> None:
    """Print CSV with a column of times, empty if there are none, and then these columns."""
    count = len(next(iter(columns.values())))
    print_csv(
        ("time", *columns), zip(time_texts(stamps, count), *map(_listed, columns.values()), strict=True)
    )


def returns_command(options: Namespace) -> None:
    """Print the log returns that the file was read as, so that the user can check them."""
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
    """Say that a wait is coming, if the kernels are not in the cache yet."""
    from volkernels.jit import cache_directory

    directory = cache_directory()
    if directory is None or not any(directory.rglob("regression.project*")):
        remark("Compiling the kernels. This happens once." if directory else "Compiling the kernels.")


def read_series(options: Namespace, models: Sequence[str] = ()) -> Series:
    """The file's one series, with the columns that the models use as regressors."""
    from volkernels.models import get_model

    carried = (column for name in models or [options.model] for column in get_model(name).regressors.carried)
    options.regressor_columns = [
        column for column in dict.fromkeys(carried) if column not in ("lag", "range")
    ]
    series = read(options).only()
    announce_compilation()
    return series


def beside(series: Series, *models: str) -> dict[str, Any]:
    """The keywords that hand the rest of a series to an offline function, for these models."""
    from volkernels.models import get_model

    measured = [name for name in models if get_model(name).has_measure]
    if measured and not series.measures():
        raise ValueError(f"{measured[0]} needs a file with a high and a low, or with a realised variance")
    return series.keywords(with_measures=bool(measured))


def fit_series(series: Series, options: Namespace, **how: Any) -> "FitResult":
    """Fit with the flags --model, --fix and --seed, showing progress. `how` goes to `volstream.fit`."""
    with progress(f"Fitting {options.model}") as report:
        fixed = parse_pairs(options.fix)
        return volstream.fit(
            series.returns,
            options.model,
            fix=fixed,
            seed=options.seed,
            progress=report,
            **beside(series, options.model),
            **how,
        )


def _label(result: "PathResult", series: Series) -> None:
    result.index = None if series.times is None else list(time_texts(series.times, len(series.times)))


def fit_command(options: Namespace) -> None:
    """Print a model's estimates for the file's series, as a table or as JSON."""
    priors = {name.strip(): law for name, _, law in (prior.partition("=") for prior in options.prior)}
    result = fit_series(
        read_series(options), options, method=options.method, priors=priors, draws=options.draws
    )
    print(result.to_json() if options.json else result)


def filter_command(options: Namespace) -> None:
    """Fit, then print each return's filtered volatility, or with --smooth its smoothed one."""
    series = read_series(options)
    params = fit_series(series, options).params
    remark(f"Using {options.model} with " + ",".join(f"{name}={value:.6g}" for name, value in params.items()))
    with progress("Smoothing" if options.smooth else "Filtering"):
        estimate = volstream.smooth_volatility if options.smooth else volstream.filter_volatility
        result = estimate(
            series.returns, options.model, params, options.seed, **beside(series, options.model)
        )
    if options.json:
        _label(result, series)
        print(result.to_json())
    else:
        print_path(series.times, {"return": series.returns} | result.columns())


def diagnose_command(options: Namespace) -> None:
    """Fit, then print the tests of the residuals and the moments that the model implies."""
    series = read_series(options)
    params = fit_series(series, options).params
    result = volstream.diagnose(
        series.returns, options.model, params, options.seed, **beside(series, options.model)
    )
    print(result.to_json() if options.json else result)


def compare_command(options: Namespace) -> None:
    """Fit each of --models to the file's series, and print them in the order of their BIC."""
    from volstream.offline.checking import COMPARED

    models = options.models.split(",") if options.models else COMPARED
    series = read_series(options, models)
    with progress("Fitting") as report:
        result = volstream.compare(
            series.returns, models, options.seed, progress=report, **beside(series, *models)
        )
    print(result.to_json() if options.json else result)


def backtest_command(options: Namespace) -> None:
    """Walk through the file's series under the daemon's settings, and print its forecasts' scores."""
    flags = {
        key.removeprefix("setting."): text
        for key, text in vars(options).items()
        if key.startswith("setting.")
    }
    settings = load_settings(options.config, flags)
    series, start = read_series(options, [settings.model or DAEMON_MODEL]), options.start
    if start is not None:
        start = int(start) if start.isdecimal() else np.datetime64(bound(start, "--start"), "ns")
    with progress("Walking forward") as report:
        chosen, given = msgspec.to_builtins(settings), series.keywords(with_measures=True)
        result = volstream.backtest(
            series.returns, start, name=series.name, progress=report, **given, **chosen
        )
    _label(result, series)
    print(result.to_json() if options.json else result)


def simulate_command(options: Namespace) -> None:
    """Print simulated returns as CSV, in a form that `publish` and `fit` can read."""
    from volstream.offline.simulating import check_size

    check_size(options.size)
    first, step = bound(options.start, "--start"), options.step * 1e9
    if not (step >= 1 and first + step * options.size < 2**63):
        raise ValueError("--step must be positive, and the last time before the year 2262; shorten --step")
    stamps = first + round(step) * np.arange(options.size)
    with progress("Simulating"):
        result = volstream.simulate(
            options.size, options.model, parse_pairs(options.fix), options.seed, times=stamps
        )
    names = itertools.repeat(as_text(options.name), options.size)
    columns = {"return": result.returns, "true_volatility": result.volatility}
    if result.realised_variance is not None:
        columns["realised_variance"] = result.realised_variance
    rows = zip(time_texts(stamps, options.size), names, *map(_listed, columns.values()), strict=True)
    print_csv(("time", "asset", *columns), rows)


def models_command(options: Namespace) -> None:
    """Print the parameters of the named models, or of all that are registered."""
    from volkernels.models import MODEL_NAMES, get_model

    print(
        table(
            ("model", "parameters"),
            ((name, " ".join(get_model(name).names)) for name in options.names or MODEL_NAMES),
        )
    )
