"""What the daemon's defaults serve on the worst days."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volstream
from tests.support.data import calm, log_returns, series, shared, us_stocks
from tests.support.stores import restored, saved_state
from tests.support.ticks import engine_ticks, ticks_of
from volkernels.forecast.predict import predict
from volkernels.models import get_model
from volstream.engine import health
from volstream.engine.engine import Engine
from volstream.engine.inputs import Adopt, SetParameters, Tick
from volstream.engine.verdicts import Suspect
from volstream.refit.jobs import RefitJob
from volstream.settings import DAEMON_MODEL, LINEAR_MODEL, Settings


def refit(engine):
    asset = engine.assets["A"]
    fit = RefitJob.of(asset).run()
    engine.execute(Adopt("A", asset.version_key, fit))
    return fit


def loaded(returns, **settings):
    """An engine that got everything at once, and has not been fitted."""
    engine = Engine(Settings(**settings))
    engine.apply(engine_ticks(ticks_of(returns)), 0.0)
    return engine


@functools.cache
def fitted_on(past):
    returns = {
        "calm": calm,
        "index": lambda: series("arch-sp500")[2767:3467],  # from 2010
        "crisis": lambda: series("arch-sp500")[1500:2470],  # to October 2008
    }[past]()
    refit(engine := loaded(returns))
    return engine


def after(past, later):
    """The asset after these returns, and its forecast before the first and after each."""
    engine = copy.deepcopy(fitted_on(past))
    before = engine.assets["A"].latest["next_volatility"]
    outcome = engine.apply([Tick("A", None, float(y), False, 0) for y in later], 0.0)
    return engine.assets["A"], np.append(before, outcome.estimates[0]["next_volatility"])


def next_return(asset):
    group = asset.group
    particles, outlook = group.bank.particles(asset.slot), asset.outlook(1)
    return predict(group.model, asset.params, particles, outlook, np.random.default_rng(0))


@given(st.sampled_from(["calm", "index", "crisis"]), st.floats(0.7, 9), st.sampled_from([-1, 1]))
def test_a_giant_move_of_any_size_and_sign_raises_the_forecast_but_not_past_itself(past, log_size, sign):
    move = 10**log_size * fitted_on(past).assets["A"].latest["next_volatility"]
    asset, (before, now) = after(past, [sign * move])
    assert before <= now <= move
    law = next_return(asset)
    value_at_risk, shortfall = law.risk(0.01)
    assert law.sd == pytest.approx(now, rel=1e-3)
    assert 1.5 * now < value_at_risk < shortfall < 5 * now


@pytest.mark.parametrize(
    ("file", "first", "day"),
    [
        ("sp500", "1979", "1987-10-19"),
        ("djia", "1979", "1987-10-19"),
        ("nasdaq", "1979", "1987-10-19"),
        ("usd_per_gbp", "2008", "2016-06-24"),
    ],
)
def test_a_crash_at_least_doubles_the_forecast(file, first, day):
    returns = log_returns(f"data/{file}.csv", first, day)
    before, now = volstream.backtest(returns).next_volatility[-2:]
    assert 2 * before < now < abs(returns[-1])


def test_the_forecast_follows_the_franc_when_its_floor_goes():
    closes = pd.read_csv(shared("data/ohlc/eurchf.csv.gz"), index_col=0, parse_dates=True)["close"]
    returns = np.log(closes).diff()["2011":"2015-02-15"]
    forecasts = volstream.backtest(returns).next_volatility["2015-01-15":]
    assert 0.015 < forecasts.iloc[0] < 0.19 and forecasts[:"2015-01-31"].min() > 0.005


@pytest.mark.parametrize("bad", [[-0.693], [0.693], [-4.6, 0.004, -0.011, 4.61]])
def test_a_bad_print_is_bounded_flagged_and_then_retracted(bad):
    ordinary = calm(6, seed=3, sd=0.008)
    asset, _ = after("index", bad[:1])
    assert health.status(asset.latest["flags"]) == health.Status.DEGRADED
    asset, forecasts = after("index", [*bad, *ordinary])
    assert forecasts[0] <= forecasts[1] and forecasts.max() <= abs(bad[0])
    assert asset.latest["flags"] == health.RETRACTED
    assert forecasts[-1] == pytest.approx(after("index", ordinary)[1][-1], rel=0.15)


@pytest.mark.parametrize(
    ("factor", "ticks", "share"), [(3, 10, 0.6), (3, 40, 0.75), (10, 10, 0.75), (100, 5, 0.75)]
)
def test_a_lasting_rise_is_followed_quickly(factor, ticks, share):
    reached = [after("calm", factor * calm(ticks, seed))[1][-1] / (0.01 * factor) for seed in range(60)]
    assert share < np.median(reached) < 1.25


@pytest.mark.parametrize("stock", ["BA", "OXY", "SPG", "SYY", "MCD", "NEE"])
def test_a_backlog_into_spring_2020_ends_where_a_live_run_does(stock):
    returns = us_stocks()[stock]["2012":"2020-03-20"].to_numpy()
    live, engine = volstream.backtest(returns), loaded(returns)
    assert refit(engine).returns >= 1995
    assert engine.assets["A"].latest["next_volatility"] == pytest.approx(live.next_volatility[-1], rel=0.1)
    assert live.next_volatility[-1] > 3 * np.std(returns[:-20])
    assert "new_level" not in {s.verdict for s in (*live.suspects, *engine.assets["A"].suspects)}


@pytest.mark.parametrize("factor", [100, 0.01])
def test_a_change_of_unit_keeps_the_history_and_what_it_says_of_the_parameters(factor):
    returns = series("arch-sp500")[:1500]
    engine = loaded(np.concatenate([returns[:1400], factor * returns[1400:]]))
    changed, unchanged = refit(engine), refit(plain := loaded(returns))
    assert changed.returns > 1480
    for name in ("phi", "rho", "rho2", "impact", "impact2"):
        assert changed.params[name] == pytest.approx(unchanged.params[name], rel=0.1)
    forecast, expected = (one.assets["A"].latest["next_volatility"] for one in (engine, plain))
    assert forecast == pytest.approx(factor * expected, rel=0.15)


def test_a_fit_overturns_wrong_verdicts_and_finds_those_that_were_missed():
    returns = calm(600)
    returns[4] = 3.0  # too early for the filter to know what is ordinary
    engine = loaded(returns)
    asset = engine.assets["A"]
    asset.suspects = Suspect(300, 0, 0.01, "isolated"), Suspect(594, 0, 0.01, "new_level")
    asset.state["level_since"], asset.state["learned"] = 593, 9
    assert refit(engine).returns == 599
    assert [(s.count, s.verdict) for s in asset.suspects] == [(5, "isolated")]
    assert asset.latest["flags"] == 0


def test_a_peg_that_crawled_is_fitted_on_its_float():
    engine = loaded(np.concatenate([np.full(500, 0.001), calm(200)]))
    assert refit(engine).params["sigma"] == pytest.approx(0.01, rel=0.3)


def stored_on_the_linear_model():
    return saved_state(ticks_of(calm(600)), Settings(model=LINEAR_MODEL))


def test_a_stored_asset_keeps_the_linear_model_until_its_next_refit():
    old, states = stored_on_the_linear_model()
    engine = restored(states[-1], Settings())
    asset, history = engine.assets["A"], old.assets["A"].history().tobytes()
    assert (asset.profile, asset.params) == (old.assets["A"].profile, old.assets["A"].params)
    refit(engine)
    assert (asset.profile.model, asset.history().tobytes()) == (DAEMON_MODEL, history)
    assert asset.latest["next_volatility"] == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize(("model", "pinned"), [(LINEAR_MODEL, ()), ("", ("rho2",))])
def test_a_model_that_the_user_chose_or_pinned_is_kept_for_good(model, pinned):
    engine = restored(stored_on_the_linear_model()[1][-1], Settings(model=model))
    engine.execute(SetParameters("A", {"rho2": -0.2}, pinned))
    refit(engine)
    assert engine.assets["A"].profile.model == LINEAR_MODEL


def test_a_whole_set_of_the_linear_models_parameters_keeps_its_meaning():
    linear, engine = get_model(LINEAR_MODEL), loaded(calm())
    params = linear.rescale(linear.typical(), 0.01)
    engine.execute(SetParameters("A", params, linear.names))
    own = volstream.filter_volatility(calm(), LINEAR_MODEL, params)
    assert engine.assets["A"].latest["next_volatility"] == pytest.approx(own.next_volatility[-1], rel=1e-3)
    assert Engine(Settings(fix=params)).rules.for_asset("A").model.name == LINEAR_MODEL


@pytest.mark.parametrize("position", [3, 6, 9])
def test_a_young_assets_bad_print_is_retracted(position):
    returns = np.concatenate([calm(position, seed=2), [-4.6, 4.6], calm(2, seed=1)])
    result = volstream.backtest(returns)
    assert [suspect.verdict for suspect in result.suspects] == ["reversed"] * 2
    assert result.next_volatility[-1] < 0.03


def test_bad_prints_cannot_hide_behind_those_that_got_through():
    returns = calm(700, sd=0.002)
    for day, size in zip(range(500, 700, 8), np.tile([0.02, 0.05, 0.15, 0.15, 0.08], 5), strict=True):
        returns[day : day + 2] += size, -size
    result = volstream.backtest(returns)
    assert "new_level" not in {suspect.verdict for suspect in result.suspects}
    assert np.median(result.next_volatility[500:]) < 0.005


def test_a_long_turbulent_spell_is_refitted_less_and_less_often():
    assert volstream.backtest(np.concatenate([calm(1500), 8 * calm(500, seed=1)])).refits < 40
