"""Two side questions about forecasts: what the high-low range adds, and how well ten-day value at
risk holds.
"""

import numpy as np

import volstream
from benchmarks.common import show
from tests.support.data import SHARED
from volstream.files.reader import read_returns
from volstream.settings import DAEMON_MODEL

DAYS, HISTORY, HORIZON = 6000, 2000, 10


def gain_from_range(series):
    scores = [
        volstream.backtest(
            series.returns, HISTORY, regressors=series.carried(), model=model, refit_every=500
        ).scores["log_score"]
        for model in (DAEMON_MODEL, f"{DAEMON_MODEL}+range")
    ]
    return scores[1] - scores[0]


def ten_day_breaches(returns):
    """Over stretches that do not overlap."""
    stream, pits = volstream.Stream(refit_every=500), []
    for end in range(HORIZON, len(returns) - HORIZON, HORIZON):
        stream.publish({"asset": "A", "return": y} for y in returns[end - HORIZON : end].tolist())
        if end >= HISTORY:
            outcome = returns[end : end + HORIZON].sum()
            pits.append(stream.get_forecast("A", HORIZON, points=[outcome]).density[0].cdf)
    return len(pits), *(100 * np.mean(np.array(pits) < level) for level in (0.01, 0.05))


def main():
    rows = []
    for name in ("sp500", "nasdaq", "dax"):
        series = read_returns(str(SHARED / f"data/{name}.csv")).only().take(slice(-DAYS, None))
        rows.append((name, gain_from_range(series), *ten_day_breaches(series.returns)))
    header = "series", "log score gained by the range", "ten-day stretches", "1% breaches", "5% breaches"
    show(f"The last {DAYS - HISTORY:,} days", header, rows)


if __name__ == "__main__":
    main()
