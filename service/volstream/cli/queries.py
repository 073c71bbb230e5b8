"""The commands that read from a daemon."""

import itertools
from argparse import Namespace
from collections.abc import Iterable, Iterator
from typing import Any

from volstream.cli.output import print_csv, print_json, remark
from volstream.cli.remote import connect
from volstream.feeds.times import to_text
from volstream.queries.plain import to_plain
from volstream.tables import table
from volstream.v1.estimates_pb2 import Estimate
from volstream.v1.service_pb2 import GetForecastResponse, WatchResponse

_COLUMNS = {
    "asset": "asset",
    "status": "status",
    "ticks": "count",
    "time": "time",
    "volatility": "volatility",
    "5%": "volatility_low",
    "95%": "volatility_high",
    "next": "next_volatility",
    "annualised": "annualised_volatility",
    "yearly": "yearly_volatility",
    "version": "parameter_version",
}


def _print_estimates(estimates: Iterable[Estimate], as_json: bool) -> None:
    rows = [to_plain(estimate) for estimate in estimates]
    if as_json:
        for row in rows:
            print_json(row)
        return
    shown = {
        title: key
        for title, key in _COLUMNS.items()
        if title not in ("annualised", "yearly") or any(row[key] for row in rows)
    }
    print(table(list(shown), ([row[key] for key in shown.values()] for row in rows)))
    for row in rows:
        for warning in row["warnings"]:
            print(f"{row['asset']}: {warning}")


def get_command(options: Namespace) -> None:
    """Print the named assets' latest estimates. If some are unknown, it prints the rest and then fails."""
    with connect(options) as client:
        reply = client.get_volatility(options.assets)
    _print_estimates(reply.estimates, options.json)
    for what, names in (("not found", reply.not_found), ("unavailable at the moment", reply.unavailable)):
        if names:
            raise ValueError(f"{what}: {', '.join(map(repr, names))}")


def assets_command(options: Namespace) -> None:
    """Print the estimate of every asset, or of those with a given status or warning."""
    with connect(options) as client:
        _print_estimates(client.list_assets(options.status, options.warning), options.json)


def _changes(replies: Iterable[WatchResponse]) -> Iterator[dict[str, Any]]:
    missing = ""
    for reply in replies:
        parts = [f"partition {number}" for number in reply.unavailable_partitions]
        before, missing = missing, ", ".join(parts + [f"basket {name}" for name in reply.unavailable_baskets])
        if missing != before:
            remark(f"Waiting for {missing}." if missing else "The stream is complete.")
        yield from map(to_plain, (*reply.estimates, *reply.baskets))
        yield from ({"asset": name, "status": "deleted"} for name in reply.deleted_assets)


def _line(change: dict[str, Any]) -> str:
    if "basket" in change:
        shown = (
            "{time}  basket {basket}  {status}  average {average_volatility:.5g} "
            " portfolio {portfolio_volatility:.5g}"
        )
    elif "time" in change:
        shown = (
            "{time}  {asset}  {status}  ticks {count}  volatility "
            "{volatility:.5g}  next {next_volatility:.5g}"
        )
    else:
        shown = "{asset}  deleted"
    return shown.format_map(change)


def watch_command(options: Namespace) -> None:
    """Print each change as it comes, until --count is reached. It reconnects if the daemon restarts."""
    with connect(options) as client:
        wanted, interval = (options.assets, options.basket), options.interval
        # One call without `resume` first, so that a wrong address is an error and not a long wait.
        next(client.watch(*wanted, min_interval_seconds=interval))
        changes = _changes(client.watch(*wanted, min_interval_seconds=interval, resume=True))
        for change in itertools.islice(changes, options.count or None):
            if options.json:
                print_json(change)
            else:
                print(_line(change), flush=True)


