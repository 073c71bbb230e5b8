"""The daemon's defaults, given each period's range or realised variance, against HEAVY given the same.

The measured model's priors were chosen on the tuning half alone.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import volstream
from benchmarks import intraday, rivals
from benchmarks.common import show
from tests.support.data import SHARED
from volstream.engine.engine import Engine
from volstream.engine.inputs import Bar, Tick
from volstream.settings import DAEMON_MODEL, MEASURED_MODEL, Settings

FOLDERS = "realised", "ohlc", "intraday"
FIRST_DAYS = 2000


def names(folder, half):
    if folder == "intraday":
        return list(intraday.HALVES[half])
    files = sorted(path.name.removesuffix(".csv.gz") for path in (SHARED / "data" / folder).glob("*.csv.gz"))
    return files[half != "tuning" :: 2]


def load(folder, name):
    """The bars, the keywords that give `backtest` their measure, and the first return that is scored."""
    if folder == "intraday":
        bars = intraday.load(name)
        return bars, {"high": bars.high, "low": bars.low}, len(bars) // 3
    bars = pd.read_csv(SHARED / f"data/{folder}/{name}.csv.gz", index_col=0, parse_dates=True)
    bars = bars.assign(returns=np.log(bars.close).diff()).iloc[1:]
    given = {"realised_variance": bars.rv} if folder == "realised" else {"high": bars.high, "low": bars.low}
    return bars, given, FIRST_DAYS


def rival(folder, name):
    bars, _, start = load(folder, name)
    returns, sizes = bars.returns.to_numpy(), np.ones(len(bars))
    measures = (bars.rv if folder == "realised" else np.log(bars.high / bars.low) ** 2).to_numpy()
    if folder == "intraday":
        zone = (intraday.HALVES["tuning"] | intraday.HALVES["held out"])[name]
        sizes = rivals.daily_pattern(returns, bars.index.tz_convert(zone))
        # The range has a pattern of its own: that of a day's first bar leaves out the night.
        measures = measures / rivals.daily_pattern(np.sqrt(measures), bars.index.tz_convert(zone)) ** 2
    found = rivals.heavy(returns / sizes, np.where(measures > 0, measures, np.nan), start)
    return found._replace(log_score=found.log_score - np.log(sizes))


def contest(folder, name):
    (bars, given, start), theirs = load(folder, name), rival(folder, name)
    ours, without = volstream.backtest(bars.returns, **given), volstream.backtest(bars.returns)
    scored = (np.arange(len(bars)) >= start) & (bars.returns != 0) & ~np.isnan(ours.pit)
    return {
        "series": name,
        "lead": (ours.log_score - theirs.log_score)[scored].mean(),
        "gain by the measure": (ours.log_score - without.log_score)[scored].mean(),
        "1% breaches": 100 * (ours.pit[scored] < 0.01).mean(),
        "the rival's": 100 * (theirs.pit[scored] < 0.01).mean(),
    }


def cost(assets=200, rounds=300):
    """Of a tick through the engine, in turns with and without a measure."""
    engines = [Engine(Settings(model=name)) for name in (DAEMON_MODEL, MEASURED_MODEL)]
    paths = [volstream.simulate(rounds, MEASURED_MODEL, seed=k) for k in range(assets)]
    seconds = np.empty((rounds, 2))
    for t in range(rounds):
        for kind, engine in enumerate(engines):
            bars = [Bar(0.0, path.realised_variance[t]) if kind else None for path in paths]
            ticks = [
                Tick(f"A{k}", None, paths[k].returns[t], False, 0, bar=bar) for k, bar in enumerate(bars)
            ]
            started = time.process_time()
            engine.apply(ticks, 0.0)
            seconds[t, kind] = time.process_time() - started
    without, measured = 1e6 * np.median(seconds[100:], axis=0) / assets
    print(f"A tick takes {without:.2f} µs, and {measured / without - 1:.0%} more with a measure")


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "parts", nargs="*", default=["cost", *intraday.HALVES], help="cost, tuning, or 'held out'"
    )
    with ProcessPoolExecutor() as pool:
        for half in parser.parse_args().parts:
            if half == "cost":
                cost()
                continue
            for folder in FOLDERS:
                work = [pool.submit(contest, folder, name) for name in names(folder, half)]
                rows = pd.DataFrame([one.result() for one in work])
                mean = ("mean", *rows.mean(numeric_only=True))
                show(f"{folder}, the {half} half", rows.columns, [*rows.itertuples(index=False), mean])


if __name__ == "__main__":
    main()
