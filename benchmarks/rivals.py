"""GARCH forecasts from `arch` that walk forward on the daemon's window and refit schedule."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from arch import arch_model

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
