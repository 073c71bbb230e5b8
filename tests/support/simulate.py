"""Data from known parameters, written from the equations and sharing no code with the product."""

import numpy as np


def errors(rng, nu, size):
    return rng.standard_normal(size) if nu is None else rng.standard_t(nu, size) * np.sqrt((nu - 2) / nu)


def simulate(params, size, seed=0):
    """Returns and their true volatilities."""
    rng = np.random.default_rng(seed)
    phi, sigma_v, rho = params["phi"], params["sigma_v"], params.get("rho", 0.0)
    eps = errors(rng, params.get("nu"), size)
    shocks = sigma_v * (rho * eps + np.sqrt(1 - rho**2) * rng.standard_normal(size))
    h = np.empty(size)
    h[0] = rng.standard_normal() * sigma_v / np.sqrt(1 - phi**2)
    for t in range(1, size):
        h[t] = phi * h[t - 1] + shocks[t - 1]
    volatility = params["sigma"] * np.exp(h / 2)
    return params["mu"] + volatility * eps, volatility


def focker_triacca(model, gamma, members=100, periods=1000, seed=0):
    """Their models 1 (normal), 2 (t) and 3 (t with leverage): returns, and the true average variance."""
    rng = np.random.default_rng(seed)
    shape = periods + 500, members
    phi = rng.uniform(0.9, 0.995, members)
    sd = np.sqrt(np.log(1.5) * (1 - phi**2))
    shocks = np.sqrt(1 - gamma**2) * rng.standard_normal((shape[0], 1)) + gamma * rng.standard_normal(shape)
    h = np.zeros(shape)
    for t in range(1, shape[0]):
        h[t] = phi * h[t - 1] + sd * shocks[t]
    rho = -0.3 if model == 3 else 0.0
    z = rho * shocks + np.sqrt(1 - rho**2) * rng.standard_normal(shape)
    if model > 1:
        z *= np.sqrt(5 / rng.chisquare(7, shape))
    return (np.exp(h / 2) * z)[500:], np.exp(h).mean(axis=1)[500:]
