"""Dirty feeds through the daemon's engine with default settings, each at several sizes and scales."""

import numpy as np
import pytest

import volstream
from tests.support.data import calm, series, shared
from tests.support.ticks import engine_ticks, fingerprint, ticks_of
from volstream.engine import health
from volstream.engine.engine import Engine
from volstream.engine.inputs import Tick
from volstream.files.reader import read_returns
from volstream.offline.inputs import Observed
from volstream.offline.walk import walk
from volstream.settings import Settings

SCALES = pytest.mark.parametrize(("scale", "seed"), [(1, 0), (100, 1), (0.003, 2)])


def walked(*parts, times=None, **settings):
    return walk(Observed(np.concatenate(parts), times), Settings(**settings))


def flags(*parts):
    return int(walked(*parts, refit_every=500).asset.latest["flags"])


def within(value, target, factor):
    return target / factor < value < target * factor


@SCALES
@pytest.mark.parametrize("zeros", [30, 390])
def test_a_run_of_zeros_is_a_stale_feed(scale, seed, zeros):
    before, after = scale * calm(500, seed), scale * calm(20, seed + 10)
    assert health.status(flags(before, np.zeros(zeros))) == health.Status.STALE
    result = walked(before, np.zeros(zeros), after)
    assert result.estimates["next_volatility"][500:].min() > 0.003 * scale
    assert result.estimates["next_volatility"][-1] == pytest.approx(0.01 * scale, rel=0.3)
    assert health.status(result.asset.latest["flags"]) == health.Status.LIVE


@pytest.mark.parametrize("step", [0.5, 1.5, 3])
def test_coarse_prices_are_not_a_stale_feed(step):
    returns = np.diff(np.round(np.cumsum(calm(1501)) / (0.01 * step))) * 0.01 * step
    result = walked(returns)
    assert result.declined == 0 and np.isnan(result.estimates["pit"][500:]).mean() < 0.05
    assert (result.estimates["next_volatility"][500:] ** 2).mean() == pytest.approx(
        (returns**2).mean(), rel=0.25
    )


@pytest.mark.parametrize("with_times", [True, False])
def test_minute_bars_with_zeros_nights_and_a_daily_pattern(with_times):
    bars = read_returns(str(shared("data/intraday_index_future_1min.csv"))).only()
    result = walked(bars.returns, times=bars.times if with_times else None, refit_every=4000)
    assert result.declined == 0 < result.refits
    forecast = result.estimates["next_volatility"][:-1] ** 2
    assert forecast.sum() == pytest.approx((bars.returns[1:] ** 2).sum(), rel=0.2)
    if with_times:
        opens = np.flatnonzero(np.diff(bars.times) > 5 * 3600e9) + 1
        assert (np.abs(result.estimates["pit"][opens] - 0.5) > 0.499).mean() < 0.1


@pytest.mark.parametrize(
    "peg", [np.zeros(500), np.full(500, 0.001), calm(500, sd=1e-5), np.round(calm(500) * 25) * 1e-4]
)
def test_a_peg_that_floats(peg):
    assert within(walked(peg, calm(60, 1)).estimates["volatility"][-1], 0.01, 1.5)


@SCALES
@pytest.mark.parametrize("factor", [10, 100, 1e4, 0.1, 0.01])
def test_a_change_of_level_is_followed_within_25_ticks(scale, seed, factor):
    before, after = scale * calm(500, seed), scale * factor * calm(300, seed + 10)
    volatility = walked(before, after).estimates["volatility"]
    assert all(within(volatility[500 + tick], 0.01 * scale * factor, 1.5) for tick in (24, 100, 299))
    if factor >= 100:
        assert all(
            health.status(flags(before, after[:ticks])) == health.Status.DEGRADED for ticks in (2, 10, 30)
        )
        assert health.status(flags(before, after[:200])) == health.Status.LIVE


def test_results_scale_with_the_input():
    runs = {factor: walked(factor * series("arch-sp500")[:800]) for factor in (0.01, 1, 100)}
    for factor in (0.01, 100):
        np.testing.assert_allclose(
            runs[factor].estimates["volatility"], factor * runs[1].estimates["volatility"], rtol=0.01
        )
        for name in ("phi", "sigma_v", "rho", "nu"):
            assert runs[factor].asset.params[name] == pytest.approx(runs[1].asset.params[name], rel=0.02)


def test_prices_sent_as_returns_are_named():
    assert flags([100.0, 101, 99]) & health.PRICES
    assert flags(calm(), 0.3 * np.exp(calm(15).cumsum())) & health.PRICES
    with pytest.warns(UserWarning, match="look like prices"):
        volstream.backtest([100.0, 101, 99])


