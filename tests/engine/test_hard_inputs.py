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
    assert result.estimates["next_volatility"][500:].min() > 0.007 * scale
    assert result.estimates["next_volatility"][-1] == pytest.approx(0.01 * scale, rel=0.25)
    assert health.status(result.asset.latest["flags"]) == health.Status.LIVE


@pytest.mark.parametrize("step", [0.5, 1.5, 3])
def test_coarse_prices_are_not_a_stale_feed(step):
    returns = np.diff(np.round(np.cumsum(calm(1501)) / (0.01 * step))) * 0.01 * step
    result = walked(returns)
    assert result.declined == 0 and not np.isnan(result.estimates["pit"][500:]).any()
    assert (result.estimates["next_volatility"][500:] ** 2).mean() == pytest.approx(
        (returns**2).mean(), rel=0.2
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
    assert within(walked(peg, calm(60, 1)).estimates["volatility"][-1], 0.01, 1.15)


@pytest.mark.parametrize("value", [0.0, 0.001])
def test_a_fit_of_equal_returns_declines_with_a_reason(value):
    with pytest.raises(volstream.CannotFit, match=f"100% of the returns equal {value:g}"):
        volstream.fit(np.full(500, value))


def test_the_daemon_says_why_it_does_not_fit_a_peg():
    result = walked(np.full(500, 0.001))
    assert result.refits == 0 < result.declined
    assert "the likelihood has no maximum" in result.asset.refit_error


@SCALES
@pytest.mark.parametrize("factor", [10, 100, 1e4, 0.1, 0.01])
def test_a_change_of_level_is_followed_within_25_ticks(scale, seed, factor):
    before, after = scale * calm(500, seed), scale * factor * calm(300, seed + 10)
    volatility = walked(before, after).estimates["volatility"]
    assert all(within(volatility[500 + tick], 0.01 * scale * factor, 1.4) for tick in (24, 100, 299))
    if factor >= 100:
        assert all(
            health.status(flags(before, after[:ticks])) == health.Status.DEGRADED for ticks in (2, 10, 30)
        )
        assert health.status(flags(before, after[:200])) == health.Status.LIVE


def test_results_scale_with_the_input():
    runs = {factor: walked(factor * series("arch-sp500")[:800]) for factor in (0.01, 1, 100)}
    for factor in (0.01, 100):
        np.testing.assert_allclose(
            runs[factor].estimates["volatility"], factor * runs[1].estimates["volatility"], rtol=5e-4
        )
        for name in ("phi", "sigma_v", "rho", "nu"):
            assert runs[factor].asset.params[name] == pytest.approx(runs[1].asset.params[name], rel=5e-4)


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
    assert within(result.estimates["next_volatility"][550], 0.01 * scale, 1.15)
    for name, tolerance in {"sigma": 0.12, "sigma_v": 0.07, "nu": 0.25}.items():
        assert result.asset.params[name] == pytest.approx(clean.asset.params[name], rel=tolerance)


def test_a_real_crash_counts_in_full():
    returns, params = series("sp500-1980-2002")[:2200], volstream.fit(series("sp500-1980-2002")).params
    ours, own = (
        walked(returns, model="sv-t-leverage", fix=params),
        volstream.filter_volatility(returns, params=params),
    )
    np.testing.assert_allclose(ours.estimates["volatility"], own.volatility, rtol=1e-3)
    np.testing.assert_allclose(ours.estimates["log_score"], own.log_score, atol=2e-3)
    free = walked(returns)
    assert {suspect.verdict for suspect in free.suspects} <= {"confirmed"}
    for day in range(returns.argmin(), returns.argmin() + 11):
        followed = np.sqrt(np.mean(returns[day + 1 : day + 11] ** 2))
        assert followed < free.estimates["next_volatility"][day] < 2.5 * followed


def test_the_dirty_ftse_file_ends_plausible_with_its_bad_ticks_listed():
    stocks, listed, unlisted = read_returns(str(shared("data/ftse98.csv"))).series, 0, set()
    for stock in stocks:
        result = walked(stock.returns, times=stock.times, refit=False)
        assert 0.007 < result.estimates["next_volatility"][-1] < 0.055, stock.name
        huge = set((np.flatnonzero(np.abs(stock.returns[20:]) > 1) + 21).tolist())
        suspects = {suspect.count for suspect in result.suspects}
        listed += len(huge & suspects)
        unlisted |= {(stock.name, count) for count in huge - suspects}
    assert len(stocks) == 98 and listed >= 6
    # These two falls are not undone by the next return, and the model takes them as real.
    assert unlisted <= {("AHT.L", 833), ("RBS.L", 2360)}


@SCALES
@pytest.mark.parametrize(("ticks", "factor", "width"), [(1, 5, 7), (5, 3, 2.2), (100, 1.1, 1.35)])
def test_a_young_asset_has_a_sensible_scale_and_a_wide_band(scale, seed, ticks, factor, width):
    latest = walked(scale * calm(ticks, seed)).asset.latest
    assert health.status(latest["flags"]) == health.Status.WARMING_UP
    assert within(latest["volatility"], 0.01 * scale, factor) and latest["high"] / latest["low"] > width


def test_one_large_return_does_not_swing_a_short_windows_parameters():
    one, other = walked(calm(40)).asset.params, walked(calm(20), [0.06], calm(40)[21:]).asset.params
    assert other == pytest.approx(one, rel=0.1)


def test_constant_volatility_leaves_room_to_react():
    result = walked(calm(1500), 3 * calm(40, 1))
    assert result.asset.params["sigma_v"] > 0.03 and result.estimates["volatility"][-1] > 0.023


def test_a_fit_of_constant_volatility_finds_almost_no_movement():
    found = volstream.fit(calm(1500))
    assert found.converged and found.params["sigma_v"] < 0.04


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
