import numpy as np
import pytest
from scipy import signal, stats

import volstream
from tests.support.quadrature import exact_filter
from tests.support.simulate import simulate
from volkernels.bayes import convergence


def test_simulation_based_calibration():
    """If the parameters come from the prior, the truth's rank among the draws is uniform, for the
    path too.
    """
    rng, ranks, inside = np.random.default_rng(0), [], []
    priors = {
        "phi": stats.beta(20, 2),
        "sigma_v": stats.gamma(8, scale=0.05),
        "rho": stats.uniform(-0.8, 1.0),
    }
    texts = {"phi": "beta(20,2)", "sigma_v": "gamma(8,20)", "rho": "uniform(-0.8,0.2)"}
    for seed in range(30):
        truth = {"mu": 0.0, "sigma": 1.0} | {name: law.rvs(random_state=rng) for name, law in priors.items()}
        returns, volatility = simulate(truth, 80, seed)
        found = volstream.fit(
            returns, "sv-leverage", "mcmc", {"mu": 0, "sigma": 1}, seed, priors=texts, draws=160
        )
        ranks.append([(found.draws[name] < truth[name]).mean() for name in priors])
        inside.append(np.mean((found.volatility_low < volatility) & (volatility < found.volatility_high)))
    assert all(stats.kstest(column, "uniform").pvalue > 0.05 for column in np.transpose(ranks))
    assert np.mean(inside) == pytest.approx(0.9, abs=0.03)  # two standard errors


def test_the_posterior_is_the_one_that_quadrature_gives():
    truth = {"mu": 0.0, "sigma": 0.01, "phi": 0.9, "sigma_v": 0.4, "rho": -0.4, "nu": 6.0}
    returns, prior, grid = simulate(truth, 120)[0], stats.gamma(3, scale=0.15), np.linspace(0.08, 1.3, 25)
    weights = prior.pdf(grid) * np.exp(
        [exact_filter(returns, truth | {"sigma_v": s})["log_score"].sum() - 350 for s in grid]
    )
    mean = np.average(grid, weights=weights)
    fixed = {name: value for name, value in truth.items() if name != "sigma_v"}
    found = volstream.fit(returns, method="mcmc", fix=fixed, priors={"sigma_v": prior}, draws=3000)
    # Each bound is two Monte Carlo standard errors, for about 1,800 effective draws.
    assert found.params["sigma_v"] == pytest.approx(mean, abs=0.005)
    assert found.stderr["sigma_v"] == pytest.approx(
        np.sqrt(np.average((grid - mean) ** 2, weights=weights)), rel=0.035
    )


@pytest.mark.parametrize("model", ["sv", "sv-t", "sv-jump"])
def test_chains_mix_and_cover_the_truth(model):
    truth = volstream.simulate(800, model, seed=3)
    found = volstream.fit(truth.returns, model, "mcmc", draws=1200)
    assert found.converged and found.draws.keys() == found.chain_checks.keys() == truth.params.keys()
    assert all(check["ess"] > 100 and check["r_hat"] < 1.05 for check in found.chain_checks.values())
    assert all(
        abs(draws.mean() - truth.params[name]) < 2.5 * draws.std() for name, draws in found.draws.items()
    )


def test_too_few_effective_draws_are_reported():
    found = volstream.fit(volstream.simulate(300, "sv2", seed=3).returns, "sv2", "mcmc", draws=80)
    assert not found.converged and "take more draws" in repr(found)


def test_convergence_checks_pass_a_stationary_chain_and_fail_a_drifting_one():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((4, 20_000)))
    assert convergence.effective_size(draws) == pytest.approx(draws.size * 0.2 / 1.8, rel=0.08)
    assert convergence.r_hat(draws) < 1.001 and abs(convergence.geweke(draws)) < 2
    assert convergence.heidelberger_welch(draws)[0] > 0.05
    drifting = draws + 4 * np.exp(-np.arange(20_000) / 5000)
    assert convergence.r_hat(drifting) > 1.05 and convergence.geweke(drifting) > 5
    assert convergence.heidelberger_welch(drifting)[0] < 0.001
    assert convergence.cramer_von_mises_tail(0.46136) == pytest.approx(0.05, abs=1e-4)


def test_two_factors_converge_with_the_default_settings():
    truth = volstream.simulate(800, "sv2-skew-t-news", seed=3)
    found = volstream.fit(truth.returns, "sv2-skew-t-news", "mcmc")
    assert found.converged
    assert all(
        abs(draws.mean() - truth.params[name]) < 3 * draws.std() for name, draws in found.draws.items()
    )
