"""One suite for every registered model, and for some combinations that have no code of their own."""

import functools

import numpy as np
import pytest
from scipy import stats

import volstream
from tests.support.stores import restored, saved_state
from tests.support.ticks import DAY, START, engine_ticks, fingerprint, ticks_of
from volkernels.models import MODEL_NAMES, get_model
from volstream.engine.engine import Engine
from volstream.engine.inputs import Adopt
from volstream.refit.jobs import RefitJob
from volstream.settings import Settings

SIZE = 2500
TRUE = {
    "rho": -0.5,
    "rho2": -0.3,
    "skew": -0.2,
    "lag": 0.1,
    "pacf2": 0.4,
    "jump_mean": -0.02,
    "var_friday": 0.6,
}
TIMES = (START + DAY * np.arange(SIZE)) * 10**9
pytestmark = pytest.mark.parametrize("model", [*MODEL_NAMES, "sv2-t-leverage", "sv-t+weekday+lag"])


@functools.cache
def simulated(model):
    given = {name: value for name, value in TRUE.items() if name in get_model(model).names}
    given |= {"in_mean": 0.001 if "log" in model else 8.0} if "mean" in model else {}
    given |= (
        {"phi": 0.9, "sigma_v": 0.3} if model == "sv-ar" else {"sigma_v": 0.1} if model == "affine" else {}
    )
    given |= {"phi": 0.0, "sigma_v": 0.6} if model == "sv-long-memory" else {}
    return volstream.simulate(SIZE, model, given, seed=2, times=TIMES)


@functools.cache
def filtered(model):
    return volstream.filter_volatility(simulated(model).returns, model, simulated(model).params, times=TIMES)


def test_the_filter_agrees_with_the_likelihood(model):
    truth = simulated(model)
    assert filtered(model).loglik == pytest.approx(
        volstream.fit(truth.returns, model, fix=truth.params, times=TIMES).loglik, abs=0.5
    )


def test_forecasts_of_its_own_data_are_calibrated(model):
    truth, result = simulated(model), filtered(model)
    assert stats.kstest(result.pit, "uniform").pvalue > 0.001
    assert np.mean(
        ((truth.returns[1:] - truth.returns.mean()) / result.next_volatility[:-1]) ** 2
    ) == pytest.approx(1, abs=0.15)
    assert (
        0.75
        < np.mean((result.volatility_low < truth.volatility) & (truth.volatility < result.volatility_high))
        < 0.98
    )


def test_known_parameters_are_recovered(model):
    truth = simulated(model)
    found = volstream.fit(truth.returns, model, times=TIMES)
    gain = found.loglik - filtered(model).loglik
    # The likelihood ratio is the sharper test where a parameter is weakly identified.
    assert found.converged and -0.5 < gain < stats.chi2.ppf(0.999, len(found.stderr)) / 2
    assert sum(
        abs(found.params[name] - truth.params[name]) > 3.5 * error for name, error in found.stderr.items()
    ) <= ("2" in model)


def test_smoothing_beats_filtering(model):
    truth = simulated(model)
    smoothed = volstream.smooth_volatility(truth.returns, model, truth.params, times=TIMES)
    errors = [
        np.mean(np.log(result.volatility / truth.volatility) ** 2) for result in (smoothed, filtered(model))
    ]
    assert errors[0] < errors[1]


def test_the_forecast_is_one_distribution_and_simulation_agrees_with_it(model):
    truth, past = simulated(model), slice(0, 300)
    one, two = (
        volstream.forecast(truth.returns[past], model, truth.params, horizon=h, times=TIMES[past])
        for h in (1, 2)
    )
    x = one.mean + one.standard_deviation * np.sinh(np.linspace(-5, 5, 4001))
    density = one.pdf(x)
    assert np.trapezoid(density, x) == pytest.approx(1, abs=2e-3)
    assert np.sqrt(np.trapezoid(density * (x - one.mean) ** 2, x)) == pytest.approx(
        one.standard_deviation, rel=0.01
    )
    tail = x[x < one.quantile(0.05)]
    assert -np.trapezoid(tail * one.pdf(tail), tail) / 0.05 == pytest.approx(
        one.expected_shortfall(0.05), rel=0.02
    )
    assert np.log(one.pdf(truth.returns[300])) == pytest.approx(filtered(model).log_score[300], abs=1e-3)
    assert 1.2 < two.standard_deviation / one.standard_deviation < 1.8


def test_the_daemon_filters_refits_and_restores_it(model):
    truth = simulated(model)
    ticks, settings = ticks_of(truth.returns[:600]), Settings(model=model, fix=truth.params)
    engine, states = saved_state(ticks[:400], settings)
    again = restored(states[-1], settings)
    for one in (engine, again):
        one.apply(engine_ticks(ticks[400:]), 0.0)
    assert fingerprint(again) == fingerprint(engine)
    assert engine.assets["A"].latest["volatility"] == pytest.approx(filtered(model).volatility[599], rel=0.02)

    engine = Engine(Settings(model=model))
    engine.apply(engine_ticks(ticks), 0.0)
    asset = engine.assets["A"]
    engine.execute(Adopt("A", asset.version_key, RefitJob.of(asset).run()))
    assert asset.latest["next_volatility"] == pytest.approx(filtered(model).next_volatility[599], rel=0.35)
