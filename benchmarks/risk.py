"""Books' value at risk against filtered historical simulation, minimum variance, and a what-if's speed.

Every second stock of each market was used to design the model. The others are held out, and reported apart.
"""

import argparse
import functools
import multiprocessing
import tempfile
import time
from pathlib import Path

import grpc
import numpy as np
import pandas as pd

import volstream
from benchmarks.common import show
from benchmarks.latency import echo_server
from tests.support.data import SHARED
from tests.support.processes import Daemons, eventually, free_port
from tests.support.ticks import ticks_of
from volkernels.factors import live, portfolio
from volkernels.factors.market import Market, Outlook, Periods

MARKETS, HALVES = {"US": "us", "India": "nifty"}, {"design": 0, "held out": 1}
LEVEL, FIRST_SCORED, DAYS = 0.01, 1000, 10


@functools.cache
def stocks(market, half, cache):
    """Returns, and each stock's own forecasts as the daemon would have served them."""
    prices = pd.read_csv(SHARED / f"data/{market}_stocks.csv.gz", index_col=0, parse_dates=True)
    table = np.log(prices).diff().iloc[1:, half::2]
    forecasts = []
    for name in table:
        if not (file := Path(cache, f"{market}-{name}.npz")).exists():
            np.savez(file, next_volatility=volstream.backtest(table[name], name=name).next_volatility)
        forecasts.append(np.load(file)["next_volatility"])
    return table.to_numpy(), np.column_stack(forecasts)


