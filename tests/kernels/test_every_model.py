"""One suite for every registered model, and for some combinations that have no code of their own."""

import functools

import numpy as np
import pytest
from scipy import stats

import volstream
from tests.support.stores import restored, saved_state
from tests.support.ticks import DAY, START, engine_ticks, fingerprint, ticks_of
from volkernels.filters.bank import log_likelihood
from volkernels.models import MODEL_NAMES, get_model
from volkernels.simd.counter import stream_key
from volstream.engine.engine import Engine
from volstream.engine.inputs import Adopt
from volstream.offline.inputs import Observed
from volstream.refit.jobs import RefitJob
from volstream.settings import Settings

SIZE = 2500
# Each model's true parameters, where they are not the typical ones.
MODELS = {
    "sv": {},
    "sv-t": {},
    "sv-leverage": {"rho": -0.5},
    "sv-t-leverage": {"rho": -0.5},
    "sv-skew-t-leverage": {"rho": -0.5, "skew": -0.2},
    "sv-jpr": {"rho": -0.5},
    "sv2": {},
    "sv2-leverage": {"rho": -0.5, "rho2": -0.3},
    "sv2-jpr": {"rho": -0.5, "rho2": -0.3},
    "sv2-hybrid": {"rho": -0.5, "rho2": -0.3},
    "sv2-t-leverage": {"rho": -0.5, "rho2": -0.3},
    "sv-ar": {"phi": 0.9, "pacf2": 0.4, "sigma_v": 0.3},
    "sv-noise": {},
    "sv-mean": {"in_mean": 8.0, "lag": 0.1},
    "sv-log-mean": {"in_mean": 0.001, "lag": 0.1},
    "sv-jump": {"jump_mean": -0.02},
    "affine": {"sigma_v": 0.1, "rho": -0.5},
    "sv-long-memory": {"phi": 0.0, "sigma_v": 0.6},
    "sv-t-news": {"rho": -0.5},
    "sv2-skew-t-news": {"rho": -0.5, "rho2": -0.3, "skew": -0.2},
    "sv-t-leverage-measure": {"rho": -0.5, "measure_sign": -0.1},
    "sv2-skew-t-news-measure": {},
    "sv-t+weekday+lag": {"var_friday": 0.6, "lag": 0.1},
}
# On SIZE returns `feedback` often ends on a boundary, where it has no standard error.
SIZE_FOR_FEEDBACK = 30_000
# A registered model that has no row fails with a KeyError.
pytestmark = pytest.mark.parametrize("model", list(dict.fromkeys([*MODEL_NAMES, *MODELS])))


def days(size):
    return (START + DAY * np.arange(size)) * 10**9


@functools.cache
def simulated(model, size=SIZE):
    return volstream.simulate(size, model, MODELS[model], seed=2, times=days(size))


def beside(model, rows=slice(None), size=SIZE):
    """The keywords that go with these rows of the model's simulated returns."""
    measures = simulated(model, size).realised_variance
    return {"times": days(size)[rows], "realised_variance": None if measures is None else measures[rows]}


@functools.cache
def filtered(model):
    return volstream.filter_volatility(
        simulated(model).returns, model, simulated(model).params, **beside(model)
    )


def by_filter(model, size=SIZE):
    """The log-likelihood at the truth. With a measure it is more than the sum of the returns' scores."""
    truth, chosen = simulated(model, size), get_model(model)
    design = Observed.of(truth.returns, **beside(model, size=size)).design(chosen, 1)
    return log_likelihood(chosen, truth.params, truth.returns, stream_key(0), design)


def test_the_filter_agrees_with_the_likelihood(model):
    truth = simulated(model)
    assert by_filter(model) == pytest.approx(
        volstream.fit(truth.returns, model, fix=truth.params, **beside(model)).loglik, abs=0.1
    )


