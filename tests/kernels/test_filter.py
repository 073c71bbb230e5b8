"""The filter against exact quadrature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volstream
from tests.support.data import calm, references, series, shared
from tests.support.quadrature import exact_filter
from tests.support.simulate import simulate
from tests.support.ticks import TRUTH
from volkernels.models import get_model

FOUR = ("sv", "sv-t", "sv-leverage", "sv-t-leverage")


def params_of(model):
    return {name: TRUTH[name] for name in get_model(model).names}


def assert_exact(result, exact):
    errors = result.volatility / exact["volatility"] - 1
    # The documented figures: 0.001% in RMS, to one digit, and under 0.004% on the worst day.
    assert np.sqrt(np.mean(errors**2)) < 1.2e-5
    assert np.abs(errors).max() < 4e-5
    np.testing.assert_allclose(result.log_score, exact["log_score"], rtol=0, atol=4e-4)
    np.testing.assert_allclose(result.pit, exact["pit"], rtol=0, atol=1.2e-5)


@pytest.mark.parametrize("model", FOUR)
def test_october_1987(model):
    returns = series("sp500-1980-2002")
    (params,) = (
        m["params"] for m in references()["maxima"] if (m["series"], m["model"]) == ("sp500-1980-2002", model)
    )
    if "leverage" in model:
        exact = pd.read_csv(shared(f"reference/filter-sp500-1980-2002-{model}.csv")).to_dict("series")
    else:
        exact = exact_filter(returns, params)
    assert_exact(
        volstream.filter_volatility(returns, model, params), {k: np.asarray(v) for k, v in exact.items()}
    )


@pytest.mark.parametrize("model", FOUR)
@pytest.mark.parametrize("shock", [-0.25, 0.15, -0.6])
def test_a_crash_out_of_a_calm_market_with_gaps(model, shock):
    returns = np.concatenate([calm(150), [shock], calm(50, seed=1, sd=0.03)])
    returns[[0, 99, 153]] = np.nan
    result, exact = (
        volstream.filter_volatility(returns, model, params_of(model)),
        exact_filter(returns, params_of(model)),
    )
    assert_exact(result, exact)
    np.testing.assert_allclose(result.volatility_low, exact["low"], rtol=0.007)
    np.testing.assert_allclose(result.volatility_high, exact["high"], rtol=0.005)
    np.testing.assert_allclose(result.next_volatility, exact["next_volatility"], rtol=4e-5)


@given(
    st.floats(-0.9, 0.9995),
    st.floats(0.002, 1.0),
    st.floats(-0.95, 0.95),
    st.floats(2.5, 100),
    st.floats(-8, 8),
)
def test_any_parameters_give_finite_ordered_results_that_scale(phi, sigma_v, rho, nu, log_factor):
    params, factor = TRUTH | {"phi": phi, "sigma_v": sigma_v, "rho": rho, "nu": nu}, 2.0 ** round(log_factor)
    one = volstream.filter_volatility(calm(60), params=params)
    other = volstream.filter_volatility(
        factor * calm(60), params=params | {"sigma": factor * params["sigma"]}
    )
    assert np.isfinite(one.to_frame()).all(axis=None) and (one.volatility_low <= one.volatility_high).all()
    np.testing.assert_allclose(other.volatility, factor * one.volatility, rtol=1e-9)


def test_the_density_that_scores_a_tick_has_not_seen_it():
    returns = calm(200)
    shocked = np.append(returns, -0.08)
    ahead = volstream.forecast(returns, params=TRUTH)
    after = volstream.filter_volatility(shocked, params=TRUTH)
    assert np.log(ahead.pdf(-0.08)) == pytest.approx(after.log_score[-1], abs=1e-5)
    assert (after.volatility[:-1] == volstream.filter_volatility(returns, params=TRUTH).volatility).all()


def test_value_at_risk_is_breached_as_often_as_it_says():
    params = TRUTH | {"nu": 5.0}
    returns, _ = simulate(params, 60_000)
    assert (volstream.filter_volatility(returns, params=params).pit < 0.01).mean() == pytest.approx(
        0.01, abs=0.0012
    )


@pytest.mark.parametrize("horizon", [1, 10, 1000])
def test_forecasts_match_brute_force(horizon):
    # After a long gap the state is stationary, which is where the brute force starts.
    p, rng, paths = TRUTH | {"mu": 0.001}, np.random.default_rng(1), 400_000 if horizon < 1000 else 20_000
    ahead = volstream.forecast([0.01] + [np.nan] * 500, params=p, horizon=horizon)
    h, total = rng.standard_normal(paths) * p["sigma_v"] / np.sqrt(1 - p["phi"] ** 2), 0
    for _ in range(horizon):
        eps = rng.standard_t(p["nu"], paths) * np.sqrt(1 - 2 / p["nu"])
        total += p["mu"] + p["sigma"] * np.exp(h / 2) * eps
        h = p["phi"] * h + p["sigma_v"] * (
            p["rho"] * eps + np.sqrt(1 - p["rho"] ** 2) * rng.standard_normal(paths)
        )
    tolerance = (0.03 if horizon < 1000 else 0.15) * total.std()
    for level in (0.01, 0.05, 0.5, 0.95):
        assert ahead.quantile(level) == pytest.approx(
            np.quantile(total, level), abs=tolerance * (1 + (level == 0.01))
        )
    assert ahead.expected_shortfall(0.05) == pytest.approx(
        -total[total < np.quantile(total, 0.05)].mean(), abs=2 * tolerance
    )
    stationary = p["sigma"] ** 2 * np.exp(0.5 * p["sigma_v"] ** 2 / (1 - p["phi"] ** 2))
    assert ahead.standard_deviation**2 / horizon == pytest.approx(stationary, rel=0.05)
    assert ahead.mean == pytest.approx(horizon * p["mu"])