def test_a_missing_return_moves_time_on_and_is_not_scored():
    returns = calm(120)
    returns[[0, 99]] = np.nan
    estimates = walked(returns).estimates
    assert np.flatnonzero(np.isnan(estimates["log_score"])).tolist() == [0, 99]
    assert np.isfinite(estimates["next_volatility"]).all() and estimates["count"][-1] == 120


@SCALES
@pytest.mark.parametrize("bad", [[-0.693], [2.3], [3.2, -3.2], [-0.4, 0.01, 0.4]])
def test_a_bad_print_is_flagged_retracted_and_kept_out_of_refits(scale, seed, bad):
    before, after, bad = scale * calm(500, seed), scale * calm(300, seed + 10), scale * np.array(bad)
    assert flags(before, bad[:1]) & health.SUSPECT
    assert flags(before, bad, after[:50]) & health.RETRACTED
    result, clean = walked(before, bad, after), walked(before, after)
    assert (result.suspects[0].count, result.suspects[0].value) == (501, bad[0])
    assert within(result.estimates["next_volatility"][550], 0.01 * scale, 1.5)
    for name in ("sigma", "sigma_v", "nu"):
        assert result.asset.params[name] == pytest.approx(clean.asset.params[name], rel=0.25)


def test_a_real_crash_counts_in_full():
    returns, params = series("sp500-1980-2002")[:2200], volstream.fit(series("sp500-1980-2002")).params
    ours, own = (
        walked(returns, model="sv-t-leverage", fix=params),
        volstream.filter_volatility(returns, params=params),
    )
    np.testing.assert_allclose(ours.estimates["volatility"], own.volatility, rtol=0.01)
    np.testing.assert_allclose(ours.estimates["log_score"], own.log_score, atol=0.02)
    free = walked(returns)
    assert {suspect.verdict for suspect in free.suspects} <= {"confirmed"}
    for day in range(returns.argmin(), returns.argmin() + 11):
        followed = np.sqrt(np.mean(returns[day + 1 : day + 11] ** 2))
        assert followed < free.estimates["next_volatility"][day] < 2.5 * followed


def test_the_dirty_ftse_file_ends_plausible_with_its_bad_ticks_listed():
    stocks, listed, bad = read_returns(str(shared("data/ftse98.csv"))).series, 0, 0
    for stock in stocks:
        result = walked(stock.returns, times=stock.times, refit=False)
        assert 0.004 < result.estimates["next_volatility"][-1] < 0.1, stock.name
        huge = set((np.flatnonzero(np.abs(stock.returns[20:]) > 1) + 21).tolist())
        listed, bad = listed + len(huge & {suspect.count for suspect in result.suspects}), bad + len(huge)
    assert len(stocks) == 98 and listed >= 0.75 * bad > 0


@SCALES
@pytest.mark.parametrize(("ticks", "factor", "width"), [(1, 12, 3), (5, 3, 2), (100, 1.5, 1.3)])
def test_a_young_asset_has_a_sensible_scale_and_a_wide_band(scale, seed, ticks, factor, width):
    latest = walked(scale * calm(ticks, seed)).asset.latest
    assert health.status(latest["flags"]) == health.Status.WARMING_UP
    assert within(latest["volatility"], 0.01 * scale, factor) and latest["high"] / latest["low"] > width


def test_one_large_return_does_not_swing_a_short_windows_parameters():
    one, other = walked(calm(40)).asset.params, walked(calm(20), [0.06], calm(40)[21:]).asset.params
    assert other == pytest.approx(one, rel=0.25)


def test_constant_volatility_leaves_room_to_react():
    result = walked(calm(1500), 3 * calm(40, 1))
    assert result.asset.params["sigma_v"] > 0.03 and result.estimates["volatility"][-1] > 0.015


def test_every_rule_gives_the_same_bits_in_any_batches():
    returns = np.concatenate([calm(300), [0.7], calm(20, 1), np.zeros(30), [np.nan], 100 * calm(150, 2)])
    ticks = engine_ticks(ticks_of(returns, step=1800))
    ticks[400:] = [Tick("A", tick.time + 10**14, tick.value, False, 0) for tick in ticks[400:]]
    whole, single = Engine(Settings()), Engine(Settings())
    whole.apply(ticks, 0.0)
    for tick in ticks:
        single.apply([tick], 0.0)
    assert fingerprint(whole) == fingerprint(single)
    assert whole.assets["A"].suspects[0].verdict == "isolated"
