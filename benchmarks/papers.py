"""The source papers' tables beside ours: `python -m benchmarks.papers DATA_FOLDER [--replications N]`."""

import argparse
import math
from pathlib import Path

import numpy as np
from statsmodels.tsa.arima.model import ARIMA

import volstream
from benchmarks.common import show
from tests.support.data import SHARED
from volstream.files.reader import read_returns

# Each published figure is (estimate, standard error), under our parameter's name but in the paper's units.
DURHAM_1 = [
    *(
        ("sv-leverage", {"mu": 0.0, "sigma": 0.0252, "phi": 0.95, "sigma_v": 0.26, "rho": rho}, published)
        for rho, published in (
            (
                0.0,
                {
                    "sigma": (0.0253, 0.0015),
                    "phi": (0.9476, 0.0124),
                    "sigma_v": (0.256, 0.028),
                    "rho": (0.0, 0.074),
                },
            ),
            (-0.25, {"sigma": (0.0253, 0.0015), "phi": (0.9476, 0.0120), "rho": (-0.255, 0.071)}),
            (
                -0.5,
                {
                    "sigma": (0.0253, 0.0014),
                    "phi": (0.9479, 0.0106),
                    "sigma_v": (0.258, 0.025),
                    "rho": (-0.507, 0.062),
                },
            ),
            (
                -0.75,
                {
                    "sigma": (0.0253, 0.0011),
                    "phi": (0.9486, 0.0080),
                    "sigma_v": (0.259, 0.021),
                    "rho": (-0.757, 0.043),
                },
            ),
        )
    ),
    (
        "sv-t-leverage",
        {"mu": 0.0, "sigma": 0.007, "phi": 0.98, "sigma_v": 0.1, "rho": -0.5, "nu": 8.0},
        {
            "sigma": (0.007, 0.0005),
            "phi": (0.976, 0.01),
            "sigma_v": (0.103, 0.022),
            "rho": (-0.515, 0.116),
            "nu": (8.45, 1.83),
        },
    ),
    (
        "sv2-leverage",
        {
            "mu": 0.0,
            "sigma": 0.008,
            "phi": 0.98,
            "sigma_v": 0.09,
            "rho": -0.4,
            "phi2": 0.2,
            "sigma_v2": 0.5,
            "rho2": 0.0,
        },
        {
            "sigma": (0.00806, 0.00043),
            "phi": (0.97, 0.023),
            "sigma_v": (0.103, 0.032),
            "rho": (-0.39, 0.154),
            "phi2": (0.15, 0.3),
            "sigma_v2": (0.435, 0.071),
            "rho2": (0.005, 0.103),
        },
    ),
    # Only the true values of this row are legible in our copy, so they stand in for his means.
    ("affine", {"mu": 0.0, "sigma": 0.0002, "phi": 0.03, "sigma_v": 0.001, "rho": -0.5}, None),
]
ORDER = ("sigma", "phi", "sigma_v", "rho", "phi2", "sigma_v2", "rho2", "nu")
# Model, what is fixed, his log-likelihood less that of sv-leverage, his Table 5, and Table 4 in ORDER.
DURHAM_4 = [
    (
        "sv-leverage",
        {},
        0.0,
        (288.93, 0.025, 12.35, 12.70),
        [(0.00855, 0.00041), (0.9762, 0.0045), (0.170, 0.015), (-0.432, 0.047)],
    ),
    (
        "sv-jpr",
        {},
        5.5,
        (168.42, 0.023, 12.66, 13.08),
        [(0.00872, 0.0005), (0.9828, 0.0035), (0.148, 0.012), (-0.462, 0.049)],
    ),
    ("sv", {}, -30.22, None, [(0.00862, 0.00048), (0.9816, 0.004), (0.151, 0.013)]),
    (
        "sv-t-leverage",
        {},
        48.9,
        None,
        [(0.00755, 0.00052), (0.9895, 0.0026), (0.103, 0.011), (-0.488, 0.052), (8.09, 0.89)],
    ),
    ("sv-t", {}, None, None, [(0.00773, 0.00068), (0.9934, 0.0022), (0.085, 0.01), (7.68, 0.83)]),
    (
        "sv2-leverage",
        {},
        42.52,
        (42.56, 0.015, 20.50, 21.04),
        [
            (0.0083, 0.00063),
            (0.9905, 0.0027),
            (0.101, 0.014),
            (-0.459, 0.088),
            (0.15, 0.27),
            (0.468, 0.066),
            (-0.215, 0.112),
        ],
    ),
    (
        "sv2-leverage",
        {"phi2": 0, "rho2": 0},
        36.44,
        (53.05, 0.014, 20.91, 21.54),
        [(0.00827, 0.00055), (0.9885, 0.0027), (0.113, 0.011), (-0.506, 0.053), (0.468, 0.032)],
    ),
    (
        "sv2-jpr",
        {},
        None,
        (34.89, 0.012, 20.46, 20.91),
        [
            (0.00838, 0.00055),
            (0.9878, 0.003),
            (0.119, 0.012),
            (-0.536, 0.051),
            (-0.25, 0.11),
            (0.439, 0.037),
            (0.076, 0.036),
        ],
    ),
    (
        "sv2-hybrid",
        {},
        None,
        (30.26, 0.012, 17.86, 18.27),
        [
            (0.00837, 0.00055),
            (0.988, 0.003),
            (0.118, 0.012),
            (-0.527, 0.051),
            (-0.19, 0.15),
            (0.449, 0.036),
            (-0.066, 0.033),
        ],
    ),
    (
        "sv2",
        {},
        None,
        None,
        [(0.00833, 0.00067), (0.9921, 0.0024), (0.093, 0.01), (-0.13, 0.12), (0.493, 0.034)],
    ),
    (
        "affine",
        {},
        None,
        (2722.82, 0.028, 59.79, 63.74),
        [(0.0001, 0.000009), (0.0186, 0.0039), (0.00129, 0.00013), (-0.464, 0.051)],
    ),
]
JUNGBACKER_KOOPMAN = [
    ("sp500", "sv", {"phi": (0.991, 0.003), "sigma_v": (0.0127, 0.003), "sigma": (0.681, 0.129)}),
    (
        "sp500",
        "sv2",
        {
            "phi": (0.998, 0.001),
            "sigma_v": (0.0014, 0.0008),
            "phi2": (0.93, 0.029),
            "sigma_v2": (0.028, 0.01),
            "sigma": (0.643, 0.227),
        },
    ),
    (
        "sp500",
        "sv-t",
        {"phi": (0.995, 0.002), "sigma_v": (0.006, 0.00186), "sigma": (0.695, 0.174), "nu": (10.651, 2.106)},
    ),
    (
        "sp500",
        "sv-mean",
        {
            "phi": (0.976, 0.006),
            "sigma_v": (0.028, 0.006),
            "sigma": (0.672, 0.072),
            "mu": (0.072, 0.018),
            "lag": (0.051, 0.016),
            "in_mean": (-0.038, 0.025),
        },
    ),
    ("usd_per_gbp", "sv", {"phi": (0.977, 0.00606), "sigma_v": (0.0179, 0.00477), "sigma": (0.265, 0.0245)}),
    (
        "usd_per_gbp",
        "sv-noise",
        {
            "phi": (0.977, 0.00609),
            "sigma_v": (0.02, 0.0075),
            "sigma": (0.248, 0.0487),
            "noise": (0.0144, 0.0348),
        },
    ),
    (
        "usd_per_gbp",
        "sv-t",
        {
            "phi": (0.986, 0.00435),
            "sigma_v": (0.00976, 0.00294),
            "sigma": (0.274, 0.0306),
            "nu": (10.459, 1.843),
        },
    ),
    ("jpy_per_usd", "sv", {"phi": (0.934, 0.02), "sigma_v": (0.0521, 0.018), "sigma": (0.371, 0.0222)}),
    (
        "jpy_per_usd",
        "sv-noise",
        {"phi": (0.933, 0.02), "sigma_v": (0.115, 0.037), "sigma": (0.224, 0.031), "noise": (0.115, 0.021)},
    ),
    (
        "jpy_per_usd",
        "sv-t",
        {"phi": (0.987, 0.0041), "sigma_v": (0.0064, 0.002), "sigma": (0.404, 0.041), "nu": (6.561, 0.681)},
    ),
]
HAUTSCH_OU = {
    "sv": {"sigma": (-8.942, 0.192), "phi": (0.989, 0.002), "sigma_v": (0.115, 0.009)},
    "sv-t": {
        "sigma": (-9.201, 0.23),
        "phi": (0.991, 0.002),
        "sigma_v": (0.117, 0.012),
        "nu": (12.443, 1.812),
    },
    "sv-jump": {
        "sigma": (-9.107, 0.23),
        "phi": (0.991, 0.0027),
        "sigma_v": (0.124, 0.013),
        "jump_mean": (-0.005, 2.9e-5),
        "jump_sd": (0.029, 0.0065),
        "jump_prob": (0.01, 0.0039),
    },
}


