"""Prices sampled into bars."""

import random
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volstream
from tests.support.data import shared
from tests.support.processes import eventually
from tests.support.ticks import DAY, START, fingerprint
from volstream.engine.engine import Engine
from volstream.engine.inputs import ServeBars, Tick
from volstream.settings import Settings

SECOND = 10**9


def trades(count, gap=1.0, bounce=0.0, seed=0, asset="A", start=START):
    """A random walk with a standard deviation of 1e-4 a trade, seen through a bounce."""
    rng = np.random.default_rng(seed)
    prices = 100 * np.exp(np.cumsum(rng.normal(0, 1e-4, count)) + bounce * rng.choice([-1, 1], count))
    times = start * SECOND + (np.arange(count) * gap * SECOND).astype(np.int64)
    return [
        {"asset": asset, "time": t, "price": p} for t, p in zip(times.tolist(), prices.tolist(), strict=True)
    ]


def as_ticks(given):
    return [Tick(one["asset"], one["time"], one["price"], True, 2**62) for one in given]


def made_bars(given, **chosen):
    engine = Engine(Settings(corrections=True, **chosen))  # which keeps the bars as they were made
    assert not engine.apply(as_ticks(given), 0.0).refused
    engine.execute(ServeBars("A", 2**62))
    kept = engine.assets["A"].kept
    while kept.widen_tail():
        pass
    return kept.tail


def sampled(ticks, **chosen):
    stream = volstream.Stream(**{"bar": "1m", "refit": False} | chosen)
    return stream, stream.publish(ticks)


def bars_of(stream, asset="A"):
    return [(point.time_unix_nanos, point.log_return) for point in stream.get_history(asset).points]


@pytest.mark.parametrize("name", ["bitstamp_trades", "multi_trades", "taq_trades", "taq_quotes"])
@pytest.mark.parametrize("bar", ["10s", "1min"])
def test_the_closes_are_those_of_pandas(name, bar):
    table = pd.read_csv(shared(f"data/ticks/{name}.csv.gz"))
    if "bid" in table:
        table = table[(table.bid > 0) & (table.ask >= table.bid)].assign(price=(table.bid + table.ask) / 2)
    table.index = pd.to_datetime(table.time, format="ISO8601").dt.as_unit("ns")
    ticks = zip(table.symbol, table.index.asi8.tolist(), table.price, strict=True)
    stream, receipt = sampled(
        ({"asset": a, "time": t, "price": p} for a, t, p in ticks), bar=bar, window=50_000
    )
    assert not receipt.rejected
    for symbol, rows in table.groupby("symbol"):
        closes = rows.price.resample(bar, label="right").last().dropna()
        times, returns = zip(*bars_of(stream, symbol), strict=True)
        assert len(closes) - 2 <= len(times) and list(times) == closes.index.asi8[: len(times)].tolist()
        assert returns[1:] == pytest.approx(np.diff(np.log(closes))[: len(times) - 1], abs=1e-7)


@pytest.mark.parametrize(
    ("gap", "bounce", "error"), [(1, 0, 0.15), (1, 2e-4, 0.15), (0.1, 5e-4, 0.15), (5, 1e-4, 0.35)]
)
def test_the_realised_variance_is_that_of_the_true_price_despite_a_bounce(gap, bounce, error):
    """Plain sums of squares would be 1, 9, 51 and 3 times the truth. Twelve trades give little to average."""
    bars = made_bars(trades(int(400 * 60 / gap), gap, bounce), bar="1m")
    variances = [tick.bar.realised_variance for tick in bars]
    assert np.mean(variances) == pytest.approx(60 / gap * 1e-8, rel=error)


def test_trades_that_share_a_time_all_count_and_the_last_closes():
    prices = [(0, 100), (1000, 101), (1000, 108), (1000, 102), (2000, 90), (2000, 99)]
    bars = made_bars([{"asset": "A", "time": t * 10**6, "price": p} for t, p in prices], bar="1s")
    assert [tick.value for tick in bars] == [100, 102, 99]
    assert [tick.bar.range for tick in bars] == pytest.approx(np.log([1, 108 / 101, 99 / 90]))


def test_a_bounce_is_warned_of_without_bars_and_harmless_with_them():
    ticks = trades(40_000, bounce=2e-4)
    raw, bars = volstream.Stream(refit=False), sampled(ticks, refit=True)[0]
    raw.publish(ticks[:1000])
    assert [warning.partition(":")[0] for warning in raw.get("A").warnings] == ["bounce"]
    assert not bars.get("A").warnings
    forecasts = [point.next_volatility for point in bars.get_history("A", 300).points]
    assert np.mean(forecasts) == pytest.approx((60 + 2 * 2**2) ** 0.5 * 1e-4, rel=0.12)


def test_a_price_counts_within_the_lateness_and_is_refused_beyond_it():
    ticks = trades(200)
    on_time, late = (ticks[:119] + ticks[120:end] + [ticks[119]] + ticks[end:] for end in (125, 126))
    assert bars_of(sampled(on_time, lateness="5s")[0]) == bars_of(sampled(ticks)[0])
    assert sampled(late, lateness="5s")[1].rejected == {"late": 1}


