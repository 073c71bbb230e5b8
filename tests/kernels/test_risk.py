"""The covariance in factor form and the tails of scenarios, against dense algebra and known laws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from volkernels.factors.covariance import Covariance
from volkernels.factors.scenarios import Scenarios


@given(st.integers(1, 12), st.integers(1, 4), st.integers(0, 10**6))
def test_the_factor_form_agrees_with_dense_algebra(size, factors, seed):
    rng = np.random.default_rng(seed)
    loadings, specific = rng.standard_normal((size, factors)), rng.uniform(0.01, 2, size)
    matrix, dense = Covariance(loadings, specific), loadings @ loadings.T + np.diag(specific)
    weights, steps = rng.standard_normal(size), 1e-6 * np.eye(size)

    def sd(w):
        return np.sqrt(w @ dense @ w)

    slopes = [(sd(weights + step) - sd(weights - step)) / 2e-6 for step in steps]
    assert matrix.marginals(weights) == pytest.approx(slopes, abs=1e-6)
    known = rng.permutation(size)[: rng.integers(1, size + 1)]
    moves = rng.standard_normal(len(known))
    expected = dense[:, known] @ np.linalg.solve(dense[np.ix_(known, known)], moves)
    assert matrix.given(known, moves) == pytest.approx(expected, abs=1e-8)


def scenarios_of(z, common_moves=None):
    scenarios = Scenarios.none()
    for t, row in enumerate(z):
        scenarios = scenarios.after(row, 0.0 if common_moves is None else common_moves[t])
    return scenarios


def t5_risks(level):
    law = stats.t(5, scale=0.6**0.5)
    return -law.ppf(level), -law.expect(ub=law.ppf(level), conditional=True)


@pytest.mark.parametrize("level", [0.001, 0.01, 0.05, 0.5])
def test_with_no_past_the_tails_are_those_of_a_t_law(level):
    found = Scenarios.none().multiples(np.ones(1), 0.0, 0, [level])[0]
    assert found == pytest.approx(t5_risks(level), rel=0.015, abs=1e-3)


def test_scenarios_find_a_known_tail_and_its_side():
    rng, both = np.random.default_rng(0), []
    for _ in range(12):
        z = np.column_stack([rng.standard_t(5, 1500) * 0.6**0.5, 1 - rng.gamma(4, 0.25, 1500)]) * [1, 2]
        scenarios = scenarios_of(z)
        both.append(
            [scenarios.multiples(np.array(e), 0.0, 1500, [0.01])[0] for e in ([3, 0], [0, 1], [0, -1])]
        )
    heavy, long, short = np.mean(both, axis=0)
    assert heavy == pytest.approx(t5_risks(0.01), rel=0.04)
    assert long[0] == pytest.approx(2 * (stats.gamma(4, scale=0.25).ppf(0.99) - 1), rel=0.05)
    assert short[0] < 1.8  # a gamma law has no such tail on that side


def test_a_common_fall_lifts_only_the_books_that_share_in_it():
    z = np.random.default_rng(0).standard_normal((600, 1))
    fall, rise = (scenarios_of(z, [*z[:-1, 0], last]) for last in (-4, 4))

    def at_risk(scenarios, share, periods=1):
        return scenarios.multiples(np.ones(1), share, 600, [0.01], periods)[0, 0]

    assert at_risk(fall, 0) == at_risk(rise, 0)
    assert at_risk(fall, 1) > 1.2 * at_risk(rise, 1)
    assert at_risk(fall, 1, 10_000) == pytest.approx(stats.norm.ppf(0.99), rel=0.03)


@given(
    st.lists(st.floats(-1e6, 1e6), max_size=40), st.floats(0.001, 0.499), st.floats(0, 1), st.floats(1, 1e4)
)
def test_risks_are_finite_and_ordered_whatever_the_past(values, level, share, periods):
    scenarios = scenarios_of(np.array(values)[:, None], values)
    deep, shallow = scenarios.multiples(np.ones(1), share, 40, [level, 0.5], periods)
    assert np.isfinite([deep, shallow]).all() and (deep >= shallow - 1e-12).all() and deep[1] >= deep[0]
