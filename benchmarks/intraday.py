"""The daemon's defaults on intraday bars, against GJR-GARCH with a daily pattern in local time.

The clock's constants were chosen on the tuning half alone.
"""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import volstream
from benchmarks import rivals
from benchmarks.common import show
from tests.support.data import SHARED

NEW_YORK = "America/New_York"
HALVES = {
    "tuning": {"spy_5min": NEW_YORK, "spx_cfd_5min": NEW_YORK, "ssec_5min": "Asia/Shanghai"},
    "held out": {
        "aapl_5min": NEW_YORK,
        "nvda_1min": NEW_YORK,
        "usdjpy_5min": NEW_YORK,
        "ethusdt_5min": "UTC",
    },
}
BARS = 24_000
"""The first of each file. The last two thirds are scored, without the returns that are 0."""
SPANS = 600
"""The most that a file could give of each horizon. Each needs a simulation."""
SHORTEST_NIGHT = pd.Timedelta(hours=4)


def load(name):
    bars = pd.read_csv(SHARED / f"data/intraday/{name}.csv.gz", nrows=BARS)
    bars.index = pd.to_datetime(bars.pop("time"), utc=True)
    return bars.assign(returns=np.log(bars.close).diff()).iloc[1:]


def coverage(name, bars, settings):
    """How often the 1% value at risk is breached, on both sides, over spans that do not overlap."""
    stream, breaches = volstream.Stream(**settings), {"30m": [], "close": []}
    times, sums = bars.index.as_unit("ns").asi8, bars.returns.cumsum().to_numpy()
    ticks = [{"asset": name, "time": int(t), "return": y} for t, y in zip(times, bars.returns, strict=True)]
    step = round(30 * 60e9 / np.median(np.diff(times)))
    has_nights = (np.diff(times) >= SHORTEST_NIGHT.value).mean() > 1 / 500
    stream.publish(ticks[: (first := len(ticks) // 3)])
    free_at = dict.fromkeys(breaches, 0)
    for end in range(first + step, len(ticks), step):
        stream.publish(ticks[end - step : end])
        for horizon in ("30m", "close") if has_nights else ("30m",):
            if times[end - 1] >= free_at[horizon]:
                reply = stream.get_forecast(name, horizon, quantile_levels=[0.01, 0.99], grid_size=0)
                total = sums[times.searchsorted(reply.end_time_unix_nanos, "right") - 1] - sums[end - 1]
                rested = times[min(end - 1 + len(ticks) // SPANS, len(ticks) - 1)]
                free_at[horizon] = max(reply.end_time_unix_nanos, rested)
                breaches[horizon] += [total < reply.quantiles[0].value, total > reply.quantiles[1].value]
    return breaches


def contest(name, zone, settings, with_coverage):
    bars = load(name)
    returns, start = bars.returns.to_numpy(), len(bars) // 3
    ours = volstream.backtest(bars.returns, **settings)
    sizes = rivals.daily_pattern(returns, bars.index.tz_convert(zone))
    theirs = rivals.garch(returns / sizes, start)
    scored = (np.arange(len(bars)) >= start) & (returns != 0) & ~np.isnan(ours.pit)
    opening = scored & np.append(False, np.diff(bars.index) >= SHORTEST_NIGHT)
    row = {
        "series": name,
        "lead": (ours.log_score - theirs.log_score + np.log(sizes))[scored].mean(),
        "1% breaches": 100 * (ours.pit[scored] < 0.01).mean(),
        "openings": opening.sum(),
        "in the tails": (np.abs(ours.pit[opening] - 0.5) > 0.49).sum(),
        "in the rival's": (np.abs(theirs.pit[opening] - 0.5) > 0.49).sum(),
    }
    for horizon, breaches in coverage(name, bars, settings).items() if with_coverage else ():
        row |= {f"{horizon} tails": len(breaches), f"{horizon} breaches": sum(breaches)}
    return row


def report(half, rows):
    show(f"The {half} half", rows.columns, rows.itertuples(index=False))
    total = rows.sum(numeric_only=True)
    print(f"Mean lead {rows.lead.mean():.4f}, least {rows.lead.min():.4f}")
    print(f"Opening returns in the two 1% tails: {total['in the tails'] / total.openings:.1%}")
    for horizon in ("30m", "close") if "30m tails" in total else ():
        share = total[f"{horizon} breaches"] / total[f"{horizon} tails"]
        print(f"Breaches of a 1% tail, {horizon}: {share:.2%}")


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("settings", nargs="?", default="{}", type=json.loads, help="of the daemon, as JSON")
    parser.add_argument(
        "--no-coverage", action="store_true", help="leave out the horizons, which take longest"
    )
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for half, zones in HALVES.items():
            work = [
                pool.submit(contest, *one, options.settings, not options.no_coverage) for one in zones.items()
            ]
            report(half, pd.DataFrame([one.result() for one in work]))


if __name__ == "__main__":
    main()