def returns_of(folder, name, first, last):
    series = read_returns(str(folder / f"{name}.csv")).only()
    days = series.times.view("datetime64[ns]")
    return series.returns[(days >= np.datetime64(first)) & (days <= np.datetime64(last))]


def to_durham(model, params):
    """His t is not scaled.

    For affine he prints the long-run variance, the mean reversion and Heston's sigma.
    """
    if model == "affine":
        return params | {
            "sigma": params["sigma"] ** 2,
            "phi": 1 - params["phi"],
            "sigma_v": params["sigma_v"] * params["sigma"],
        }
    if "nu" not in params:
        return params
    k, rho = math.sqrt(params["nu"] / (params["nu"] - 2)), params.get("rho", 0.0)
    push = params["sigma_v"] * rho / k
    sigma_v = math.hypot(push, params["sigma_v"] * math.sqrt(1 - rho**2))
    return params | {"sigma": params["sigma"] / k, "sigma_v": sigma_v, "rho": push / sigma_v}


def from_durham(model, params):
    if model == "affine":
        return params | {
            "sigma": params["sigma"] ** 0.5,
            "phi": 1 - params["phi"],
            "sigma_v": params["sigma_v"] / params["sigma"] ** 0.5,
        }
    if "nu" not in params:
        return params
    k = math.sqrt(params["nu"] / (params["nu"] - 2))
    push = params["sigma_v"] * params["rho"] * k
    sigma_v = math.hypot(push, params["sigma_v"] * math.sqrt(1 - params["rho"] ** 2))
    return params | {"sigma": params["sigma"] * k, "sigma_v": sigma_v, "rho": push / sigma_v}


