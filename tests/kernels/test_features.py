"""What only some models have, each against its definition."""

import numpy as np
import pytest
from arch.univariate import SkewStudent
from scipy import special

import volstream
from tests.support.data import calm, series
from volkernels.models import get_model
from volkernels.models.processes import Autoregression, LongMemory

STILL = {"mu": 0.0, "sigma": 1.0, "phi": 0.0, "sigma_v": 1e-4}


@pytest.mark.parametrize(("nu", "skew"), [(4.0, -0.4), (9.0, 0.2)])
def test_skewed_errors_are_hansens(nu, skew):
    z = np.linspace(-6, 6, 25)
    result = volstream.filter_volatility(z, "sv-skew-t", STILL | {"nu": nu, "skew": skew})
    np.testing.assert_allclose(
        result.log_score, SkewStudent().loglikelihood([nu, skew], z, np.ones(25), individual=True), atol=1e-3
    )
    np.testing.assert_allclose(result.pit, SkewStudent().cdf(z, [nu, skew]), rtol=2e-3)


@pytest.mark.parametrize("d", [0.1, 0.3, 0.45])
def test_four_factors_stand_in_for_long_memory(d):
    process, params = LongMemory(leverage=False), {"phi": 0.3, "d": d, "sigma_v": 0.2}
    dynamics, frequencies = process.dynamics(params), 2 * np.pi / np.geomspace(2, 3000, 40)
    gains = [
        np.linalg.solve(np.eye(5) - np.exp(-1j * f) * dynamics.transition, dynamics.noise[:, 0])[0]
        for f in frequencies
    ]
    np.testing.assert_allclose(np.abs(gains) ** 2, process.spectrum(params, frequencies), rtol=0.12)


def test_partial_autocorrelations_give_the_autoregression():
    transition = (
        Autoregression(2, leverage=False).dynamics({"phi": 0.9, "pacf2": 0.5, "sigma_v": 0.1}).transition
    )
    assert transition[0] == pytest.approx([0.45, 0.5])


def test_a_jump_is_told_from_ordinary_returns():
    params = STILL | {"sigma": 0.01, "jump_prob": 0.01, "jump_mean": 0.0, "jump_sd": 0.04}
    returns = np.array([0.0, 0.02, 0.035, -0.08])
    odds = 0.01 / 0.99 / np.sqrt(17) * np.exp(0.5 * (returns / 0.01) ** 2 * 16 / 17)
    result = volstream.filter_volatility(returns, "sv-jump", params)
    np.testing.assert_allclose(result.jump_probability, special.expit(np.log(odds)), rtol=1e-3)


def test_the_affine_likelihood_is_that_of_durhams_euler_step():
    kappa, alpha, sigma, rho, rng = 0.03, 2e-4, 0.001, -0.5, np.random.default_rng(0)
    params = {"mu": 0.0, "sigma": alpha**0.5, "phi": 1 - kappa, "sigma_v": sigma / alpha**0.5, "rho": rho}
    s, returns = alpha**0.5, np.empty(5000)
    for t, (eps, eta) in enumerate(rng.standard_normal((5000, 2))):
        returns[t] = s * eps
        s += kappa / (2 * s) * (alpha - sigma**2 / (4 * kappa) - s * s) + sigma / 2 * (
            rho * eps + 0.75**0.5 * eta
        )
    found = volstream.fit(returns, "affine")
    assert all(abs(found.params[name] - params[name]) < 3 * error for name, error in found.stderr.items())


def test_a_users_regressors_and_the_range_explain_the_next_return():
    signal, carry = np.random.default_rng(1).standard_normal((2, 3000))
    returns = calm(3000) * np.exp(0.4 * np.roll(signal, 1)) + 0.002 * np.roll(carry, 1)
    found = volstream.fit(returns, "sv+signal+mean:carry", regressors={"signal": 50 * signal, "carry": carry})
    assert (found.params["var_signal"], found.params["mean_carry"]) == pytest.approx(
        (0.8 / 50, 0.002), rel=0.15
    )
    walked = volstream.backtest(
        returns, model="sv+range", regressors={"range": 0.01 * np.exp(signal)}, refit_every=1000
    )
    assert walked.params["var_range"] == pytest.approx(0.8, rel=0.15)
    assert walked.scores["log_score"] > walked.baseline["log_score"] + 0.1


@pytest.mark.parametrize(
    "name", ["sv3", "sv-t-t", "sv-hybrid", "sv-t-jpr", "sv-jump-leverage", "sv+", "sv+var:lag"]
)
def test_a_name_that_is_no_model_is_refused(name):
    with pytest.raises(ValueError, match=r"model|regressor"):
        get_model(name)


def test_a_rough_likelihood_still_gives_its_peak_and_standard_errors():
    """The affine drift is stiff near zero, so on calm markets even the filter's likelihood is noisy."""
    fits = [volstream.fit(series("arch-sp500")[:5000], "affine", seed=seed) for seed in range(3)]
    assert np.ptp([one.loglik for one in fits]) < 0.4
    for name, error in fits[0].stderr.items():
        assert [one.stderr[name] for one in fits] == pytest.approx([error] * 3, rel=0.4)
        assert np.ptp([one.params[name] for one in fits]) < error
