import numpy as np
import pytest

import volstream
from tests.support.data import calm, references, series
from tests.support.quadrature import exact_filter
from tests.support.simulate import simulate
from tests.support.ticks import TRUTH


@pytest.mark.parametrize("index", range(20))
def test_every_reference_maximum(index):
    exact = references()["maxima"][index]
    found = volstream.fit(series(exact["series"]), exact["model"])
    assert found.converged and found.loglik == pytest.approx(exact["loglik"], abs=0.5)
    for name, error in exact["stderr"].items():
        assert found.params[name] == pytest.approx(exact["params"][name], abs=0.25 * error)
        assert found.stderr[name] == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("method", ["eis", "laplace"])
@pytest.mark.parametrize("index", range(10))
def test_every_reference_likelihood(index, method):
    exact = references()["at_fixed_parameters"][index]
    returns = series(exact["series"]).copy()
    if "note" in exact:
        returns[9::10] = np.nan
    found = volstream.fit(returns, exact["model"], method, exact["params"])
    assert (found.loglik, found.stderr) == (pytest.approx(exact["loglik"], abs=0.5), {})


def test_the_reported_error_is_the_true_one():
    params = {name: value for name, value in TRUTH.items() if name != "nu"}
    returns, _ = simulate(params, 3000)
    exact = exact_filter(returns, params)["log_score"].sum()
    fits = [volstream.fit(returns, "sv-leverage", fix=params, seed=seed) for seed in range(20)]
    assert 0.5 < np.sqrt(np.mean([((one.loglik - exact) / one.loglik_error) ** 2 for one in fits])) < 2


@pytest.mark.parametrize("factor", [0.01, 100])
def test_estimates_follow_the_units(factor):
    returns, _ = simulate(TRUTH, 1500)
    one, other = volstream.fit(returns).params, volstream.fit(factor * returns).params
    assert other == pytest.approx(one | {"mu": factor * one["mu"], "sigma": factor * one["sigma"]}, rel=0.01)


def test_fixed_parameters_stay_and_a_warm_start_ends_at_the_same_peak():
    returns, _ = simulate(TRUTH, 1500)
    cold = volstream.fit(returns, fix={"phi": 0.9})
    warm = volstream.fit(returns, fix={"phi": 0.9}, start=TRUTH)
    assert cold.params["phi"] == 0.9 and "phi" not in cold.stderr
    assert warm.loglik == pytest.approx(cold.loglik, abs=0.1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("model", ["sv", "sv-t-leverage"])
def test_constant_volatility_gives_little_volatility_of_volatility(model, seed):
    params = volstream.fit(calm(3000, seed), model).params
    assert params["sigma_v"] / np.sqrt(1 - params["phi"] ** 2) < 0.25
    assert params["sigma"] == pytest.approx(0.01, rel=0.05)


def test_volatility_that_rises_for_good_leaves_the_estimate_stationary():
    assert 0.99 < volstream.fit(calm(1000) * np.exp(np.linspace(0, 4, 1000))).params["phi"] < 1


@pytest.mark.parametrize(
    ("returns", "reason"),
    [([0.0] * 500, "equal 0"), ([0.001] * 500, "equal 0.001"), (calm(5), "at least 20")],
)
def test_a_fit_declines_with_a_reason(returns, reason):
    with pytest.raises(volstream.CannotFit, match=reason):
        volstream.fit(returns)


@pytest.mark.parametrize("model", ["sv", "sv-t-leverage", "sv2", "sv-long-memory"])
def test_quasi_likelihood_finds_known_parameters(model):
    truth = volstream.simulate(
        15_000, model, {"sigma_v": 0.15, "phi": 0.99} if model == "sv2" else {"sigma_v": 0.25}, seed=1
    )
    found = volstream.fit(truth.returns, model, "qml")
    for name, error in found.stderr.items():
        assert np.isnan(error) or abs(found.params[name] - truth.params[name]) < 4 * error, name
    assert found.stderr["sigma_v"] < 0.2


def test_smoothing_matches_forward_backward_quadrature():
    params = {"mu": 0.0, "sigma": 0.01, "phi": 0.95, "sigma_v": 0.3}
    returns, _ = simulate(params, 600)
    h = np.linspace(-6, 6, 400)
    step, scale = np.exp(-0.5 * ((h - 0.95 * h[:, None]) / 0.3) ** 2), 0.01 * np.exp(h / 2)
    densities = np.exp(-0.5 * (returns[:, None] / scale) ** 2) / scale
    forward, backward = [np.exp(-0.5 * h**2 * (1 - 0.95**2) / 0.09) * densities[0]], [np.ones(len(h))]
    for early, late in zip(densities[1:], densities[:0:-1], strict=True):
        forward.append(forward[-1] / forward[-1].sum() @ step * early)
        backward.append(step @ (late * backward[-1] / backward[-1].sum()))
    posterior = np.array(forward) * np.array(backward[::-1])
    posterior /= posterior.sum(axis=1, keepdims=True)
    smoothed = volstream.smooth_volatility(returns, "sv", params)
    np.testing.assert_allclose(smoothed.volatility, posterior @ scale, rtol=0.04)
    high = [np.interp(0.95, row.cumsum() - row / 2, scale) for row in posterior]
    assert np.abs(smoothed.volatility_high / high - 1).mean() < 0.02