def test_another_assets_prices_close_a_quiet_bar_and_a_delayed_feed_still_counts_whole():
    quiet, busy = trades(240), trades(400, seed=1, asset="B")
    stream, _ = sampled([*busy[:150], *quiet[:150]])
    assert stream.get("A").count == 2
    stream.publish(busy[150:])
    assert stream.get("A").count == 3
    assert not stream.publish(quiet[150:]).rejected
    assert bars_of(stream) == bars_of(sampled(quiet)[0])


@pytest.mark.parametrize("place", [0, 1, 130])
def test_one_trade_in_the_future_costs_no_other(place):
    ticks = trades(400, start=int(time.time()) - 400)
    wrong = ticks[place] | {"time": ticks[place]["time"] + 30 * DAY * SECOND}
    stream, receipt = sampled([*ticks[:place], wrong, *ticks[place:]])
    assert receipt.rejected == {"future": 1} and bars_of(stream) == bars_of(sampled(ticks)[0])


def test_with_corrections_old_trades_may_follow_live_ones():
    ticks = trades(3000)
    stream, receipt = sampled(ticks[2400:] + ticks[:2400], corrections=True, bar="1s", lateness="0s")
    wanted = bars_of(sampled(ticks, bar="1s", lateness="0s")[0])
    assert not receipt.rejected
    eventually(lambda: bars_of(stream)[-1500:-1] == wanted[-1499:])


def test_shorter_bars_belong_to_the_time_before_their_stamp():
    minutes = [
        tick | {"high": tick["price"] * 1.001, "low": tick["price"] / 1.001} for tick in trades(12, 60)
    ]
    (_, (stamp, value), *_) = bars_of(sampled(minutes, bar="5m")[0])
    assert stamp == minutes[5]["time"] and value == pytest.approx(
        np.log(minutes[5]["price"] / minutes[0]["price"])
    )


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.booleans())
def test_bars_depend_on_no_batch_and_in_the_end_on_no_other_asset(seed, corrections):
    rng, chosen = random.Random(seed), Settings(bar="10s", corrections=corrections)
    feeds = {name: trades(300, rng.choice([0.7, 4, 90]), seed=seed, asset=name) for name in "ABC"}
    delays = {name: rng.choice([0, 5, 100]) * SECOND for name in feeds}
    ticks = sorted(
        (tick for feed in feeds.values() for tick in feed), key=lambda t: t["time"] + delays[t["asset"]]
    )
    whole, parts, step = Engine(chosen), Engine(chosen), rng.randint(1, 40)
    assert not whole.apply(as_ticks(ticks), 0.0).refused
    for first in range(0, len(ticks), step):
        parts.apply(as_ticks(ticks[first : first + step]), 0.0)
    assert fingerprint(whole) == fingerprint(parts)
    for name, feed in feeds.items():
        alone = Engine(chosen)
        alone.apply(as_ticks(feed), 0.0)
        own = alone.assets[name].history()[:-1]
        assert whole.assets[name].history()[: len(own)].tobytes() == own.tobytes()


@pytest.mark.parametrize("snapshots", [0.05, 3600])
def test_an_open_bar_survives_a_kill(daemons, snapshots):
    ticks, flags = trades(4000), ("--bar", "5m", "--no-refit", "--snapshot-interval", snapshots)
    daemon = daemons(*flags)
    daemon.client.publish(ticks[:2000])
    time.sleep(0.3)
    daemon.kill()
    client = daemons(*flags).client
    client.publish(ticks[2000:])
    assert client.get_history("A") == sampled(ticks, bar="5m")[0].get_history("A")


def test_the_clock_closes_a_lone_assets_bar_and_a_replay_agrees(daemons):
    flags = "--bar", "1s", "--lateness", "100ms", "--no-refit", "--snapshot-interval", 3600
    daemon = daemons(*flags)
    daemon.client.publish(trades(35, 0.1))
    eventually(lambda: daemon.client.get("A").count == 4)
    before = daemon.client.get_history("A")
    daemon.kill()
    assert daemons(*flags).client.get_history("A") == before


@pytest.mark.parametrize(
    ("chosen", "words"),
    [({"bar": "soon"}, "bar must be a duration"), ({"bar": "0s"}, "between"), ({"bar": "1ms"}, "100 bars")],
)
def test_a_bad_bar_is_refused_at_the_start(chosen, words):
    with pytest.raises(ValueError, match=words):
        volstream.Stream(**chosen)


def test_a_trade_in_the_future_that_comes_twice_costs_no_other():
    ticks = [{"asset": "A", "time": START + 20 * k, "price": 100 + k % 7} for k in range(90)]
    wrong = ticks[40] | {"time": START + 30 * 86_400}
    streams = [volstream.Stream(refit=False, bar="1m") for _ in range(2)]
    streams[0].publish(ticks)
    streams[1].publish([*ticks[:40], wrong, wrong, *ticks[40:]])
    assert streams[1].get("A").count == streams[0].get("A").count == 29
    assert streams[1].get("A").next_volatility == streams[0].get("A").next_volatility
