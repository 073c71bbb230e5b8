"""The commands about baskets."""

import os
import re
from argparse import Namespace

from volstream.cli.output import print_json, progress
from volstream.cli.remote import connect
from volstream.queries.plain import to_plain
from volstream.settings import parse_pairs
from volstream.tables import table

_SHOWN_MEMBERS = 8


def _from_file(options: Namespace) -> None:
    import numpy as np

    import volstream
    from volstream.baskets.alignment import align, usual_length
    from volstream.cli.reading import read, time_texts
    from volstream.offline.results import PathResult

    series = read(options).series
    members = np.repeat(np.arange(len(series)), [len(one.returns) for one in series])
    ticks = np.zeros(
        len(members),
        [("time", "<i8"), *((name, "<f8") for name in ("return", "next_volatility", "log_size"))],
    )
    ticks["return"] = np.concatenate([one.returns for one in series])
    ticks["time"] = np.concatenate(
        [np.arange(len(one.returns)) if one.times is None else one.times for one in series]
    )
    length = 1 if series[0].times is None else usual_length(members, ticks["time"])
    numbers, periods = align(members, ticks, length, len(series))
    returns = {one.name: column for one, column in zip(series, periods.returns.T, strict=True)}
    weights = parse_pairs(options.weights) if options.weights else None
    result: PathResult
    with progress("Estimating") as report:
        if options.portfolio:
            result = volstream.portfolio_risk(returns, weights, progress=report)
        else:
            result = volstream.basket_volatility(
                returns, weights, options.method or "live", factors=options.factors
            )
    labels = numbers.tolist() if series[0].times is None else list(time_texts(numbers * length, len(numbers)))
    result.index = labels
    print(result.to_json() if options.json else result)
    if options.history and not options.json:
        columns = {"time": labels} | result.columns()
        print("\n" + table(list(columns), list(zip(*columns.values(), strict=True))[-options.history :]))


def _from_daemon(options: Namespace) -> None:
    with connect(options) as client:
        reply = to_plain(client.get_basket(options.file, options.history, options.horizon))
    basket = reply["estimate"]
    if options.json:
        print_json(basket | {key: value for key, value in reply.items() if key != "estimate"})
        return
    print(
        "{basket}: {status} at {time}, {fresh_weight:.0%} of the weight fresh".format_map(basket),
        *basket["warnings"],
        *basket["member_warnings"],
        sep="\n",
    )
    ahead = f"{reply['forecast_average_volatility']:.5g} expected in {options.horizon} period(s)"
    print(
        f"average volatility {basket['average_volatility']:.5g}, {ahead}; "
        f"common factor {basket['common_factor']:+.2f}"
    )
    print(f"portfolio volatility {basket['portfolio_volatility']:.5g} in the next period")
    if (record := basket["breach_record"]) and record["kupiec_p_value"] is not None:
        print(
            "{level:.0%} value at risk breached in {breaches} of {periods} periods (Kupiec's p "
            "{kupiec_p_value:.2g}), and {recent_breaches} of the last {recent_periods}: "
            "{traffic_light}".format_map(record)
        )
    for rows in filter(None, (basket["portfolio_risks"], basket["members"], reply["history"])):
        keys = [key for key in rows[0] if key != "time_unix_nanos"]
        print(
            "\n"
            + table([key.replace("_", " ") for key in keys], ([row[key] for key in keys] for row in rows))
        )


def basket_command(options: Namespace) -> None:
    """Print a basket's volatility: from a file if the arguments point to one, else from the daemon."""
    for_files = options.method or options.weights or options.portfolio or options.factors or options.column
    is_file = os.path.exists(options.file) and not os.path.isdir(options.file)
    if (
        for_files
        or is_file
        or re.search(r"^-$|\.(csv|tsv|xlsx|parquet|jsonl?|zip|gz)$", options.file, re.IGNORECASE)
    ):
        _from_file(options)
    else:
        _from_daemon(options)


def baskets_command(options: Namespace) -> None:
    """List the daemon's baskets, each with its first few members."""
    with connect(options) as client:
        baskets = client.list_baskets()
    if options.json:
        for basket in baskets:
            print_json(to_plain(basket))
    else:
        rows = []
        for basket in baskets:
            shown = basket.members[:_SHOWN_MEMBERS]
            if len(basket.members) > _SHOWN_MEMBERS:
                shown.append("...")
            rows.append((basket.name, len(basket.members), ", ".join(shown)))
        print(table(("basket", "size", "members"), rows))


def put_basket_command(options: Namespace) -> None:
    """Create or replace a basket in the daemon. --weights follow the members' order."""
    if options.weights and not len(options.weights) == len(options.members) == len(set(options.members)):
        raise ValueError("--weights needs one weight for each member, and each member once")
    members = dict(zip(options.members, options.weights, strict=True)) if options.weights else options.members
    with connect(options) as client:
        client.put_basket(options.name, members, options.period)
    print(f"Saved the basket {options.name}.")


def delete_basket_command(options: Namespace) -> None:
    """Have the daemon forget a basket that was defined at run time."""
    with connect(options) as client:
        client.delete_basket(options.name)
    print(f"Deleted the basket {options.name}.")
