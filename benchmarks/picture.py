"""Draws the README's picture: the S&P 500 through spring 2020, as the daemon and GARCH forecast it."""

import matplotlib.dates
import matplotlib.pyplot as plt
import pandas as pd

import volstream
from benchmarks.rivals import WINDOW, garch_levels
from tests.support.data import SHARED
from tests.support.processes import ROOT

FIRST, LAST, LEVEL = "2020-01-15", "2020-06-30", 0.01
COLOURS = {"volstream": "#0b62a4", "GJR-GARCH, skewed t": "#d9822b"}


def served(returns):
    """Each day's standard deviation and value at risk, as a stream gave them the evening before."""
    stream, rows = volstream.Stream(), {}
    for day, value in returns.items():
        if day >= pd.Timestamp(FIRST):
            forecast = stream.get_forecast("SPX", risk_levels=[LEVEL])
            rows[day] = forecast.standard_deviation, forecast.risks[0].value_at_risk
        stream.publish([{"asset": "SPX", "time": day.isoformat(), "return": value}])
    return pd.DataFrame(rows, ["volatility", "value_at_risk"]).T


def main():
    series = volstream.read_returns(SHARED / "data/sp500.csv").only()
    returns = pd.Series(series.returns, pd.to_datetime(series.times))[:LAST]
    ours, shown = served(returns[-2 * WINDOW :]), 100 * returns[FIRST:]
    theirs = pd.DataFrame(garch_levels(returns.to_numpy(), len(ours), LEVEL), ours.index, ours.columns)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.3), layout="constrained")
    right.bar(shown.index, shown, 1.0, color="#a9b1b8", label="The day's return")
    for (name, colour), forecast in zip(COLOURS.items(), (100 * ours, 100 * theirs), strict=True):
        breaches = (shown < -forecast.value_at_risk).sum()
        left.plot(forecast.volatility, color=colour, label=name)
        right.plot(-forecast.value_at_risk, color=colour, label=f"{name}: {breaches} breaches")
    left.set_title("S&P 500, 2020: volatility forecast for the day, in %", loc="left")
    right.set_title("The 1% value at risk, in %", loc="left")
    for axes in (left, right):
        axes.xaxis.set_major_formatter(matplotlib.dates.DateFormatter("%b"))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    figure.savefig(ROOT / "docs/spring-2020.png", dpi=110)


if __name__ == "__main__":
    main()
