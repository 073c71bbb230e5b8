"""The exact filter on a dense fixed grid in float64. It shares no code with the product."""

import numpy as np
from scipy import stats


def exact_filter(returns, params, low=-9.0, high=11.0, points=None, law=None, measures=None):
    """`law` is that of the errors. By default it is normal, or a t if the parameters have `nu`.

    `measures` has a realised variance or NaN for each return.
    """
    mu, sigma, phi, sigma_v = (params[name] for name in ("mu", "sigma", "phi", "sigma_v"))
    rho, nu = params.get("rho", 0.0), params.get("nu")
    own_sd = sigma_v * np.sqrt(1 - rho**2)
    h = np.linspace(low, high, points or int((high - low) / min(0.7 * own_sd, 0.08)))
    if law is None:
        law = stats.norm() if nu is None else stats.t(nu, scale=np.sqrt((nu - 2) / nu))
    scale = sigma * np.exp(h / 2)
    errors = (np.asarray(returns)[:, None] - mu) / scale
    log_densities, cdfs = law.logpdf(errors) - np.log(scale), law.cdf(errors)

    def transition(means, sd):
        return np.exp(-0.5 * np.minimum(((h - means[:, None]) / sd) ** 2, 1200))

    idle = transition(phi * h, sigma_v)
    prior = stats.norm.pdf(h, scale=sigma_v / np.sqrt(1 - phi**2))
    prior /= prior.sum()
    rows, of_measures = [], np.ones(errors.shape)
    if measures is not None:
        link = params["measure_size"] * np.log1p(errors**2 / 2) + params["measure_sign"] * errors / np.sqrt(
            1 + errors**2 / 10
        )
        centres = params["measure_offset"] + 2 * np.log(scale) + link
        noise = stats.logistic(centres, params["measure_noise"] * np.sqrt(3) / np.pi)
        of_measures = np.nan_to_num(noise.pdf(np.log(measures)[:, None]), nan=1.0)
    for y, eps, log_density, cdf, of_measure in zip(
        returns, errors, log_densities, cdfs, of_measures, strict=True
    ):
        posterior, score, joint, pit, step = prior, np.nan, np.nan, np.nan, idle
        if not np.isnan(y):
            posterior = prior * np.exp(log_density)
            score, pit = np.log(posterior.sum()), prior @ cdf
            joint = np.log(posterior @ of_measure)
            posterior = posterior * of_measure / np.exp(joint)
            if rho:
                step = transition(phi * h + sigma_v * rho * eps, own_sd)
        prior = posterior @ step
        prior /= prior.sum()
        band = np.interp([0.05, 0.95], np.cumsum(posterior) - posterior / 2, scale)
        rows.append((posterior @ scale, *band, np.sqrt(prior @ scale**2), score, joint, pit))
    names = ["volatility", "low", "high", "next_volatility", "log_score", "joint_score", "pit"]
    return dict(zip(names, np.array(rows).T, strict=True))
