"""Focker and Triacca's proxy of average variance: sum_i w_i exp(chi_it). It looks ahead.

chi is the common component of the log squared returns in a generalised dynamic factor model, from
dynamic principal components (Forni, Hallin, Lippi and Reichlin, 2000): at each frequency, project
on the leading eigenvectors of the spectral density, and turn the projections into one filter over
leads and lags.
"""

import numpy as np
from numpy.typing import NDArray

from volkernels.arrays import Floats

MOST_FACTORS = 8
_COARSE, _CLEAR_FALL = 0.05, 1.5


def _log_squares(returns: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Log squared returns less each member's mean, 0 where there is none; and where there is one."""
    sizes = np.abs(returns)
    nonzero = sizes > 0
    counts = np.maximum(nonzero.sum(axis=0), 1)
    smallest = np.where(nonzero, sizes, np.inf).min(axis=0)
    typical = np.where(nonzero, sizes, 0).sum(axis=0) / counts
    # On a coarse grid of prices a zero is a return under half a step, whose log has this mean.
    rounded = (sizes == 0) & np.isfinite(smallest) & (smallest > _COARSE * typical)
    seen = nonzero | rounded
    logs = 2 * np.log(np.where(nonzero, sizes, np.where(rounded, smallest / (2 * np.e), 1.0)))
    return seen * (logs - logs.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)), seen


def _spectra(x: Floats, lags: int) -> tuple[Floats, Floats, Floats]:
    """Frequencies from 0 up, and at each the leading eigenvalues and vectors of the Bartlett estimate."""
    periods, members = x.shape
    frequencies = 2 * np.pi * np.arange(lags + 1) / (2 * lags + 1)
    kept = min(MOST_FACTORS + 1, members)
    covariances = [(1 - k / (lags + 1)) * x[k:].T @ x[: periods - k] / periods for k in range(lags + 1)]
    values, vectors = [], []
    for frequency in frequencies:
        half = 0.5 * covariances[0] + sum(
            np.exp(-1j * frequency * k) * covariances[k] for k in range(1, lags + 1)
        )
        eigenvalues, eigenvectors = np.linalg.eigh(half + half.conj().T)
        values.append(eigenvalues[::-1][:kept])
        vectors.append(eigenvectors[:, ::-1][:, :kept])
    return frequencies, np.array(values), np.array(vectors)


def _choose_factors(values: Floats) -> int:
    """Where the eigenvalues at frequency 0, at which volatility lives, fall most steeply."""
    low = np.maximum(values[0], 1e-12)
    falls = np.append(low[:-1] / low[1:], 0)
    return int(falls.argmax()) + 1 if falls.max() > _CLEAR_FALL else 1


def average_variance(returns: Floats, weights: Floats, factors: int | None = None) -> tuple[Floats, int]:
    """The proxy for each row of a period-by-member array, and the number of factors that it used.

    A row in which no member is listed gets NaN. Without `factors`, their number is chosen from the data.
    """
    x, seen = _log_squares(returns)
    periods = len(x)
    lags = min(max(round(periods ** (1 / 3) / 2), 1), 8)
    frequencies, values, vectors = _spectra(x, lags)
    factors = factors or _choose_factors(values)
    # Gaps count as the member's mean, which shrinks its loading and its part in the factor.
    presence = np.maximum(seen.mean(axis=0), 1 / periods)
    common = np.zeros_like(x)
    padded = np.pad(x, ((lags, lags), (0, 0)))
    for index, frequency in enumerate(frequencies):
        axes = vectors[index][:, :factors]
        scores = padded @ axes.conj()
        shifted = sum(
            np.exp(1j * frequency * k) * scores[lags - k : lags - k + periods] for k in range(-lags, lags + 1)
        )
        common += (2 if index else 1) * np.real(shifted @ axes.T) / (2 * lags + 1)
    shapes = np.exp(common / presence)
    # The paper adds E log z^2 of a known law. Matching each member's mean square needs no law.
    # A return after a gap may span the gap, so it is left out where others are to be had.
    single = seen & np.roll(seen, 1, axis=0)
    single |= seen & (single.sum(axis=0) < 10)
    squares = np.where(single, returns, 0.0) ** 2
    levels = squares.sum(axis=0) / np.maximum((single * shapes).sum(axis=0), 1e-300)
    listed = weights * (np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1])
    total = listed.sum(axis=1)
    return (listed * shapes) @ levels / np.where(total > 0, total, np.nan), factors
