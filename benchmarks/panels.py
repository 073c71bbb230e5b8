"""Stocks that inform each other, against GJR-GARCH with skewed t errors and against their own forecasts.

The weights of the peers' surprises were chosen on the tuning half alone. Each half is a basket of its own.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import volstream
from benchmarks import load
from benchmarks.common import show
from benchmarks.forecasts import CRISES, SHORTEST_PAST
from benchmarks.rivals import WINDOW, garch
from tests.support.data import SHARED
from volstream.v1.ticks_pb2 import TickBatch

MARKETS, HALVES = {"US": "us", "India": "nifty"}, {"tuning": 0, "held out": 1}
PERIODS = {"2018 to 2021": ("2018", "2021")} | CRISES


def contest(market, half):
    prices = pd.read_csv(SHARED / f"data/{MARKETS[market]}_stocks.csv.gz", index_col=0, parse_dates=True)
    table = np.log(prices).diff().iloc[1:, HALVES[half] :: 2]
    ours = volstream.backtest_panel(table)
    own, rival = {}, {}
    for name, returns in table.items():
        known = returns.dropna()
        own[name] = volstream.backtest(returns, name=name).log_score
        rival[name] = pd.Series(garch(known.to_numpy(), SHORTEST_PAST).log_score, known.index)
    lead, gain = (ours.log_score - pd.DataFrame(other) for other in (rival, own))
    breaches = 100 * (ours.pit < 0.01).where(ours.pit.notna()).astype(float)
    periods = {"whole": (table.index[WINDOW], None)} | PERIODS
    return [
        (market, name, *(one[first:last].mean().mean() for one in (lead, gain, breaches)))
        for name, (first, last) in periods.items()
    ]


def cost(members=500, periods=400):
    """Of a period's ticks and one query, with and without peers, in turns."""
    baskets = [{"name": "all", "members": load.names(members)}]
    streams, seconds = (
        [volstream.Stream(refit=False, baskets=baskets, peers=name) for name in ("", "all")],
        [],
    )
    for batch in load.past(members, periods):
        ticks = list(TickBatch.FromString(batch).ticks)
        for stream in streams:
            started = time.perf_counter()
            stream.publish(ticks)
            stream.get("A0")
            seconds.append(time.perf_counter() - started)
    without, informed = 1e3 * np.median(np.reshape(seconds, (-1, 2))[100:], axis=0)
    print(f"A period of {members} members: {without:.2f} ms, and {informed - without:.2f} ms more with peers")


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["cost", *HALVES], help="cost, tuning, or 'held out'")
    for part in parser.parse_args().parts:
        if part == "cost":
            cost()
            continue
        with ProcessPoolExecutor() as pool:
            rows = [row for found in pool.map(contest, MARKETS, [part] * len(MARKETS)) for row in found]
        show(f"The {part} half", ("market", "period", "lead", "gain by peers", "1% breaches, in %"), rows)


if __name__ == "__main__":
    main()
