"""The daemon's model against quadrature and brute-force simulation, through a crash."""

import functools

import numpy as np
import pytest

import volstream
from tests.support.data import calm
from tests.support.news import NewsModel
from volkernels.models import get_model
from volstream.settings import DAEMON_MODEL

MODEL = get_model(DAEMON_MODEL)
PARAMS = MODEL.rescale(MODEL.typical(), 0.01) | {"mu": 3e-4, "skew": -0.1}
SHOCKS = pytest.mark.parametrize("shock", [-0.23, 0.12])


@functools.cache
def exact(shock):
    returns = np.concatenate([calm(40), [shock], calm(15, seed=1, sd=0.05)])
    return returns, *NewsModel(PARAMS).filter(returns)


@SHOCKS
def test_the_filter_matches_quadrature(shock):
    returns, truth, _ = exact(shock)
    ours = volstream.filter_volatility(returns, DAEMON_MODEL, PARAMS)
    np.testing.assert_allclose(ours.volatility, truth["volatility"], rtol=0.003)
    np.testing.assert_allclose(ours.next_volatility, truth["next_volatility"], rtol=0.003)
    np.testing.assert_allclose(ours.log_score, truth["log_score"], atol=0.01)
    np.testing.assert_allclose(ours.pit, truth["pit"], atol=5e-4)


@SHOCKS
def test_the_monte_carlo_likelihood_matches_quadrature(shock):
    returns, truth, _ = exact(shock)
    found = volstream.fit(returns, DAEMON_MODEL, fix=PARAMS)
    assert found.loglik == pytest.approx(truth["log_score"].sum(), abs=3 * found.loglik_error + 0.005)
    assert found.loglik_error < 0.05


@pytest.mark.parametrize("horizon", [1, 10, 60])
def test_forecasts_in_a_crisis_match_brute_force(horizon):
    returns, _, law = exact(-0.23)
    total = NewsModel(PARAMS).summed_returns(law, horizon, 200_000, np.random.default_rng(1))
    ahead = volstream.forecast(returns, DAEMON_MODEL, PARAMS, horizon=horizon)
    assert ahead.standard_deviation == pytest.approx(total.std(), rel=0.03)
    for level in (0.01, 0.05, 0.95, 0.99):
        assert ahead.quantile(level) == pytest.approx(np.quantile(total, level), rel=0.04)
    tail = total[total < np.quantile(total, 0.025)]
    assert ahead.expected_shortfall(0.025) == pytest.approx(-tail.mean(), rel=0.04)
