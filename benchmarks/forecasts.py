"""The daemon's defaults against GJR-GARCH with skewed t errors on daily returns, walking forward.

The model and its priors were chosen on the tuning half alone.
"""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import volstream
from benchmarks.common import show
from benchmarks.rivals import WINDOW, garch
from tests.support.data import SHARED
from volkernels.diagnostics.forecasts import diebold_mariano, shortfall
from volstream.files.reader import read_returns

MARKETS = ("sp500", "nasdaq", "dax", "djia", "usd_per_gbp", "jpy_per_usd")
PANELS = {"US stocks": "us_stocks.csv.gz", "Indian stocks": "nifty_stocks.csv.gz", "Dow stocks": "dow30.csv"}
CRISES = {"autumn 2008": ("2008-09-15", "2008-11-28"), "spring 2020": ("2020-02-24", "2020-04-30")}
# A crisis is scored wherever it has this much before it, which lets the stocks that start in 2006 in.
SHORTEST_PAST = 500
SHORTFALL_LEVEL = 0.025


def halves():
    """Every other series of each group, in the order of MARKETS and of the files' columns."""
    groups = {"Markets": [read_returns(str(SHARED / f"data/{name}.csv")).only() for name in MARKETS]}
    for group, file in PANELS.items():
        stocks = read_returns(str(SHARED / "data" / file)).series
        groups[group] = [one for one in stocks if len(one.returns) > WINDOW + 500]
    return {
        half: [(group, one) for group, series in groups.items() for one in series[parity::2]]
        for parity, half in enumerate(("tuning", "held out"))
    }


def contest(group, series, settings):
    """One row of figures for a series."""
    ours = volstream.backtest(series.returns, times=series.times, regressors=series.carried(), **settings)
    gjr, egarch = garch(series.returns, SHORTEST_PAST), garch(series.returns, WINDOW, "EGARCH")
    days = pd.DataFrame(
        {
            "lead": ours.log_score - gjr.log_score,
            "over_egarch": np.nan_to_num(ours.log_score - egarch.log_score, nan=np.inf),
            "pit": ours.pit,
            "rival_pit": gjr.pit,
        },
        pd.to_datetime(series.times),
    )
    whole = days.iloc[WINDOW:].dropna()
    row = {
        "group": group,
        "series": series.name,
        "lead": whole.lead.mean(),
        "z": diebold_mariano(whole.lead.to_numpy()).statistic,
        "over the better": min(whole.lead.mean(), whole.over_egarch.mean()),
        "2018-2021": whole.lead["2018":"2021"].mean(),
        "breaches": 100 * (whole.pit < 0.01).mean(),
        "rival's breaches": 100 * (whole.rival_pit < 0.01).mean(),
        "shortfall z": shortfall(whole.pit.to_numpy(), SHORTFALL_LEVEL).statistic,
        "rival's shortfall z": shortfall(whole.rival_pit.to_numpy(), SHORTFALL_LEVEL).statistic,
    }
    level_changes = pd.to_datetime([s.time for s in ours.suspects if s.verdict == "new_level"])
    for crisis, (first, last) in CRISES.items():
        if len(during := days[first:last].dropna()):
            row[crisis] = during.lead.mean()
            row[f"{crisis} breaches"] = 100 * (during.pit < 0.01).mean()
            row[f"{crisis} rival's breaches"] = 100 * (during.rival_pit < 0.01).mean()
            row[f"{crisis} changes of level"] = ((first <= level_changes) & (level_changes <= last)).sum()
    return row


def summary(rows):
    """The figures of some series together."""
    figures = {"series": len(rows), "mean lead": rows.lead.mean(), "worst lead": rows.lead.min()}
    figures["series with z above 2"] = (rows.z > 2).sum()
    figures["lead over the better of GJR and EGARCH"] = rows["over the better"].mean()
    figures["its worst"] = rows["over the better"].min()
    figures["lead, 2018 to 2021"] = rows["2018-2021"].mean()
    for who in ("", "rival's "):
        figures[f"{who}1% breaches, in %"] = rows[f"{who}breaches"].mean()
        figures[f"{who}shortfall tests that reject at 5%"] = (rows[f"{who}shortfall z"].abs() > 1.96).sum()
    for crisis in CRISES:
        figures[f"{crisis}: lead"] = rows[crisis].mean()
        figures[f"{crisis}: series behind"] = (rows[crisis] < 0).sum()
        figures[f"{crisis}: changes of level"] = rows[f"{crisis} changes of level"].sum()
        for who in ("", "rival's "):
            figures[f"{crisis}: {who}1% breaches, in %"] = rows[f"{crisis} {who}breaches"].mean()
    return figures


def report(half, rows):
    columns = ["series", "lead", "z", "2018-2021", *CRISES, "breaches", "shortfall z", "rival's shortfall z"]
    show(f"Each series of the {half} half", columns, rows[columns].itertuples(index=False))
    groups = {"all": summary(rows)} | {name: summary(part) for name, part in rows.groupby("group")}
    figures = [(figure, *(found[figure] for found in groups.values())) for figure in groups["all"]]
    show(f"The {half} half", ("", *groups), figures)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("settings", nargs="?", default="{}", type=json.loads, help="of the daemon, as JSON")
    parser.add_argument("--held-out", action="store_true", help="leave out the tuning half")
    options = parser.parse_args()
    settings = options.settings
    with ProcessPoolExecutor() as pool:
        for half, entries in list(halves().items())[options.held_out :]:
            groups, series = zip(*entries, strict=True)
            report(half, pd.DataFrame(pool.map(contest, groups, series, [settings] * len(series))))


if __name__ == "__main__":
    main()
