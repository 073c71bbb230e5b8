"""The two-factor news model from its documented equations, in float64. It shares no code with the product."""

import numpy as np
from arch.univariate import SkewStudent
from scipy import integrate


def _raw_terms(eps):
    return np.array([np.log1p(eps**2 / 2), eps / np.sqrt(1 + eps**2 / 10), np.log1p((eps**2 / 40) ** 2) / 2])


class NewsModel:
    def __init__(self, params):
        self.p, self.law, self.shape = params, SkewStudent(), np.array([params["nu"], params["skew"]])
        self.phi, self.sigma_v, self.rho, self.impact = (
            np.array([params[name], params[f"{name}2"]]) for name in ("phi", "sigma_v", "rho", "impact")
        )
        self.own_sd = self.sigma_v * np.sqrt(1 - self.rho**2)
        self.means = self._expect(_raw_terms)

    def _density(self, eps):
        eps = np.atleast_1d(eps)
        return np.exp(self.law.loglikelihood(self.shape, eps, np.ones(len(eps)), individual=True))

    def _expect(self, function):
        return integrate.quad_vec(lambda e: function(e) * self._density(e)[0], -np.inf, np.inf, epsrel=1e-7)[
            0
        ]

    def news(self, eps, h):
        """A row for each factor."""
        size, sign, giant = _raw_terms(eps) - self.means[:, None]
        gain = 2 / (1 + np.exp(-self.p["feedback"] * h))
        pushes = gain * (np.outer(self.impact, size) + np.outer(self.sigma_v * self.rho, sign))
        pushes[1] += (1 - gain * self.impact.sum()) * giant
        return pushes

    def first_covariance(self):
        def products(eps):
            pushes = self.news(np.array([eps]), 0.0)
            return pushes @ pushes.T

        return (np.diag(self.own_sd**2) + self._expect(products)) / (1 - np.outer(self.phi, self.phi))

    def filter(self, returns):
        """Exact, on a fixed grid of both factors. Gives columns by name, and the last law of the factors."""
        axes = np.arange(-4.5, 4.5, self.own_sd[0]), np.arange(-3.5, 8, self.own_sd[1])
        grid = np.array([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])
        prior = np.exp(-0.5 * (grid * np.linalg.solve(self.first_covariance(), grid)).sum(axis=0))
        sds, rows = self.p["sigma"] * np.exp(grid.sum(axis=0) / 2), []
        for y in returns:
            kept = prior > 1e-13 * prior.max()
            weights, states, sd = prior[kept] / prior.sum(), grid[:, kept], sds[kept]
            eps = (y - self.p["mu"]) / sd
            posterior = weights * self._density(eps) / sd
            score, pit = np.log(posterior.sum()), weights @ self.law.cdf(eps, self.shape)
            posterior /= posterior.sum()
            means = self.phi[:, None] * states + self.news(eps, states.sum(axis=0))
            first, second = (
                np.exp(-0.5 * np.minimum(((axis - mean[:, None]) / own) ** 2, 200))
                for axis, mean, own in zip(axes, means, self.own_sd, strict=True)
            )
            prior = ((first * posterior[:, None]).T @ second).ravel()
            rows.append((posterior @ sd, np.sqrt(prior @ sds**2 / prior.sum()), score, pit))
        columns = dict(
            zip(("volatility", "next_volatility", "log_score", "pit"), np.array(rows).T, strict=True)
        )
        return columns, (grid, prior / prior.sum())

    def summed_returns(self, law, horizon, paths, rng):
        grid, weights = law
        states, total = grid[:, rng.choice(len(weights), paths, p=weights)], 0.0
        errors = self.law.ppf((np.arange(paths) + 0.5) / paths, self.shape)
        for _ in range(horizon):
            eps, h = rng.permutation(errors), states.sum(axis=0)
            total = total + self.p["mu"] + self.p["sigma"] * np.exp(h / 2) * eps
            shocks = self.own_sd[:, None] * rng.standard_normal((2, paths))
            states = self.phi[:, None] * states + self.news(eps, h) + shocks
        return total