def test_forecasts_of_its_own_data_are_calibrated(model):
    truth, result = simulated(model), filtered(model)
    assert stats.kstest(result.pit, "uniform").pvalue > 0.05
    assert np.mean(
        ((truth.returns[1:] - truth.returns.mean()) / result.next_volatility[:-1]) ** 2
    ) == pytest.approx(1, abs=0.08)
    assert (
        0.86
        < np.mean((result.volatility_low < truth.volatility) & (truth.volatility < result.volatility_high))
        < 0.93
    )


def test_known_parameters_are_recovered(model):
    size = SIZE_FOR_FEEDBACK if "feedback" in get_model(model).names and "measure" not in model else SIZE
    truth = simulated(model, size)
    found = volstream.fit(truth.returns, model, **beside(model, size=size))
    gain = found.loglik - by_filter(model, size)
    # The likelihood ratio is the sharper test where a parameter is weakly identified.
    assert found.converged and 0 < gain < stats.chi2.ppf(0.99, len(found.stderr)) / 2
    assert found.stderr.keys() == truth.params.keys()
    for name, error in found.stderr.items():
        assert 0 < error < np.inf, name
        assert abs(found.params[name] - truth.params[name]) < 3 * error, name


def test_smoothing_beats_filtering(model):
    truth = simulated(model)
    smoothed = volstream.smooth_volatility(truth.returns, model, truth.params, **beside(model))
    errors = [
        np.mean(np.log(result.volatility / truth.volatility) ** 2) for result in (smoothed, filtered(model))
    ]
    assert errors[0] < errors[1]


def test_the_forecast_is_one_distribution_and_simulation_agrees_with_it(model):
    truth, past = simulated(model), slice(0, 300)
    one, two = (
        volstream.forecast(truth.returns[past], model, truth.params, horizon=h, **beside(model, past))
        for h in (1, 2)
    )
    x = one.mean + one.standard_deviation * np.sinh(np.linspace(-5, 5, 4001))
    density = one.pdf(x)
    assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-5)
    assert np.sqrt(np.trapezoid(density * (x - one.mean) ** 2, x)) == pytest.approx(
        one.standard_deviation, rel=1e-5
    )
    tail = np.append(x[x < one.quantile(0.05)], one.quantile(0.05))
    assert -np.trapezoid(tail * one.pdf(tail), tail) / 0.05 == pytest.approx(
        one.expected_shortfall(0.05), rel=3e-5
    )
    assert np.log(one.pdf(truth.returns[300])) == pytest.approx(filtered(model).log_score[300], abs=1e-5)
    # Two returns of equal variance, of which the first carries into the second by `lag`.
    growth = np.hypot(1, 1 + truth.params.get("lag", 0))
    assert two.standard_deviation / one.standard_deviation == pytest.approx(growth, rel=0.02)


def test_the_daemon_filters_refits_and_restores_it(model):
    truth = simulated(model)
    ticks, settings = ticks_of(truth.returns[:600]), Settings(model=model, fix=truth.params)
    if truth.realised_variance is not None:
        ticks = [
            t | {"realised_variance": m}
            for t, m in zip(ticks, truth.realised_variance.tolist(), strict=False)
        ]
    engine, states = saved_state(ticks[:400], settings)
    again = restored(states[-1], settings)
    for one in (engine, again):
        one.apply(engine_ticks(ticks[400:]), 0.0)
    assert fingerprint(again) == fingerprint(engine)
    error = 1e-4 if truth.realised_variance is None else 0.1  # the daemon lets a measure's offset drift
    assert engine.assets["A"].latest["volatility"] == pytest.approx(
        filtered(model).volatility[599], rel=error
    )

    engine = Engine(Settings(model=model))
    engine.apply(engine_ticks(ticks), 0.0)
    asset = engine.assets["A"]
    engine.execute(Adopt("A", asset.version_key, RefitJob.of(asset).run()))
    assert asset.latest["next_volatility"] == pytest.approx(filtered(model).next_volatility[599], rel=0.1)