def books(size, seed):
    """Eight long books and eight with no net position: of all the stocks, of half, and of six."""
    rng = np.random.default_rng(seed)
    for kind in ("long", "long-short"):
        for count in (size, size, *[size // 2] * 3, 6, 6, 6):
            weights = rng.uniform(0.5, 1.5, count) if kind == "long" else rng.standard_normal(count)
            weights -= 0 if kind == "long" else weights.mean()
            yield kind, rng.choice(size, count, replace=False), weights / np.abs(weights).sum()


def markets(returns, forecasts):
    """The model after each day from the last unscored one on, as the daemon walks through it.

    No return is retracted here, since that verdict draws on the days after it.
    """
    periods = Periods.plain(returns, np.ones(returns.shape), forecasts)
    market, z, estimates = Market.of(returns.shape[1]), np.empty(returns.shape), live.schedule(len(returns))
    for t in range(len(returns) - 1):
        if t in estimates:
            market = market.with_estimate(z[max(t - live.ESTIMATION_WINDOW, 0) : t])
        market, z[t] = market.after(periods.row(t))
        if t >= FIRST_SCORED - 1:
            yield market


def value_at_risk(market, weights, days):
    ones = np.ones(len(weights))
    volatilities = market.volatilities(market.tick_volatility, ones, Outlook.plain(days * ones))
    volatility = weights @ market.covariance(volatilities).marginals(weights)
    return volatility * market.multiples(weights * volatilities, [portfolio.LEVEL], days)[0, 0]


def historical_simulation(outcomes):
    """The quantile of the last 1,500 returns, each over RiskMetrics' forecast, times today's forecast."""
    volatility = np.sqrt(pd.Series(outcomes**2).ewm(alpha=0.06).mean())
    standardised = (outcomes / volatility.shift()).iloc[30:]
    forecasts = -standardised.rolling(1500, min_periods=200).quantile(LEVEL) * volatility
    return forecasts.to_numpy()[FIRST_SCORED - 1 : -1]


def quantile_loss(outcomes, at_risk):
    return np.mean((LEVEL - (outcomes < -at_risk)) * (outcomes + at_risk))


def judge_book(data, members, weights):
    """The model sees only the book's own stocks, as in a what-if."""
    returns, forecasts = (np.ascontiguousarray(values[:, members]) for values in data)
    one_day, ten_days = [], []
    for day, market in enumerate(markets(returns, forecasts)):
        one_day.append(value_at_risk(market, weights, 1))
        if day % 2 == 0:
            ten_days.append(value_at_risk(market, weights, DAYS))
    outcomes, rival = (returns @ weights)[FIRST_SCORED:], historical_simulation(returns @ weights)
    sums = np.convolve(outcomes, np.ones(DAYS), "valid")[::2]
    return (
        quantile_loss(outcomes, np.array(one_day)) / quantile_loss(outcomes, rival),
        100 * np.mean(outcomes < -np.array(one_day)),
        100 * np.mean(outcomes < -rival),
        100 * np.mean(sums < -np.array(ten_days[: len(sums)])),
    )


def tails(half, cache):
    rows, every = [], []
    for label, market in MARKETS.items():
        data, found = stocks(market, HALVES[half], cache), {}
        for kind, members, weights in books(data[0].shape[1], HALVES[half]):
            found.setdefault(kind, []).append(judge_book(data, members, weights))
        for kind, scores in found.items():
            rows.append((f"{label}, {kind}", *np.mean(scores, axis=0), np.max(scores, axis=0)[0]))
            every += scores
    rows.append(("all", *np.mean(every, axis=0), np.max(every, axis=0)[0]))
    header = "books", "loss over FHS", "breaches, %", "FHS's", "over ten days", "worst book's loss"
    show(f"1% value at risk, {half}", header, rows)


def ledoit_wolf(returns):
    """Their estimator of 2004, which shrinks toward a multiple of the identity."""
    x = returns - returns.mean(axis=0)
    sample = x.T @ x / len(x)
    target = np.trace(sample) / len(sample) * np.eye(len(sample))
    noise = (((x * x).sum(axis=1) ** 2).mean() - (sample**2).sum()) / len(x)
    shrinkage = min(noise / ((sample - target) ** 2).sum(), 1)
    return shrinkage * target + (1 - shrinkage) * sample


def riskmetrics(returns, decay):
    matrix = np.cov(returns[:250].T)
    for t, row in enumerate(returns[:-1]):
        matrix = decay * matrix + (1 - decay) * np.outer(row, row)
        if t >= FIRST_SCORED - 1:
            yield matrix


def minimum_variance(half, cache):
    """Rebalanced daily. Each rival is shown at its best setting, chosen with hindsight."""
    rows = []
    for label, market in MARKETS.items():
        returns, forecasts = stocks(market, HALVES[half], cache)

        def realised(matrices, returns=returns):
            weights = np.array([np.linalg.solve(matrix, np.ones(len(matrix))) for matrix in matrices])
            return np.var((weights * returns[FIRST_SCORED:]).sum(axis=1) / weights.sum(axis=1))

        days = range(FIRST_SCORED, len(returns))
        ours = realised(m.covariance(m.tick_volatility).dense() for m in markets(returns, forecasts))
        shrunk = min(realised(ledoit_wolf(returns[t - n : t]) for t in days) for n in (125, 250, 500, 1000))
        averaged = [realised(riskmetrics(returns, decay)) for decay in (0.94, 0.97, 0.99)]
        ratios = ours / shrunk, ours / averaged[0], ours / min(averaged)
        rows.append((label, returns.shape[1], 100 * np.sqrt(252 * ours), *ratios))
    header = "market", "stocks", "% a year", "variance over Ledoit-Wolf's", "RiskMetrics' 0.94", "its best"
    show(f"The minimum-variance portfolio, {half}", header, rows)


def speed(size=500, periods=2000, calls=400):
    """Medians of calls that take turns, through `Client`, each what-if with other amounts."""
    rng, names, address = np.random.default_rng(0), [f"A{k}" for k in range(size)], f"127.0.0.1:{free_port()}"
    returns = 0.01 * (rng.standard_normal((periods + 40, size)) + rng.standard_normal((periods + 40, 1)))
    server = multiprocessing.get_context("spawn").Process(target=echo_server, args=(address,), daemon=True)
    server.start()
    with tempfile.TemporaryDirectory() as directory, Daemons(Path(directory)) as daemons:
        client, echo = daemons("--no-refit").client, grpc.insecure_channel(address).unary_unary("/bare/Echo")
        for name, column in zip(names, returns.T, strict=True):
            client.publish(ticks_of(column[:periods], name))
        eventually(lambda: echo(b"A0"))

        def seconds(call, *arguments, **options):
            started = time.perf_counter()
            call(*arguments, **options)
            return time.perf_counter() - started

        def what_if(**options):
            amounts = dict(zip(names, rng.normal(0, 1e6, size).tolist(), strict=True))
            return seconds(client.get_risk, amounts, **options)

        def after_a_period(t):
            client.publish(ticks_of(returns[t, k : k + 1], name, t)[0] for k, name in enumerate(names))
            return what_if()

        print(f"\nThe first what-if on {size} assets, with its estimate, took {what_if():.1f} s")
        rows = []
        for label, count, call in (
            ("one period", calls, lambda _: what_if()),
            ("with a shock", calls, lambda _: what_if(shocks={"A0": -0.1})),
            ("ten periods", calls, lambda _: what_if(horizon=10)),
            ("the first after a tick of every asset", 40, lambda k: after_a_period(periods + k)),
        ):
            # The echo is the second of two, when its server is awake, which favours it.
            times = [(call(k), seconds(echo, b"A0"), seconds(echo, b"A0")) for k in range(count)]
            ours, _, bare = 1e3 * np.median(times, axis=0)
            rows.append((label, ours, bare, ours / bare))
    server.kill()
    show(f"A what-if on {size} assets", ("", "ms", "echo, ms", "echoes"), rows)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["tails", "minimum-variance", "speed"])
    parser.add_argument("--half", choices=HALVES, action="append", help="default: both")
    parser.add_argument("--cache", help="a directory that keeps the stocks' own forecasts between runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for half in options.half or HALVES:
            if "tails" in options.parts:
                tails(half, options.cache or scratch)
            if "minimum-variance" in options.parts:
                minimum_variance(half, options.cache or scratch)
    if "speed" in options.parts:
        speed()


if __name__ == "__main__":
    main()
