"""Whether a chain's draws can be trusted. Each function takes a chain-by-draw array of one parameter."""

import math

import numpy as np
from scipy import special

from volkernels.arrays import Floats


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _variances(chains: Floats) -> tuple[float, float]:
    """Within the chains, and pooled over them."""
    length, within = chains.shape[1], float(chains.var(axis=1, ddof=1).mean())
    between = float(chains.mean(axis=1).var(ddof=1)) if len(chains) > 1 else 0.0
    return within, within * (length - 1) / length + between


def r_hat(draws: Floats) -> float:
    """Gelman and Rubin's, on split chains. Near 1 if they agree."""
    within, pooled = _variances(_halves(draws))
    return math.sqrt(pooled / within) if within > 0 else math.nan


def _correlation_time(chains: Floats) -> float:
    """By Geyer's initial monotone sequence."""
    length, (within, pooled) = chains.shape[1], _variances(chains)
    if not pooled > 0:
        return math.nan
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - np.fft.irfft(power)[:, :length].mean(axis=0) / (length - 1)) / pooled
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    return max(2 * float(np.minimum.accumulate(np.maximum(pairs, 0)).sum()) - 1, 0.3)


def effective_size(draws: Floats) -> float:
    """How many independent draws these are worth. `draws` is chain by draw."""
    return draws.size / _correlation_time(_halves(draws))


def geweke(draws: Floats) -> float:
    """The standard normal score of the difference between the chains' first tenths and last halves."""
    length = draws.shape[1]
    early, late = draws[:, : max(length // 10, 2)], draws[:, length // 2 :]
    # The short part borrows the long one's variance, which is the same if the chain has converged.
    variance = float(late.var(ddof=1)) * _correlation_time(late) * (1 / early.size + 1 / late.size)
    return float(early.mean() - late.mean()) / math.sqrt(variance) if variance > 0 else math.nan


def cramer_von_mises_tail(statistic: float) -> float:
    """P(the integral of a squared Brownian bridge exceeds this), by Anderson and Darling's series."""
    k = np.arange(12)
    u = (4 * k + 1) ** 2 / (16 * min(max(statistic, 1e-3), 3.0))
    terms = (
        special.gamma(k + 0.5) / special.gamma(k + 1) * np.sqrt(4 * k + 1) * np.exp(-u) * special.kv(0.25, u)
    )
    return float(np.clip(1 - terms.sum() / (math.pi**1.5 * math.sqrt(min(max(statistic, 1e-3), 3.0))), 0, 1))


def heidelberger_welch(draws: Floats) -> tuple[float, float]:
    """The p-value of stationarity, and the 95% half-width of the mean relative to the mean.

    The chains are interleaved, so that a common drift adds up.
    """
    variance = float(draws[:, draws.shape[1] // 2 :].var(ddof=1)) * _correlation_time(
        draws[:, draws.shape[1] // 2 :]
    )
    if not variance > 0:
        return math.nan, math.nan
    series = draws.T.ravel()
    statistic = float((np.cumsum(series - series.mean()) ** 2).sum()) / (len(series) ** 2 * variance)
    return cramer_von_mises_tail(statistic), 1.96 * math.sqrt(variance / len(series)) / max(
        abs(float(series.mean())), 1e-300
    )
