"""The daemon's defaults against three GARCH models, walking forward.

Settings were chosen on the first half only.
"""

import argparse
import json
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from arch import arch_model

import volstream
from benchmarks.common import show
from tests.support.data import SHARED
from volkernels.diagnostics.forecasts import diebold_mariano
from volstream.files.reader import read_returns

HISTORY, REFIT_EVERY = 2000, 500
MARKETS = ("sp500", "nasdaq", "dax", "djia", "usd_per_gbp", "jpy_per_usd")
RIVALS = {"GJR-t": ("GARCH", "t"), "GJR-skew-t": ("GARCH", "skewt"), "EGARCH-t": ("EGARCH", "t")}


def halves():
    """Every other series, in the order of MARKETS and then of the alphabet."""
    markets = [read_returns(str(SHARED / f"data/{name}.csv")).only() for name in MARKETS]
    stocks = read_returns(str(SHARED / "data/dow30.csv")).series
    series = [one for one in markets + stocks if len(one.returns) > HISTORY + REFIT_EVERY]
    return {"tuning": series[0::2], "held out": series[1::2]}


def rival(returns, volatility, law, window=None):
    """Log scores and predictive probabilities from HISTORY on.

    Each fit takes all the past, or a window of it.
    """
    percent, scores, pits = 100 * returns, [], []
    for first in range(HISTORY, len(returns), REFIT_EVERY):
        oldest = max(first - window, 0) if window else 0

        def model(end, oldest=oldest):
            return arch_model(percent[oldest:end], vol=volatility, p=1, o=1, q=1, dist=law, rescale=False)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            params = model(first).fit(disp="off", show_warning=False).params.to_numpy()
        fixed = model(first + REFIT_EVERY).fix(params)
        errors, sd = fixed.resid[first - oldest :], fixed.conditional_volatility[first - oldest :]
        distribution = fixed.model.distribution
        shape = params[-distribution.num_params :]
        scores.append(distribution.loglikelihood(shape, errors, sd**2, individual=True) + np.log(100))
        pits.append(distribution.cdf(errors / sd, shape))
    return np.concatenate(scores), np.concatenate(pits)


def rivals(returns):
    """Each on all the past and on a rolling window, so that neither choice favours us."""
    windows = {"": None, ", rolling": HISTORY}
    return {
        name + label: rival(returns, *form, window)
        for name, form in RIVALS.items()
        for label, window in windows.items()
    }


def contest(series, settings, others=None):
    others = others or rivals(series.returns)
    ours = volstream.backtest(
        series.returns, HISTORY, times=series.times, regressors=series.carried(), **settings
    )
    scored = ~np.isnan(ours.log_score[HISTORY:])
    means = {name: np.nan_to_num(scores[scored].mean(), nan=-np.inf) for name, (scores, _) in others.items()}
    best, ordinary = (
        max(means, key=means.get),
        ours.log_score[HISTORY:][scored].mean() - max(means[n] for n in RIVALS),
    )
    lead = (ours.log_score[HISTORY:] - others[best][0])[scored]
    breaches = ours.scores["breaches_1%"], (others[best][1][scored] < 0.01).mean()
    return (
        series.name,
        len(lead),
        best,
        lead.mean(),
        diebold_mariano(lead).statistic,
        *(100 * b for b in breaches),
        ordinary,
    )


def report(half, rows):
    header = (
        "series",
        "days",
        "best rival",
        "lead",
        "Diebold-Mariano z",
        "our 1% breaches",
        "rival's",
        "lead, all the past only",
    )
    show(f"Mean log score a day, {half} half", header, rows)
    leads, breaches = np.array([(row[3], row[5]) for row in rows]).T
    print(f"mean lead {leads.mean():.4f}, worst {leads.min():.4f}, mean breaches {breaches.mean():.2f}%")
    ordinary = np.array([row[-1] for row in rows])
    print(
        f"against the three fitted to all the past: mean lead {ordinary.mean():.4f}, "
        f"worst {ordinary.min():.4f}"
    )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("settings", nargs="?", default="{}", type=json.loads, help="of the daemon, as JSON")
    settings = parser.parse_args().settings
    with ProcessPoolExecutor() as pool:
        for half, series in halves().items():
            report(half, list(pool.map(contest, series, [settings] * len(series))))


if __name__ == "__main__":
    main()
