"""A factor model of the correlations of standardised returns z, which follows them as they change.

    z_t = B f_t + e_t,    f_t ~ N(0, Omega_t),    e_it ~ N(0, psi_it)

B is estimated now and then, by maximum likelihood with recent periods weighted most. Omega and psi
move every period toward the posterior moments of f and e, and slowly back to their estimates.
Everything costs time linear in the number of members.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from volkernels.arrays import Floats
from volkernels.factors.covariance import Covariance
from volkernels.jit import kernel

LARGEST_Z = 5.0
_MOST_FACTORS = 8
_HALF_LIFE = 500
_EM_STEPS = 25
_SMALLEST_OWN = 1e-3
_FACTOR_GAIN, _OWN_GAIN, _REVERSION = 0.015, 0.005, 0.005
# Until there is an estimate, any two members have this correlation.
_PRIOR_CORRELATION = 0.25


@kernel
def _follow(own: Floats, usual: Floats, residuals: Floats, loadings: Floats, spread: Floats) -> None:
    """Move each reporting member's own variance toward the posterior mean of its squared error."""
    for i in range(len(own)):
        square = residuals[i] ** 2
        if not math.isnan(square):
            for k in range(loadings.shape[1]):
                square += loadings[i, k] * spread[i, k]
            own[i] += _OWN_GAIN * (square - own[i]) + _REVERSION * (usual[i] - own[i])


@dataclass(frozen=True)
class Correlations:
    """The state of the factor model.

    Attributes:
        loadings: B, member by factor.
        usual_own: The estimates of psi, to which `own` reverts.
        own: psi, the present variance of each member's own error.
        factor_covariance: Omega, factor by factor.
    """

    loadings: Floats
    usual_own: Floats
    own: Floats
    factor_covariance: Floats

    @staticmethod
    def of(loadings: Floats, own: Floats) -> "Correlations":
        """The state at these estimates, with independent factors of variance 1."""
        return Correlations(loadings, own, own.copy(), np.eye(loadings.shape[1]))

    @staticmethod
    def prior(members: int) -> "Correlations":
        """The state before any estimate: one factor, and the same correlation for every pair."""
        loadings = np.full((members, 1), _PRIOR_CORRELATION**0.5)
        return Correlations.of(loadings, np.full(members, 1 - _PRIOR_CORRELATION))

    def after(self, z: Floats) -> "Correlations":
        """The state after one period's standardised returns, which are NaN where a member did not report."""
        seen = ~np.isnan(z)
        if not seen.any():
            return self
        identity, prior = np.eye(len(self.factor_covariance)), self.factor_covariance
        weighted = self.loadings.T * (seen / self.own)
        covariance = np.linalg.solve(identity + prior @ (weighted @ self.loadings), prior)
        mean, own = covariance @ (weighted @ np.where(seen, z, 0.0)), self.own.copy()
        _follow(own, self.usual_own, z - self.loadings @ mean, self.loadings, self.loadings @ covariance)
        moved = _FACTOR_GAIN * (mean[:, None] * mean + covariance - prior)
        return Correlations(
            self.loadings, self.usual_own, own, prior + moved + _REVERSION * (identity - prior)
        )

    @functools.cached_property
    def matrix(self) -> Covariance:
        """The correlation matrix."""
        loadings = self.loadings @ np.linalg.cholesky(self.factor_covariance)
        variances = np.einsum("ik,ik->i", loadings, loadings) + self.own
        return Covariance(loadings, self.own).scaled(variances**-0.5)

    def common_weights(self) -> Floats:
        """The loadings on the first and largest factor, turned so that most members rise with it."""
        first = self.loadings[:, 0]
        return first if first.sum() >= 0 else -first


def _principal_axes(x: Floats, count: int) -> Floats:
    """Loadings of the leading principal components, by subspace iteration.

    It starts from a fixed mix of periods, so the order of the members does not matter.
    """
    axes = x.T @ np.random.default_rng(0).standard_normal((len(x), count))
    for _ in range(4):
        axes = np.linalg.qr(x.T @ (x @ axes))[0]
    return np.asarray(axes * np.linalg.norm(x @ axes, axis=0))


def estimate(z: Floats) -> Correlations:
    """Fit the model to a period-by-member array of standardised returns, with NaN for a gap.

    A member with no return changes nothing for the others, and gets their average loadings.
    """
    present = ~np.isnan(z).all(axis=0)
    if len(z) < 10 or not present.any():
        return Correlations.prior(z.shape[1])
    found, found_own = _maximise(z if present.all() else z[:, present])
    loadings = np.tile(average := found.mean(axis=0), (z.shape[1], 1))
    own = np.full(z.shape[1], max(1 - float(average @ average), 0.1))
    loadings[present], own[present] = found, found_own
    return Correlations.of(loadings, own)


def _maximise(z: Floats) -> tuple[Floats, Floats]:
    """B and psi, by the EM algorithm of Rubin and Thayer (1982), with the gaps left out."""
    periods, members = z.shape
    count = max(min(_MOST_FACTORS, members - 1, periods // 40), 1)
    recency = 0.5 ** (np.arange(periods)[::-1] / _HALF_LIFE)[:, None]
    seen, z = 1.0 - np.isnan(z), np.nan_to_num(z)  # as floats, or each product would convert it again
    weights = seen * recency
    # Each member also gets a few imagined periods in which it follows the others' average loading.
    imagined, totals = 3.0, weights.sum(axis=0)
    z = z / np.sqrt(((weights * z * z).sum(axis=0) + 1) / (totals + 1))
    weighted_z = weights * z
    squares = (weighted_z * z).sum(axis=0)
    loadings = 0.8 * _principal_axes(z * np.sqrt(recency / recency.sum()), count)
    own = np.maximum(1 - (loadings**2).sum(axis=1), 0.1)
    for _ in range(_EM_STEPS):
        scaled = loadings / own[:, None]
        information = (seen @ (scaled[:, :, None] * loadings[:, None, :]).reshape(members, -1)).reshape(
            -1, count, count
        )
        covariances = np.linalg.inv(np.eye(count) + information)
        means = np.einsum("tkl,tl->tk", covariances, z @ scaled)
        moments = (covariances + means[:, :, None] * means[:, None, :]).reshape(periods, -1)
        gram = (weights.T @ moments).reshape(members, count, count) + imagined * np.eye(count)
        cross = weighted_z.T @ means + imagined * (totals @ loadings) / max(totals.sum(), 1e-9)
        loadings = np.linalg.solve(gram, cross[:, :, None])[:, :, 0]
        own = np.maximum(
            (squares + imagined - (loadings * cross).sum(axis=1)) / (totals + imagined), _SMALLEST_OWN
        )
    return loadings, own
