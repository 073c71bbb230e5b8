"""The commands about any positions."""

import csv
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

from volstream.cli.output import as_text, print_csv, print_json, remark
from volstream.cli.remote import connect
from volstream.queries.plain import covariance_rows, to_plain
from volstream.tables import table


def _pairs(texts: Iterable[str]) -> Iterator[tuple[str, float]]:
    for text in texts:
        name, _, value = text.rpartition("=")  # a name may hold the sign too, as EURUSD=X does
        try:
            yield name, float(value if name else "")
        except ValueError:
            raise ValueError(f"expected ASSET=NUMBER, not {text!r}") from None


def _read(file: str) -> Iterator[tuple[str, float]]:
    """The first line is a header if its amount starts with a letter."""
    text = sys.stdin.read() if file == "-" else Path(file).read_text("utf-8-sig")
    for line, cells in enumerate(csv.reader(text.splitlines()), 1):
        if not any(cells) or (line == 1 and cells[-1].strip().replace(" ", "").replace("_", "").isalpha()):
            continue
        try:
            name, amount = cells
            yield name.strip(), float(amount)
        except ValueError:
            raise ValueError(f"{file}, line {line}: expected asset,amount, not {','.join(cells)!r}") from None


class _Amount(float):
    """A number that is shown with separators, where five digits would need an exponent."""

    def __format__(self, _: str) -> str:
        return format(float(self), ",.0f" if abs(self) >= 1000 else ".4g")


def _table(rows: list[dict[str, object]]) -> str:
    keys = [key for key, value in rows[0].items() if value is not None]
    cells = ([row[key] for key in keys] for row in rows)
    amounts = ([_Amount(cell) if isinstance(cell, float) else cell for cell in row] for row in cells)
    return "\n" + table([key.replace("_", " ") for key in keys], amounts)


def risk_command(options: Namespace) -> None:
    """Print the positions' risk, with the largest contribution first. Amounts of one asset add up."""
    positions: dict[str, float] = {}
    for name, amount in (*(_read(options.file) if options.file else ()), *_pairs(options.positions)):
        positions[name] = positions.get(name, 0.0) + amount
    if not positions:
        raise ValueError("give positions as ASSET=AMOUNT, or with --file")
    if len(shocks := dict(_pairs(options.shock))) < len(options.shock):
        raise ValueError("--shock names an asset twice")
    with connect(options) as client:
        reply = to_plain(
            client.get_risk(positions, options.horizon, options.levels, shocks, period_seconds=options.period)
        )
    if options.json:
        print_json(reply)
        return
    print("{status} at {time}".format_map(reply), *reply["warnings"], sep="\n")
    span = "{horizon} period(s) of {period_seconds:g} s".format_map(reply)
    print(f"volatility {_Amount(reply['volatility'])} over {span}")
    if shocks:
        print(f"loss under the shocks {_Amount(reply['shock_loss'])}")
    parts = sorted(reply["contributions"], key=lambda part: -part["volatility"])
    for rows in filter(None, (reply["risks"], parts, reply["uncovered"])):
        print(_table(rows))


def covariance_command(options: Namespace) -> None:
    """Print the matrix, or its factor form if it is too large. Warnings go to standard error."""
    with connect(options) as client:
        reply = client.get_covariance(options.assets, period_seconds=options.period)
    if options.json:
        print_json(to_plain(reply))
        return
    for warning in reply.warnings:
        remark(warning)
    header, *rows = covariance_rows(reply)
    print_csv(list(map(as_text, header)), ([as_text(name), *values] for name, *values in rows))
