"""The range and the realised variance as a second measurement of volatility."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volstream
from tests.support.data import shared
from tests.support.quadrature import exact_filter
from tests.support.ticks import ticks_of
from volstream.cli.main import run
from volstream.settings import DAEMON_MODEL, MEASURED_MODEL

MODEL = "sv-t-leverage-measure"
MEASURE = {"measure_offset": -0.6, "measure_noise": 0.45, "measure_size": 0.6, "measure_sign": -0.1}
TRUTH = {"mu": 0.0, "sigma": 0.01, "phi": 0.96, "sigma_v": 0.25, "rho": -0.5, "nu": 8.0} | MEASURE


def test_the_filter_and_the_likelihood_match_quadrature_on_real_data_with_gaps():
    days = pd.read_csv(shared("data/realised/sp500.csv.gz"), index_col=0)["2019-06":"2020-09"]
    returns, measures = np.log(days.close).diff().to_numpy()[1:].copy(), days.rv.to_numpy()[1:].copy()
    returns[50], measures[100:105] = np.nan, np.nan
    exact = exact_filter(returns, TRUTH, measures=measures)
    found = volstream.filter_volatility(returns, MODEL, TRUTH, realised_variance=measures)
    for name in ("volatility", "next_volatility"):
        assert getattr(found, name) == pytest.approx(exact[name], rel=2e-3)
    for name in ("log_score", "pit"):  # of the return alone
        assert getattr(found, name) == pytest.approx(exact[name], abs=2e-3, nan_ok=True)
    fitted = volstream.fit(returns, MODEL, fix=TRUTH, realised_variance=measures)
    assert fitted.loglik == pytest.approx(np.nansum(exact["joint_score"]), abs=0.02 + 3 * fitted.loglik_error)


@pytest.mark.parametrize(("model", "truth"), [(MODEL, TRUTH), (MEASURED_MODEL, MEASURE)])
def test_a_fit_finds_the_parameters_of_a_simulation(model, truth):
    errors = []
    for seed in range(3):
        series = volstream.simulate(2500, model, truth, seed)
        fitted = volstream.fit(
            series.returns, model.removesuffix("-measure"), realised_variance=series.realised_variance
        )
        assert fitted.converged and fitted.model == model
        errors.append([(fitted.params[name] - truth[name]) / fitted.stderr[name] for name in truth])
    assert np.abs(errors).max() < 3.5 and 0.5 < np.std(errors) < 1.5


def measured_ticks(series, measures):
    return [
        t | {"realised_variance": m} for t, m in zip(ticks_of(series.returns), measures.tolist(), strict=True)
    ]


def test_the_daemon_takes_up_a_measure_at_its_first_fit_and_drops_one_that_ends():
    series, stream = volstream.simulate(1200, MEASURED_MODEL, seed=1), volstream.Stream()
    stream.publish(measured_ticks(series, series.realised_variance)[:600])
    assert stream.get_model("A").model == MEASURED_MODEL and stream.get_model("A").measures_used == 600
    stream.publish(ticks_of(series.returns)[600:])
    assert stream.get_model("A").model == DAEMON_MODEL


@pytest.mark.parametrize("chosen", [{"measures": False}, {"model": "sv-t"}])
def test_the_settings_can_leave_the_measure_out(chosen):
    series = volstream.simulate(400, MEASURED_MODEL, seed=1)
    given = volstream.backtest(series.returns, realised_variance=series.realised_variance, **chosen)
    assert (
        given.next_volatility.tolist()
        == volstream.backtest(series.returns, **chosen).next_volatility.tolist()
    )


def test_a_measure_helps_in_any_unit_and_one_that_is_noise_does_no_harm():
    series = volstream.simulate(2500, MEASURED_MODEL, MEASURE, seed=2)
    noise = 1e-4 * np.random.default_rng(0).lognormal(0, 1, 2500)

    def error(measures):
        found = volstream.backtest(series.returns, realised_variance=measures)
        return np.std(np.log(found.volatility / series.volatility)[1000:])

    alone, measured = error(None), error(series.realised_variance)
    assert measured < 0.75 * alone and error(1e4 * series.realised_variance) == pytest.approx(
        measured, rel=0.02
    )
    assert error(noise) < 1.2 * alone


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from([0.0, -1.0, np.nan, np.inf, 1e-30, 1e8, 1e300, "stale"]), st.integers(50, 290))
def test_a_bad_measure_is_skipped_and_counted_and_its_return_still_counts(value, place):
    series = volstream.simulate(300, MEASURED_MODEL, seed=3)
    found = []
    for wrong in (series.realised_variance[place - 1] if value == "stale" else value, np.nan):
        stream, measures = (
            volstream.Stream(model=MEASURED_MODEL, refit=False),
            series.realised_variance.copy(),
        )
        measures[place] = wrong
        assert stream.publish(measured_ticks(series, measures)).accepted == 300
        assert stream.get_model("A").measures_skipped == 1
        found.append(stream.get("A").next_volatility)
    assert found[0] == found[1]


def test_the_file_commands_and_the_report_take_the_measure(tmp_path, capsys):
    run(["simulate", "--size", "600", "--model", MODEL])
    (path := tmp_path / "measured.csv").write_text(capsys.readouterr().out)
    for command, words in (("fit", "measure_noise"), ("filter", "next_volatility"), ("diagnose", MODEL)):
        run([command, str(path), "--model", MODEL])
        assert words in capsys.readouterr().out
    run(["report", str(path), "--model", MODEL, "--output", "-"])
    assert "the more it is trusted" in capsys.readouterr().out
    run(["backtest", str(path)])
    assert MEASURED_MODEL in capsys.readouterr().out


def test_what_a_measure_needs_is_named():
    with pytest.raises(ValueError, match="needs high and low, or realised_variance"):
        volstream.fit([0.01, -0.02] * 20, MODEL)
    with pytest.raises(ValueError, match="both high and low"):
        volstream.fit([0.01, -0.02] * 20, high=[1.0] * 40)


@pytest.mark.parametrize("factor", [252, 1e4, 0.005])
def test_a_measure_that_changes_its_unit_is_skipped_and_then_converted(factor):
    series = volstream.simulate(800, "sv2-skew-t-news-measure", seed=3)
    clean, changed = (
        volstream.backtest(series.returns, realised_variance=series.realised_variance * factors)
        for factors in (1, np.where(np.arange(800) < 600, 1, factor))
    )
    errors = np.abs(np.log(changed.next_volatility / clean.next_volatility))[600:]
    assert changed.model == clean.model == "sv2-skew-t-news-measure"
    assert errors.max() < np.log(1.7) and np.median(errors) < np.log(1.2)


def test_measures_that_are_out_of_line_with_the_returns_are_refused():
    returns = pd.Series(volstream.simulate(50).returns, pd.bdate_range("2024-01-02", periods=50))
    high, low = 101 + 0 * returns, 100 + 0 * returns
    with pytest.raises(ValueError, match="another index"):
        volstream.backtest(returns, high=high[::-1], low=low[::-1])
    with pytest.raises(ValueError, match="swapped"):
        volstream.backtest(returns, high=low, low=high)