def beside(ours, published):
    """Ours / theirs, with the gap in their standard errors where it exceeds two."""
    cells = []
    for name, (value, error) in published.items():
        gap = (ours[name] - value) / error
        cells.append(f"{name} {ours[name]:.4g} / {value:.4g}" + f" [{gap:+.1f}]" * bool(abs(gap) > 2))
    return ", ".join(cells)


def durham_simulations(replications):
    rows = []
    for model, truth, published in DURHAM_1:
        samples = (
            volstream.simulate(2000, model, from_durham(model, truth), seed).returns
            for seed in range(replications)
        )
        fits = [to_durham(model, volstream.fit(sample, model).params) for sample in samples]
        means, sds = (
            {name: moment([fit[name] for fit in fits]) for name in truth} for moment in (np.mean, np.std)
        )
        published = published or {name: (truth[name], sds[name]) for name in ORDER if name in truth}
        spread = np.mean([sds[name] / error for name, (_, error) in published.items()])
        rows.append((model, beside(means, published), spread if model != "affine" else None))
    show(
        f"Durham, Table 1: means of {replications} replications",
        ("model", "ours / his", "spread, ours over his"),
        rows,
    )


def durham_sp500(folder):
    returns = (
        ARIMA(100 * returns_of(folder, "sp500", "1980-06-23", "2002-09-02"), order=(2, 0, 1)).fit().resid
        / 100
    )
    estimates, tests, base = [], [], None
    for model, fixed, gain, statistics, figures in DURHAM_4:
        fit = volstream.fit(returns, model, fix=fixed)
        base, label = base or fit.loglik, model + " (phi2 = rho2 = 0)" * bool(fixed)
        published = dict(zip((name for name in ORDER if name in fit.stderr), figures, strict=True))
        estimates.append(
            (
                label,
                f"{fit.loglik - base:.1f} / {'-' if gain is None else gain}",
                beside(to_durham(model, fit.params), published),
            )
        )
        if statistics:
            found = volstream.diagnose(returns, model, fit.params).tests
            names = "jarque_bera", "kolmogorov_smirnov", "box_pierce_squares", "arch"
            tests.append(
                (
                    label,
                    *(
                        f"{found[name].statistic:.4g} / {his}"
                        for name, his in zip(names, statistics, strict=True)
                    ),
                )
            )
    show("Durham, Table 4", ("model", "log-likelihood gain", "ours / his"), estimates)
    show(
        "Durham, Table 5: ours / his",
        ("model", "Jarque-Bera", "Kolmogorov-Smirnov", "Box-Pierce", "ARCH"),
        tests,
    )


def jungbacker_koopman(folder):
    rows = []
    for name, model, published in JUNGBACKER_KOOPMAN:
        percent = 100 * returns_of(
            folder, name, "1991-01-03" if name == "sp500" else "1990-01-03", "2006-10-20"
        )
        params = volstream.fit(percent, model).params
        variances = {key: value**2 for key, value in params.items() if key.startswith(("sigma", "noise"))}
        rows.append((name, model, beside(params | variances, published)))
    show(
        "Jungbacker and Koopman, Tables 1 and 3 (sigmas and noise as variances)",
        ("series", "model", "ours / theirs"),
        rows,
    )


def hautsch_ou(folder):
    returns, rows = returns_of(folder, "dax", "1991-01-01", "2007-03-21"), []
    priors = {"sigma": "lognormal(0,5)", "phi": "uniform(-1,1)", "sigma_v": "invgamma2(2.5,0.025)"}
    for model, published in HAUTSCH_OU.items():
        fit = volstream.fit(returns, model, "mcmc", priors=priors)
        rows.append((model, beside(fit.params | {"sigma": 2 * np.log(fit.draws["sigma"]).mean()}, published)))
    show("Hautsch and Ou, DAX (sigma as their mu, which is 2 log sigma)", ("model", "ours / theirs"), rows)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", nargs="?", type=Path, default=SHARED / "data")
    parser.add_argument("--replications", type=int, default=30)
    options = parser.parse_args()
    durham_sp500(options.folder)
    jungbacker_koopman(options.folder)
    hautsch_ou(options.folder)
    durham_simulations(options.replications)


if __name__ == "__main__":
    main()
