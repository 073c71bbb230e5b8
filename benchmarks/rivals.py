"""GARCH forecasts that walk forward on the daemon's window and refit schedule."""

import warnings
from typing import NamedTuple

import numba
import numpy as np
import pandas as pd
from arch import arch_model
from arch.univariate import SkewStudent
from scipy import optimize

from volstream.settings import Settings

WINDOW, REFIT_EVERY = Settings().window, Settings().refit_every


class Forecasts(NamedTuple):
    """One value for each return, NaN before the first fit."""

    log_score: np.ndarray
    pit: np.ndarray


def garch(returns, first, volatility="GARCH", refit_every=REFIT_EVERY):
    """GJR-GARCH, or with "EGARCH" Nelson's, with Hansen's skewed t errors. The first fit ends at `first`."""
    scale = np.std(returns[:first])
    scaled, (scores, pits) = returns / scale, np.full((2, len(returns)), np.nan)

    def model(rows):
        return arch_model(scaled[rows], vol=volatility, p=1, o=1, q=1, dist="skewt", rescale=False)

    for cut in range(first, len(returns), refit_every):
        oldest, ahead = max(cut - WINDOW, 0), slice(cut, cut + refit_every)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            params = model(slice(oldest, cut)).fit(disp="off", show_warning=False).params.to_numpy()
            fixed = model(slice(oldest, ahead.stop)).fix(params)
            errors, sd = fixed.resid[cut - oldest :], fixed.conditional_volatility[cut - oldest :]
            law, shape = fixed.model.distribution, params[-2:]
            scores[ahead] = law.loglikelihood(shape, errors, sd**2, individual=True) - np.log(scale)
            pits[ahead] = law.cdf(errors / sd, shape)
    return Forecasts(scores, pits)


def garch_levels(returns, days, level):
    """GJR-GARCH's standard deviation and value at risk for each of the last `days`, from one fit before."""
    percent = 100 * returns[-WINDOW - days :]
    model = arch_model(percent, p=1, o=1, q=1, dist="skewt")
    params = model.fit(last_obs=WINDOW, disp="off").params.to_numpy()
    sd = model.fix(params).conditional_volatility[WINDOW:]
    return np.column_stack([sd, -(params[0] + sd * model.distribution.ppf(level, params[-2:]))]) / 100


@numba.njit(cache=True)
def _heavy_variances(params, returns, measures):
    mean, log_floor, square, square_down, measure, measure_down, slow, memory = params[:8]
    variances, variance, slow_mean = np.empty(len(returns)), 1.0, 1.0
    for t in range(len(returns)):
        variances[t], error = variance, returns[t] - mean
        known = variance if np.isnan(measures[t]) else measures[t]
        slow_mean += (known - slow_mean) / 40
        news = square * error**2 + measure * known
        if error < 0:
            news += square_down * error**2 + measure_down * known
        variance = min(np.exp(log_floor) + news + slow * slow_mean + memory * variance, 1e6)
    return variances


_HEAVY = np.array(  # each parameter's start, least and most value, and a unit in which the search moves
    [
        (0.02, -1, 1, 0.5),
        (-4, -12, 1, 3),
        (0.01, 0, 0.3, 0.1),
        (0.03, 0, 0.5, 0.1),
        (0.1, 0, 1, 0.25),
        (0.1, 0, 1, 0.25),
        (0.05, 0, 1, 0.25),
        (0.7, 0, 0.98, 0.25),
        (8, 2.3, 60, 20),
        (0, -0.5, 0.5, 0.25),
    ]
)


def heavy(returns, measures, first, refit_every=REFIT_EVERY):
    """Shephard and Sheppard's HEAVY, with GJR's terms, a slow mean of the measure, and skewed t errors."""
    scale, law = np.std(returns[:first]), SkewStudent()
    scaled, measures = returns / scale, measures / np.nanmean(measures[:first])
    (params, least, most, units), (scores, pits) = _HEAVY.T, np.full((2, len(returns)), np.nan)

    def judged(values, rows):
        errors, variances = scaled[rows] - values[0], _heavy_variances(values, scaled[rows], measures[rows])
        return law.loglikelihood(values[-2:], errors, variances, individual=True), errors / np.sqrt(variances)

    for cut in range(first, len(returns), refit_every):
        oldest, ahead = max(cut - WINDOW, 0), slice(cut, cut + refit_every)
        found = optimize.minimize(
            lambda point, rows: -judged(point * units, rows)[0].mean(),
            params / units,
            args=(slice(oldest, cut),),
            method="L-BFGS-B",
            bounds=optimize.Bounds(least / units, most / units),
        )
        params = found.x * units
        score, errors = (one[cut - oldest :] for one in judged(params, slice(oldest, ahead.stop)))
        scores[ahead], pits[ahead] = score - np.log(scale), law.cdf(errors, params[-2:])
    return Forecasts(scores, pits)


def daily_pattern(returns, local_times):
    """Each return's usual size: that of its five minutes over the last 60 days, as in Engle and Sokalska.

    A day's first return has its own, and each day counts in units of its median.
    """
    days = local_times.normalize()
    is_first = np.append(True, days[1:] != days[:-1])
    slots = np.where(is_first, -1, (60 * local_times.hour + local_times.minute) // 5)
    table = pd.DataFrame({"day": days, "slot": slots, "size": np.abs(returns)}).pivot_table(
        "size", "day", "slot"
    )
    relative = table.div(table.median(axis=1).replace(0, np.nan), axis=0)
    known = relative.rolling(60, min_periods=1).mean().shift().ffill().fillna(1).clip(lower=0.2)
    return known.to_numpy()[known.index.get_indexer(days), known.columns.get_indexer(slots)]
