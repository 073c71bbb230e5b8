"""The page's charts."""

import numpy as np
from scipy import special

from volkernels.arrays import Floats
from volstream.offline.filtering import SmoothResult
from volstream.offline.forecasting import Forecast
from volstream.report import axes, thinning
from volstream.report.svg import Chart

_HALF_WIDTH, _PAST_PERIODS = 450, 40
_FAN_TAILS = (0.01, 0.05, 0.25)


def returns(values: Floats, time: axes.Axis) -> str:
    """Returns as bars. Where several share a pixel, the bar spans their extremes."""
    middles, low, high = thinning.envelope(values, values)
    chart = Chart("Returns", time, axes.covering(low, high, percent=True))
    chart.bars(middles + 1, low, high, "data")
    return chart.svg()


def volatility(title: str, path: SmoothResult, time: axes.Axis, scale: axes.Axis) -> str:
    """A path of volatility inside its band. Charts that share a `scale` can be compared by eye."""
    chart = Chart(title, time, scale)
    middles, low, high = thinning.envelope(path.volatility_low, path.volatility_high)
    chart.band(middles + 1, low, high, "model")
    kept = thinning.extremes(path.volatility)
    chart.line(kept.astype(float) + 1, path.volatility[kept], "model")
    return chart.svg()


def fan(values: Floats, forecasts: list[Forecast]) -> str:
    """The latest returns, summed so that they end at zero, and the forecasts from there."""
    past = np.cumsum([0.0, *np.nan_to_num(values[-_PAST_PERIODS:])])
    past -= past[-1]
    ahead = np.array([0.0, *(one.horizon for one in forecasts)])

    def quantiles(level: float) -> Floats:
        return np.array([0.0, *(one.quantile(level) for one in forecasts)])

    bands = [(quantiles(tail), quantiles(1 - tail)) for tail in _FAN_TAILS]
    periods = axes.counting(1 - len(past), forecasts[-1].horizon, "periods from the last return")
    chart = Chart("Forecast fan", periods, axes.covering(past, *bands[0], percent=True), height=290)
    for low, high in bands:
        chart.band(ahead, low, high, "model")
    chart.line(ahead, quantiles(0.5), "model")
    chart.line(np.arange(1.0 - len(past), 1), past, "data")
    return chart.svg()


def qq_plot(residuals: Floats) -> str:
    """Sorted residuals against normal quantiles, with the line on which a right model puts them."""
    ordered = np.sort(residuals[~np.isnan(residuals)])
    kept = thinning.ranks(len(ordered))
    expected = special.ndtri((kept + 0.5) / len(ordered))
    across = axes.covering(expected, title="standard normal quantile")
    down = axes.covering(expected, ordered[kept], title="residual")
    chart = Chart("QQ plot", across, down, _HALF_WIDTH, 280)
    chart.line(expected[[0, -1]], expected[[0, -1]], "model")
    chart.dots(expected, ordered[kept], "data")
    return chart.svg()


def correlogram(title: str, sample: Floats, implied: Floats, margin: float = 0.0) -> str:
    """Autocorrelations from lag 1: the sample's as bars, and the model's as a line.

    `margin` is how far chance alone takes the sample from `implied`.
    """
    lags, low, high = np.arange(1.0, len(sample) + 1), implied - margin, implied + margin
    down = axes.covering(sample, low, high, title="autocorrelation")
    chart = Chart(title, axes.counting(1, len(sample), "lag"), down, _HALF_WIDTH, 280)
    if margin:
        chart.band(lags, low, high, "model")
    chart.bars(lags, sample, sample, "data")
    chart.line(lags, implied, "model")
    return chart.svg()
