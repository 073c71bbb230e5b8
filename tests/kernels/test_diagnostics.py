import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch
from statsmodels.tsa.stattools import bds

import volstream
from tests.support.simulate import simulate
from tests.support.ticks import TRUTH
from volkernels.diagnostics import forecasts, residuals


def test_each_statistic_is_that_of_scipy_or_statsmodels():
    x = 100 * simulate(TRUTH, 700)[0]
    plain, squares = (acorr_ljungbox(v, [20], boxpierce=True).iloc[0] for v in (x, x**2))
    expected = {
        "jarque_bera": stats.jarque_bera(x),
        "kolmogorov_smirnov": stats.kstest(x, "norm"),
        "box_pierce_squares": (squares.bp_stat, squares.bp_pvalue),
        "ljung_box": (plain.lb_stat, plain.lb_pvalue),
        "ljung_box_squares": (squares.lb_stat, squares.lb_pvalue),
        "arch": het_arch(x, 20),
        "bds": bds(x),
    }
    for test in residuals.all_tests(x):
        statistic, p_value = map(float, tuple(expected.pop(test.name))[:2])
        assert (test.statistic, test.p_value) == (
            pytest.approx(statistic, rel=1e-6),
            pytest.approx(p_value, abs=2e-3),
        )
    assert not expected


def test_implied_moments_match_the_closed_forms():
    params = {"mu": 0.0, "sigma": 0.01, "phi": 0.95, "sigma_v": 0.2}
    found, variance = volstream.diagnose(simulate(params, 2000)[0], "sv", params), 0.04 / (1 - 0.95**2)
    assert found.implied_kurtosis == pytest.approx(3 * np.exp(variance), rel=0.03)
    expected = (np.exp(variance * 0.95 ** np.arange(1, 51)) - 1) / (3 * np.exp(variance) - 1)
    np.testing.assert_allclose(found.implied_autocorrelation, expected, atol=0.01)
    assert min(test.p_value for test in found.tests.values()) > 0.005


def test_compare_prefers_the_true_model_and_tests_only_nested_ones():
    result = volstream.compare(
        simulate(TRUTH | {"nu": 5.0}, 4000)[0], ["sv", "sv-t", "sv-leverage", "sv-t-leverage"]
    ).to_frame()
    assert result.index[0] == "sv-t-leverage" and result.p_value.iloc[0] < 0.001
    assert result.against.to_dict() == {"sv-t-leverage": "sv-t", "sv-t": "sv", "sv-leverage": "sv", "sv": ""}


def test_coverage_tests_have_their_size_and_see_what_they_should():
    pits = np.random.default_rng(0).random((400, 2000))
    for test in (
        lambda u: forecasts.kupiec(u < 0.05, 0.05),
        lambda u: forecasts.christoffersen(u < 0.05, 0.05),
        lambda u: forecasts.shortfall(u, 0.05),
        lambda u: forecasts.diebold_mariano(u - 0.5),
    ):
        assert 0.02 < np.mean([test(u).p_value < 0.05 for u in pits]) < 0.09
        assert test(pits[0] ** 1.5).p_value < 0.001
    clustered = np.sort(pits[0]) < 0.05
    assert (
        forecasts.christoffersen(clustered, 0.05).p_value < 0.001 < forecasts.kupiec(clustered, 0.05).p_value
    )
