"""Everything that the page shows, computed from a series and its fit."""

from dataclasses import dataclass

import numpy as np

from volkernels.diagnostics.residuals import FEWEST_RESIDUALS
from volkernels.models import get_model
from volstream.files.reader import Series
from volstream.offline.checking import Diagnosis, diagnose
from volstream.offline.filtering import FilterResult, SmoothResult, filter_volatility, smooth_volatility
from volstream.offline.fitting import FitResult
from volstream.offline.forecasting import Forecast, forecast

HORIZONS = (1, 2, 5, 10, 15, 20)


@dataclass(frozen=True)
class Analysis:
    """The numbers behind one report. `forecasts` has one for each of HORIZONS."""

    series: Series
    fit: FitResult
    filtered: FilterResult
    smoothed: SmoothResult
    forecasts: list[Forecast]
    diagnosis: Diagnosis | None
    """None if the series is too short for the tests."""


def analyse(series: Series, fit: FitResult, seed: int = 0) -> Analysis:
    """Filter, smooth, forecast and test a series under the parameters of its fit."""
    given = series.returns, fit.model, fit.params, seed
    beside = series.keywords(with_measures=get_model(fit.model).has_measure)
    testable = np.count_nonzero(~np.isnan(series.returns)) >= FEWEST_RESIDUALS
    return Analysis(
        series,
        fit,
        filter_volatility(*given, **beside),
        smooth_volatility(*given, **beside),
        [forecast(*given, horizon=horizon, **beside) for horizon in HORIZONS],
        diagnose(*given, **beside) if testable else None,
    )
