"""Baskets: Focker and Triacca's tables, portfolio risk against RiskMetrics, and the cost of an update."""

import argparse
import time

import numpy as np
import pandas as pd

import volstream
from benchmarks.common import cpu_seconds, show
from tests.support.data import SHARED
from tests.support.simulate import focker_triacca
from volkernels.diagnostics.forecasts import qlike
from volstream.baskets.estimation import BasketJob, decode_state, estimate_basket
from volstream.baskets.tracker import Tracker
from volstream.engine import columns
from volstream.engine.engine import Engine
from volstream.engine.inputs import Tick
from volstream.settings import Settings

# By gamma and model: rows for T = 200, 500, 1,000 and 2,000, and in each n = 50, 100 and 200. In 1e-4.
PUBLISHED = {
    (0.707, 1): [(1701, 1054, 784), (821, 510, 375), (599, 395, 307), (572, 358, 261)],
    (0.707, 2): [(1905, 1154, 817), (892, 517, 388), (640, 404, 311), (600, 367, 257)],
    (0.707, 3): [(1901, 1140, 896), (888, 575, 402), (690, 441, 340), (634, 397, 290)],
    (0.95, 1): [(837, 472, 353), (472, 321, 274), (387, 286, 241), (324, 300, 260)],
    (0.95, 2): [(938, 514, 362), (507, 333, 271), (402, 283, 241), (334, 255, 236)],
    (0.95, 3): [(954, 513, 393), (506, 334, 267), (400, 284, 241), (336, 258, 237)],
}


def mean_error(method, skipped, replications, *design):
    errors = []
    for seed in range(replications):
        returns, truth = focker_triacca(*design, seed)
        gaps = (volstream.basket_volatility(returns, method=method).average_variance - truth)[skipped:]
        errors.append((gaps**2).sum() / (truth[skipped:] ** 2).sum())
    return np.mean(errors)


def papers_tables(replications):
    rows, live = [], []
    for (gamma, model), published in PUBLISHED.items():
        for periods, theirs in zip((200, 500, 1000, 2000), published, strict=True):
            ours = [
                mean_error("two-sided", 0, replications, model, gamma, n, periods) for n in (50, 100, 200)
            ]
            rows.append((gamma, model, periods, *(1e4 * a / b for a, b in zip(ours, theirs, strict=True))))
        live.append(
            (
                gamma,
                model,
                1e4 * mean_error("live", 100, replications, model, gamma, 100, 1000) / published[2][1],
            )
        )
    show("Two-sided error over the paper's", ("gamma", "model", "T", "n=50", "n=100", "n=200"), rows)
    show("Live error over the paper's, n=100 and T=1,000", ("gamma", "model", "ratio"), live)


def riskmetrics(returns, weights):
    """With one decay for all pairs, w' S w is the exponential average of the portfolio's squared returns."""
    return pd.Series((np.nan_to_num(returns) @ weights) ** 2).ewm(alpha=0.06).mean().to_numpy()


def portfolios(settings):
    returns = np.log(pd.read_csv(SHARED / "data/dow30.csv", index_col=0)).diff().to_numpy()[1:]
    forecasts = np.column_stack(
        [volstream.backtest(column, **settings).next_volatility for column in returns.T]
    )
    rng, rows = np.random.default_rng(0), []
    for weights in [np.full(30, 1 / 30), *rng.standard_normal((20, 30)) / 30]:
        ours, outcomes = (
            volstream.portfolio_risk(returns, weights, next_volatility=forecasts),
            np.nan_to_num(returns) @ weights,
        )
        losses = [
            qlike(outcomes[251:], v[250:-1]).mean()
            for v in (ours.portfolio_volatility**2, riskmetrics(returns, weights))
        ]
        rows.append((losses[1] - losses[0], 100 * ours.breach_rate))
    summary = [
        ("equal", *rows[0]),
        ("20 random long-short, mean", *np.mean(rows[1:], axis=0)),
        ("their least", *np.min(rows[1:], axis=0)),
    ]
    show("Dow 30, walking forward", ("weights", "QLIKE gain over RiskMetrics", "1% breaches"), summary)


def cost(size, periods=500):
    """Of an update, with and without gathering the members' ticks; and of a worker's estimate."""
    engine, names = Engine(Settings(model="sv", refit=False)), [f"A{k}" for k in range(size)]
    returns = 0.01 * np.random.default_rng(0).standard_normal((periods + 60, size))

    def fetch(counts):
        return columns.Columns.join(columns.recent(engine, names, counts, periods))

    def feed(t):
        engine.apply(
            [Tick(n, t * 10**9, y, False, 0) for n, y in zip(names, returns[t].tolist(), strict=True)], 0.0
        )

    for t in range(periods):
        feed(t)
    history = fetch(np.zeros(size, np.int64))
    job = BasketJob((1 / size,) * size, 0, 2000, *(part.tobytes() for part in history))
    tracker, seconds = Tracker(decode_state(estimate_basket(job)), history, size), []
    for t in range(periods, len(returns)):
        feed(t)
        started = time.thread_time()
        new, gathered = fetch(tracker.counts), time.thread_time()
        tracker.add(new)
        seconds.append(time.thread_time() - np.array([started, gathered]))
    return size, *1e3 * np.median(seconds, axis=0), cpu_seconds(lambda: estimate_basket(job), 1)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["tables", "portfolios", "cost"])
    parser.add_argument("--replications", type=int, default=5)
    parser.add_argument("--refit-every", type=int, default=1000)
    options = parser.parse_args()
    if "tables" in options.parts:
        papers_tables(options.replications)
    if "portfolios" in options.parts:
        portfolios({"refit_every": options.refit_every})
    if "cost" in options.parts:
        show(
            "Cost",
            ("members", "update, ms", "without gathering", "estimate from 500 periods, s"),
            [cost(size) for size in (50, 500, 5000)],
        )


if __name__ == "__main__":
    main()
