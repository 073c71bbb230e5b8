"""The operator's commands."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from volstream.cli.output import print_json
from volstream.cli.remote import connect
from volstream.feeds.times import to_text
from volstream.settings import DAEMON_MODEL, DEFAULT_MODEL, LINEAR_MODEL, MEASURED_MODEL, parse_pairs
from volstream.tables import table

_MOVABLE = (DAEMON_MODEL, MEASURED_MODEL, LINEAR_MODEL)
"""The models between which a whole set of parameters moves an asset."""


def refit_command(options: Namespace) -> None:
    """Queue a refit of an asset, without waiting for it."""
    with connect(options) as client:
        client.refit(options.asset)
    print(f"Queued a refit of {options.asset}.")


def _read_fit(path: str) -> tuple[str, dict[str, float]]:
    try:
        fitted = json.loads(sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes())
        return str(fitted["model"]), {str(name): float(value) for name, value in fitted["params"].items()}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(f"{path} is not the output of `volstream fit --json`") from None


def set_parameters_command(options: Namespace) -> None:
    """Put parameters in force for an asset. Those on the command line override those of --from-fit."""
    model, fitted = _read_fit(options.from_fit) if options.from_fit else (None, {})
    parameters = fitted | parse_pairs(options.parameters)
    with connect(options) as client:
        served = client.get_model(options.asset)
        can_move = served.model in _MOVABLE and model in (DEFAULT_MODEL, *_MOVABLE)
        if model not in (None, served.model) and not can_move:
            raise ValueError(f"the fit is of {model}, but the daemon runs {served.model} for {options.asset}")
        every = {**served.parameters, **fitted}
        pinned = list(every) if options.pin == "all" else filter(None, options.pin.split(","))
        version = client.set_parameters(options.asset, parameters, pinned).parameter_version
        in_force = client.get_model(options.asset).model
    print(f"{options.asset} now has parameter version {version}, of the model {in_force}.")


def strike_command(options: Namespace) -> None:
    """Have the daemon take a bad print out of an asset's window."""
    with connect(options) as client:
        estimate = client.strike(options.asset, options.time)
    print(f"Struck the tick. The next volatility of {options.asset} is {estimate.next_volatility:.5g}.")


def undo_split_command(options: Namespace) -> None:
    """Have the daemon correct the return over an unadjusted split."""
    new, _, old = options.ratio.partition(":")
    try:
        ratio = float(new) / float(old or 1)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"the ratio must be like 2, 0.1 or 3:2, not {options.ratio!r}") from None
    with connect(options) as client:
        estimate = client.undo_split(options.asset, options.time, ratio)
    print(f"Undid the split. The next volatility of {options.asset} is {estimate.next_volatility:.5g}.")


def reset_asset_command(options: Namespace) -> None:
    """Have the daemon forget an asset's ticks and estimates, and keep its pinned parameters."""
    with connect(options) as client:
        client.reset_asset(options.asset)
    print(f"Reset {options.asset}.")


def delete_asset_command(options: Namespace) -> None:
    """Have the daemon forget an asset, or with --partition one copy of a split asset."""
    with connect(options) as client:
        client.delete_asset(options.asset, options.partition)
    print(f"Deleted {options.asset}.")


def rejected_command(options: Namespace) -> None:
    """Print the latest rejected records. It reads the data directory, so no daemon need be running."""
    from volstream.embedded.sqlite import read_rejections

    rows = [
        {
            "time": to_text(rejection.timestamp * 10**6),
            "offset": rejection.offset,
            "reason": rejection.reason,
            "detail": rejection.detail,
            "payload": rejection.payload.decode(errors="backslashreplace"),
        }
        for rejection in read_rejections(Path(options.data_dir), options.limit)
    ]
    if options.json:
        for row in rows:
            print_json(row)
    else:
        shown = (
            [repr(value)[1:-1][:120] if isinstance(value, str) else value for value in row.values()]
            for row in rows
        )
        print(table(("time", "offset", "reason", "detail", "payload"), shown))
