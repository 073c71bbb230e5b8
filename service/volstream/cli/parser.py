"""Every command and flag."""

import argparse
import os
import re
import typing
from argparse import ArgumentParser

from volstream.settings import DEFAULT_GRPC, DEFAULT_MODEL, SECRETS, TABLES, Settings


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers with commas between them, not {text!r}") from None


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**31:
        raise argparse.ArgumentTypeError(f"expected a whole number from 0 to {2**31 - 1}, not {text!r}")
    return int(text)


def _metavar(setting: str) -> str:
    if setting in ("fix", "fields"):
        return "K=V,..."
    return "JSON" if setting in TABLES else setting.split("_")[-1].upper()


def _settings(parser: ArgumentParser, prefix: str | tuple[str, ...] = "") -> None:
    """A flag for each setting whose name starts with `prefix`. Flags that are not given leave no value."""
    parser.add_argument("--config", metavar="FILE", help="a TOML file of settings")
    for name, hint in typing.get_type_hints(Settings, include_extras=True).items():
        if name.startswith(prefix) and name not in SECRETS:
            kind, meta = typing.get_args(hint)
            default, flag = getattr(Settings(), name), "--" + name.replace("_", "-")
            about = meta.description + (
                f" (default: {default})" if default and name != "fields" and kind is not bool else ""
            )
            shared = {"dest": f"setting.{name}", "default": argparse.SUPPRESS, "help": about}
            if kind is bool:
                parser.add_argument(flag, action=argparse.BooleanOptionalAction, **shared)
            else:
                parser.add_argument(flag, metavar=_metavar(name), **shared)