def _print_term_structure(reply: GetForecastResponse) -> None:
    titles = [f"{name} {risk.level:g}" for risk in reply.risks for name in ("value at risk", "shortfall")]
    rows = (
        (
            term.name,
            term.horizon,
            to_text(term.end_time_unix_nanos) if term.end_time_unix_nanos else None,
            term.standard_deviation,
            *(value for risk in term.risks for value in (risk.value_at_risk, risk.expected_shortfall)),
        )
        for term in reply.terms
    )
    print(table(("horizon", "periods", "ends", "standard deviation", *titles), rows))


def _print_distribution(reply: GetForecastResponse) -> None:
    until = f", to {to_text(reply.end_time_unix_nanos)}" if reply.end_time_unix_nanos else ""
    print(
        f"{reply.estimate.asset} ({to_plain(reply.estimate)['status']}), "
        f"return summed over {reply.horizon} period(s){until}"
    )
    print(f"mean {reply.mean:.5g}, standard deviation {reply.standard_deviation:.5g}\n")
    print(table(("probability", "quantile"), ((q.level, q.value) for q in reply.quantiles)), end="\n\n")
    risks = ((risk.level, risk.value_at_risk, risk.expected_shortfall) for risk in reply.risks)
    print(table(("level", "value at risk", "expected shortfall"), risks))


def forecast_command(options: Namespace) -> None:
    """Print the quantiles and the risks of an asset's coming return. --json adds its density."""
    text = str(options.horizon).strip()
    horizon = int(text) if text.isdecimal() and len(text) < 10 else text.split(",")
    with connect(options) as client:
        levels = {"quantile_levels": options.quantiles, "risk_levels": options.levels}
        reply = client.get_forecast(options.asset, horizon, grid_size=None if options.json else 0, **levels)
    if options.json:
        print_json(to_plain(reply))
        return
    if len(reply.terms) > 1:
        _print_term_structure(reply)
    else:
        _print_distribution(reply)
    for warning in reply.estimate.warnings:
        remark(f"{options.asset}: {warning}")


def history_command(options: Namespace) -> None:
    """Print an asset's latest ticks and estimates as CSV, without the columns that would be empty."""
    with connect(options) as client:
        reply = to_plain(client.get_history(options.asset, options.limit, smooth=options.smooth))
    if options.json:
        print_json(reply)
    elif reply["points"]:
        keys = [
            key
            for key in reply["points"][0]
            if key != "time_unix_nanos" and any(p[key] is not None for p in reply["points"])
        ]
        rows = ([point[key] for key in keys] for point in reply["points"])
        print_csv(
            keys, ([f"{cell:.7g}" if isinstance(cell, float) else cell for cell in row] for row in rows)
        )
    else:
        remark("The asset has no history.")


def model_command(options: Namespace) -> None:
    """Print an asset's parameters, warnings, residual tests and suspect ticks."""
    with connect(options) as client:
        reply = client.get_model(options.asset)
    if options.json:
        print_json(to_plain(reply))
        return
    errors = reply.versions[-1].standard_errors if reply.versions else {}
    print(f"{options.asset}: {reply.model}, parameter version {reply.estimate.parameter_version}")
    rows = [
        (name, value, errors.get(name), "pinned" if name in reply.pinned else "")
        for name, value in sorted(reply.parameters.items())
    ]
    print(table(("parameter", "value", "std. error", ""), rows))
    print(f"effective sample size {reply.effective_sample_size:.1f}, calibration {reply.calibration:+.1f}")
    if reply.refit_pending:
        print("a refit is pending")
    for warning in reply.estimate.warnings:
        print(warning)
    for title, key in (("test", "residual_tests"), ("suspect tick", "suspects")):
        if listed := to_plain(reply)[key]:
            keys = [name for name in listed[0] if name != "time_unix_nanos"]
            print("\n" + table([title, *keys[1:]], ([row[name] for name in keys] for row in listed)))
    if reply.refit_error:
        print(f"the latest refit was not adopted: {reply.refit_error}")
