import numpy as np
import pytest

import volstream
from tests.support.simulate import focker_triacca

# Focker and Triacca's relative errors at n = 100 and T = 1,000.
PUBLISHED = {
    (1, 0.707): 0.0395,
    (2, 0.707): 0.0404,
    (3, 0.707): 0.0441,
    (1, 0.95): 0.0286,
    (2, 0.95): 0.0283,
    (3, 0.95): 0.0284,
}


def error(estimate, truth):
    return ((estimate - truth) ** 2).sum() / (truth**2).sum()


@pytest.mark.parametrize(("model", "gamma"), PUBLISHED)
@pytest.mark.parametrize(("method", "skipped", "share"), [("live", 100, 0.45), ("two-sided", 0, 1.2)])
def test_errors_against_the_papers(model, gamma, method, skipped, share):
    panels = [focker_triacca(model, gamma, seed=seed) for seed in range(5)]
    errors = [
        error(volstream.basket_volatility(y, method=method).average_variance[skipped:], v[skipped:])
        for y, v in panels
    ]
    assert np.mean(errors) < share * PUBLISHED[model, gamma]


def test_the_live_estimate_uses_the_past_alone():
    returns, _ = focker_triacca(2, 0.7, members=20, periods=700)
    whole = volstream.basket_volatility(returns).average_variance
    assert (volstream.basket_volatility(returns[:420]).average_variance == whole[:420]).all()


@pytest.mark.parametrize("method", ["live", "two-sided"])
@pytest.mark.parametrize("fault", ["missing", "zeros", "coarse", "holidays"])
def test_zeros_and_gaps_do_not_bias_it(method, fault):
    returns, truth = focker_triacca(2, 0.7, members=50, periods=1500)
    hit = np.random.default_rng(1).random(returns.shape) < 0.2
    if fault == "coarse":
        returns = np.round(returns / 0.6) * 0.6
    elif fault == "holidays":  # the next return catches up
        for t in range(len(returns) - 1):
            returns[t + 1] += hit[t] * returns[t]
    returns = returns if fault == "coarse" else np.where(hit, 0.0 if fault == "zeros" else np.nan, returns)
    estimate = volstream.basket_volatility(returns, method=method).average_variance
    assert estimate[200:].mean() == pytest.approx(truth[200:].mean(), rel=0.08)


def test_loadings_shares_and_the_number_of_factors_are_found():
    rng, loadings = np.random.default_rng(0), np.repeat([0.5, 1.5], 30)
    factors = np.zeros((3000, 2))
    for t in range(1, 3000):
        factors[t] = 0.98 * factors[t - 1] + 0.2 * rng.standard_normal(2)
    one = volstream.basket_volatility(np.exp(factors[:, :1] * loadings / 2) * rng.standard_normal((3000, 60)))
    assert np.abs(np.array(list(one.loadings.values())) - loadings).mean() < 0.1
    assert np.mean(list(one.common_shares.values())) > 0.85
    two = np.exp(np.repeat(factors, 30, axis=1) / 2) * rng.standard_normal((3000, 60))
    assert volstream.basket_volatility(two, method="two-sided").factors == 2


@pytest.mark.parametrize("weights", [np.full(12, 1 / 12), np.tile([1.0, -1.0], 6), np.repeat([1.0, -1.0], 6)])
def test_portfolio_risk_matches_a_known_covariance(weights):
    sds, sectors = np.linspace(0.01, 0.03, 12), np.repeat([0, 1], 6)
    covariance = (0.3 + 0.4 * (sectors == sectors[:, None]) + 0.3 * np.eye(12)) * np.outer(sds, sds)
    returns = np.random.default_rng(0).multivariate_normal(np.zeros(12), covariance, 3000)
    result, truth = (
        volstream.portfolio_risk(returns, weights, next_volatility=np.tile(sds, (3000, 1))),
        np.sqrt(weights @ covariance @ weights),
    )
    assert result.portfolio_volatility[500:].mean() == pytest.approx(truth, rel=0.05)
    assert result.value_at_risk[500:].mean() == pytest.approx(2.326 * truth, rel=0.08)
    assert result.expected_shortfall[-1] > result.value_at_risk[-1] and 0.005 < result.breach_rate < 0.016
    np.testing.assert_allclose(
        list(result.contributions.values()), weights * (covariance @ weights) / truth, atol=0.06 * truth
    )
    assert sum(result.contributions.values()) == pytest.approx(result.portfolio_volatility[-1])


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1], "3 assets but 1"), ([0, 0, 0], "not all 0"), ([1, np.nan, 1], "finite"), ({"x": 1}, "'x'")],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        volstream.basket_volatility(focker_triacca(1, 0.7, 3, 50)[0], weights)