def _server(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the daemon", "A token is taken from VOLSTREAM_TOKEN or --token-file.")
    group.add_argument("--server", metavar="HOST:PORT", help=f"or VOLSTREAM_SERVER (default: {DEFAULT_GRPC})")
    group.add_argument("--token-file", metavar="FILE", help="holds a bearer token")
    group.add_argument("--tls", action="store_true", help="connect over TLS")
    group.add_argument("--ca-file", metavar="FILE", help="PEM certificates to trust; implies --tls")
    group.add_argument("--cert-file", metavar="FILE", help="PEM client certificate and key; implies --tls")


def _json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def _file(
    parser: ArgumentParser,
    about: str = "CSV, TSV, xlsx, xls, Parquet or JSON Lines, also in zip or gzip; - for standard input",
) -> None:
    parser.add_argument("file", metavar="FILE", help=about)
    group = parser.add_argument_group("reading the file")
    group.add_argument(
        "--column",
        metavar="C",
        action="append",
        default=[],
        help="a column's name or position, or an asset; may be repeated",
    )
    group.add_argument("--from", dest="first", metavar="D", help="the first date or time of a return")
    group.add_argument("--to", dest="last", metavar="D", help="the last; a date includes its whole day")
    kinds = group.add_mutually_exclusive_group()
    for flag, kind, what in (
        ("prices", "prices", "prices"),
        ("returns", "log", "log returns"),
        ("simple", "simple", "simple returns"),
    ):
        kinds.add_argument(
            f"--{flag}", dest="values", action="store_const", const=kind, help=f"the values are {what}"
        )
    group.add_argument("--percent", action="store_true", help="the returns are in percent: divide by 100")
    group.add_argument("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates such as 01/02/2024")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--encoding", help="such as cp1251 or shift_jis")
    group.add_argument("--sheet", help="of a workbook, or a file in a zip")
    group.add_argument("--name", help="the asset's name, for a file of one series")
    group.add_argument("--skip-bad", action="store_true", help="skip and count what cannot be read")
    group.add_argument("--time-column", metavar="C", help="the column of times, or none")
    group.add_argument("--asset-column", metavar="C", help="the column of assets' names, or none")
    group.add_argument("--zone", help="of times that name none, such as Asia/Tokyo (default: UTC)")
    group.add_argument(
        "--missing", metavar="N", type=float, action="append", default=[], help="a number that means no value"
    )
    group.add_argument("--feed", default="", help="a vendor's layout of records, such as binance-trade")
    group.add_argument("--fields", metavar="K=PATH,...", default="", help="where a record has each field")


def _model(parser: ArgumentParser) -> None:
    parser.add_argument("--model", metavar="M", default=DEFAULT_MODEL, help=f"default: {DEFAULT_MODEL}")
    parser.add_argument("--fix", metavar="K=V,...", default="", help="parameters to hold fixed")
    parser.add_argument("--seed", metavar="N", type=int, default=0)


class _Commands:
    """Adds commands. The command `some-name` runs the function `some_name_command` of its module in `cli`."""

    def __init__(self, parser: ArgumentParser) -> None:
        self._commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(
        self, name: str, module: str, about: str, *parts: typing.Callable[[ArgumentParser], None]
    ) -> ArgumentParser:
        parser = self._commands.add_parser(
            name, help=about, description=about[0].upper() + about[1:] + ".", allow_abbrev=False
        )
        # Before Python 3.14, argparse takes a value such as -1,1 for a flag.
        parser._negative_number_matcher = re.compile(r"-\.?\d")
        parser.set_defaults(handler=f"{module}:{name.replace('-', '_')}_command")
        for part in parts:
            part(parser)
        return parser


def _asset(parser: ArgumentParser) -> None:
    parser.add_argument("asset", metavar="ASSET")
    _server(parser)


def _daemon_commands(commands: _Commands) -> None:
    demo = commands.add("demo", "demo", "replay the ECB's exchange rates through a daemon, with a live table")
    demo.add_argument("--seconds", type=float, default=60.0, help="how long the replay takes (default: 60)")
    commands.add("serve", "serve", "run the daemon", _settings)
    commands.add("settings", "serve", "check the settings, and print those in force", _settings)
    publish = commands.add(
        "publish", "publish", "send a file's returns to a daemon or to Kafka", _file, _server
    )
    publish.add_argument(
        "--regressor",
        dest="regressor_columns",
        metavar="C",
        action="append",
        default=[],
        help="a column to send with each tick",
    )
    _settings(publish, "kafka")
    publish.add_argument(
        "--topic",
        dest="setting.topic",
        metavar="T",
        default=argparse.SUPPRESS,
        help="with --kafka (default: returns)",
    )
    preview = commands.add("preview", "preview", "show what each record of a file or a topic becomes", _json)
    preview.add_argument("file", metavar="FILE", nargs="?", help="JSON Lines; with none, the topic is read")
    preview.add_argument(
        "--limit",
        type=_count,
        default=20,
        help="a file's first or a topic's latest records; 0 is all (default: 20)",
    )
    _settings(preview, ("feed", "fields", "corrections", "schema_registry", "kafka", "topic"))


def _query_commands(commands: _Commands) -> None:
    get = commands.add("get", "queries", "print assets' latest volatility", _server, _json)
    get.add_argument("assets", metavar="ASSET", nargs="+")
    assets = commands.add("assets", "queries", "list the assets", _server, _json)
    assets.add_argument("--status", choices=("warming_up", "live", "stale", "degraded"))
    assets.add_argument(
        "--warning", metavar="CODE", help="only those with this warning, such as miscalibrated"
    )
    watch = commands.add("watch", "queries", "print changes as they come", _server, _json)
    watch.add_argument("assets", metavar="ASSET", nargs="*", help="default: all")
    watch.add_argument("--basket", action="append", default=[], help="may be repeated")
    watch.add_argument(
        "--interval", metavar="SECONDS", type=float, default=0.0, help="least time between rounds"
    )
    watch.add_argument("--count", type=_count, default=0, help="stop after this many estimates")
    forecast = commands.add(
        "forecast", "queries", "print the distribution of the coming return", _asset, _json
    )
    forecast.add_argument(
        "--horizon",
        metavar="H,...",
        default=1,
        help="periods, a duration such as 30m or 1d, or close; several give a term structure",
    )
    forecast.add_argument("--quantiles", metavar="P,...", type=_numbers, default=[])
    forecast.add_argument(
        "--levels", metavar="P,...", type=_numbers, default=[], help="tail probabilities of value at risk"
    )
    history = commands.add(
        "history", "queries", "print an asset's latest ticks and estimates as CSV", _asset, _json
    )
    history.add_argument("--limit", type=_count, default=0)
    history.add_argument("--smooth", action="store_true", help="add the volatility given the whole window")
    commands.add("model", "queries", "print an asset's parameters and the state of its refits", _asset, _json)


def _basket_commands(commands: _Commands) -> None:
    basket = commands.add(
        "basket", "baskets", "print a basket's volatility, from the daemon or from a file", _server, _json
    )
    _file(basket, "a file of several series, or the name of one of the daemon's baskets")
    basket.add_argument(
        "--history", metavar="N", type=_count, default=0, help="also print the latest N periods"
    )
    basket.add_argument("--horizon", type=_count, default=1, help="of the daemon's forecast")
    basket.add_argument("--method", choices=("live", "two-sided"), help="for a file (default: live)")
    basket.add_argument("--factors", type=int, help="for two-sided (default: chosen from the data)")
    basket.add_argument("--weights", metavar="ASSET=W,...", help="for a file (default: equal)")
    basket.add_argument("--portfolio", action="store_true", help="for a file: the portfolio's risk instead")
    commands.add("baskets", "baskets", "list the daemon's baskets", _server, _json)
    put = commands.add("put-basket", "baskets", "create or replace a basket", _server)
    put.add_argument("name", metavar="NAME")
    put.add_argument("members", metavar="ASSET", nargs="+")
    put.add_argument(
        "--weights", metavar="W,...", type=_numbers, default=[], help="in the members' order (default: equal)"
    )
    put.add_argument(
        "--period", metavar="SECONDS", type=float, default=0.0, help="default: the usual time between ticks"
    )
    commands.add("delete-basket", "baskets", "delete a basket", _server).add_argument("name", metavar="NAME")
    risk = commands.add("risk", "risk", "print the risk of any positions", _server, _json)
    risk.add_argument("positions", metavar="ASSET=AMOUNT", nargs="*", help="money; negative is short")
    risk.add_argument("--file", help="CSV of asset,amount to add to those; - for standard input")
    risk.add_argument("--horizon", default="1", help="periods, a duration such as 10d, or close (default: 1)")
    risk.add_argument("--levels", metavar="P,...", type=_numbers, default=[], help="default: 0.01,0.05")
    risk.add_argument(
        "--shock", metavar="ASSET=RETURN", action="append", default=[], help="-0.1 is -10%%; may be repeated"
    )
    matrix = commands.add("covariance", "risk", "print the next period's covariance as CSV", _server, _json)
    matrix.add_argument("assets", metavar="ASSET", nargs="+")
    for parser in (risk, matrix):
        parser.add_argument(
            "--period",
            metavar="SECONDS",
            type=float,
            default=0.0,
            help="default: the usual time between ticks",
        )


def _operator_commands(commands: _Commands) -> None:
    commands.add("refit", "operate", "queue a refit of an asset", _asset)
    given = commands.add("set-parameters", "operate", "put parameters in force", _asset)
    given.add_argument("parameters", metavar="K=V,...", nargs="?", default="")
    given.add_argument("--from-fit", metavar="FILE", help="the output of `fit --json`; - for standard input")
    given.add_argument(
        "--pin", metavar="K,...", default="", help="parameters that refits must leave alone, or `all`"
    )
    strike = commands.add("strike", "operate", "take a bad print out of an asset's window", _asset)
    strike.add_argument("time", metavar="TIME", help="the tick's, as `history` and `model` print it")
    split = commands.add("undo-split", "operate", "correct the return over an unadjusted split", _asset)
    split.add_argument("time", metavar="TIME", help="of the first tick after the split")
    split.add_argument("ratio", metavar="RATIO", help="new shares for each old one, such as 2 or 3:2")
    commands.add("reset-asset", "operate", "forget an asset's history and estimates", _asset)
    delete = commands.add("delete-asset", "operate", "forget an asset", _asset)
    delete.add_argument("--partition", type=_count, help="only this partition's copy of a split asset")
    for name, about in (
        ("backup", "save a data directory's or a Kafka group's state in one file; daemons may be running"),
        ("restore", "put a backup into a new data directory or Kafka group"),
    ):
        copying = commands.add(name, "backup", about)
        copying.add_argument("file", metavar="FILE")
        _settings(copying, ("data_dir", "kafka", "topic", "group"))
    rejected = commands.add("rejected", "operate", "list the rejected records in a data directory", _json)
    rejected.add_argument("--data-dir", default=os.environ.get("VOLSTREAM_DATA_DIR", Settings().data_dir))
    rejected.add_argument("--limit", type=_count, default=100, help="the latest this many (default: 100)")


def _file_commands(commands: _Commands) -> None:
    commands.add("sample", "sample", "print the ECB's daily exchange rates as CSV, to try the others on")
    commands.add("returns", "analyse", "print time,asset,return as read from a file", _file)
    fit = commands.add("fit", "analyse", "estimate a model", _file, _model, _json)
    fit.add_argument("--method", metavar="X", help="eis (the default), laplace, qml or mcmc")
    fit.add_argument("--draws", type=_count, default=2000, help="of mcmc (default: 2000)")
    fit.add_argument(
        "--prior",
        metavar="K=LAW",
        action="append",
        default=[],
        help="such as 'phi=beta(20,1.5)'; may be repeated",
    )
    filtering = commands.add(
        "filter", "analyse", "fit a model, and print its filtered volatility as CSV", _file, _model, _json
    )
    filtering.add_argument("--smooth", action="store_true", help="use later returns too")
    commands.add("diagnose", "analyse", "fit a model, and test its residuals", _file, _model, _json)
    compare = commands.add(
        "compare", "analyse", "compare models by likelihood ratio, AIC and BIC", _file, _json
    )
    compare.add_argument("--models", metavar="M,...", help="default: seven common ones")
    compare.add_argument("--seed", metavar="N", type=int, default=0)
    backtest = commands.add(
        "backtest",
        "analyse",
        "walk through a file as the daemon would, and score its forecasts",
        _file,
        _json,
    )
    backtest.add_argument("--start", help="the position or the date from which to score (default: 250)")
    _settings(
        backtest,
        (
            "model",
            "fix",
            "seed",
            "window",
            "refit",
            "zero_run",
            "suspect",
            "level",
            "daily",
            "calendar",
            "timezone",
            "measures",
        ),
    )
    report = commands.add("report", "report", "write one HTML page about a series", _file, _model)
    report.add_argument(
        "--output", "-o", metavar="PATH", help="default: NAME-report.html; - for standard output"
    )
    simulate = commands.add(
        "simulate", "analyse", "print returns from a model as CSV; --fix gives its parameters", _model
    )
    simulate.add_argument("--size", "-n", type=_count, default=1000, help="default: 1000")
    simulate.add_argument("--name", default="SIM", help="of the asset (default: SIM)")
    simulate.add_argument("--start", metavar="D", default="2000-01-03", help="the first time")
    simulate.add_argument("--step", metavar="SECONDS", type=float, default=86_400.0, help="default: a day")
    commands.add("models", "analyse", "list models and their parameters").add_argument(
        "names", metavar="M", nargs="*"
    )


class _Version(argparse.Action):
    """Looks the version up only when it is asked for, since that is slow."""

    def __call__(self, parser: ArgumentParser, *_: object, **__: object) -> None:
        import importlib.metadata

        print(f"volstream {importlib.metadata.version('volstream')}")
        parser.exit()


def build_parser() -> ArgumentParser:
    """The parser of the whole command line. Its result's `handler` names the module and function to run."""
    parser = ArgumentParser(prog="volstream", description="Live stochastic volatility. Try `volstream demo`.")
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = _Commands(parser)
    for add in (_daemon_commands, _query_commands, _basket_commands, _operator_commands, _file_commands):
        add(commands)
    return parser
