"""The live average variance of a basket: `tracking`, with its parameters re-estimated as it goes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from volkernels.arrays import Floats, Records
from volkernels.factors.tracking import DROPPED_AFTER, FACTOR, MEMBER, PERIOD, track
from volkernels.jit import kernel

ESTIMATION_WINDOW = 2000
_ESTIMATION_INTERVAL = 250
EARLY_ESTIMATES = (40, 80, 160)
_BLOCK = 25
_WIDEST_VARIANCE = 4.0
_SETTLING_PERIODS = 10
_LOADING_PRIOR_SD = 0.25
# Of the free coordinates atanh(phi), log(step_variance) and log(shared_noise).
_PRIOR_MEAN = np.array([math.atanh(0.97), math.log(0.015), math.log(0.03)])
_PRIOR_SD = np.array([0.5, 1.5, 3.0])


@dataclass(frozen=True)
class FactorParameters:
    """The parameters of the equations in `tracking`. `shared_noise` is the variance of c_t."""

    phi: float
    step_variance: float
    shared_noise: float
    loadings: Floats
    """Their mean is 1."""
    shares: Floats
    """Of the variance of each member's log variance, the part that the factor explains."""

    @staticmethod
    def from_free(point: Floats, loadings: Floats, shares: Floats) -> "FactorParameters":
        """Build them from a point of atanh(phi), log(step_variance) and log(shared_noise)."""
        return FactorParameters(math.tanh(point[0]), math.exp(point[1]), math.exp(point[2]), loadings, shares)


@dataclass
class LiveBasket:
    """The filter of one basket: a FACTOR record, a MEMBER record for each member, and its parameters."""

    factor: Records
    members: Records
    parameters: FactorParameters

    @staticmethod
    def of(weights: Floats, parameters: FactorParameters | None = None) -> "LiveBasket":
        """A basket that has seen nothing. `weights` are not negative, and sum to 1."""
        size = len(weights)
        parameters = parameters or FactorParameters.from_free(_PRIOR_MEAN, np.ones(size), np.zeros(size))
        basket = LiveBasket(np.zeros(1, FACTOR), np.zeros(size, MEMBER), parameters)
        basket.members["weight"] = weights
        basket.factor["variance"], basket.factor["catch_up"] = 1.0, 0.5
        basket.adopt(parameters)
        return basket

    def growth(self, horizon: int) -> float:
        """The expected average variance `horizon` periods ahead, as a multiple of the present one."""
        factor, members = self.factor[0], self.members
        members = members[(members["observations"] > 0) & (members["idle"] <= DROPPED_AFTER)]
        decay, loadings = factor["phi"] ** horizon, members["loading"]
        added = factor["step_variance"] * (1 - decay**2) / (1 - factor["phi"] ** 2)

        def average_variance(mean: float, variance: float) -> float:
            exponents = members["level"] + loadings * (mean + 0.5 * loadings * variance)
            return float(members["weight"] @ np.exp(exponents))

        now = average_variance(factor["mean"], factor["variance"])
        later_variance = min(decay**2 * factor["variance"] + added, _WIDEST_VARIANCE)
        then = average_variance(decay * factor["mean"], later_variance)
        return then / now if now > 0 else 1.0

    def adopt(self, parameters: FactorParameters) -> None:
        """Change parameters, leaving each member's present variance where it is."""
        self.parameters = parameters
        self.members["level"] += (self.members["loading"] - parameters.loadings) * self.factor["mean"]
        self.members["loading"] = parameters.loadings
        for name in ("phi", "step_variance", "shared_noise"):
            self.factor[name] = getattr(parameters, name)

    def advance(self, returns: Floats, readings: Floats | None = None) -> Records:
        """Filter a period-by-member array of returns, and give one PERIOD for each row.

        `readings`, of the same shape, receives each member's own measurement of its log variance.
        """
        periods = np.zeros(len(returns), PERIOD)
        readings = np.empty((0, 0)) if readings is None else readings
        returns = np.require(returns, np.float64, ["C", "W", "A"])
        track(self.factor, self.members, returns, periods, readings, np.empty(len(self.members)))
        return periods


@kernel
def _kalman_deviance(readings: Floats, variances: Floats, phi: float, step: float, shared: float) -> float:
    mean, variance, total = 0.0, step / (1 - phi * phi), 0.0
    for t in range(len(readings)):
        error, spread = readings[t] - mean, variance + shared + variances[t]
        total += math.log(spread) + error * error / spread
        mean = phi * (mean + variance / spread * error)
        variance = phi * phi * (variance - variance * variance / spread) + step
    return total


def _loadings(factor: Floats, readings: Floats) -> tuple[Floats, Floats]:
    """Regress each member's readings on the factor. Gives the slopes, shrunk toward 1, and the shares."""
    seen = ~np.isnan(readings)
    counts = np.maximum(seen.sum(axis=0), 1)
    x, y = seen * factor[:, None], np.where(seen, readings, 0.0)
    x, y = (seen * (values - values.sum(axis=0) / counts) for values in (x, y))
    squares = np.maximum((x * x).sum(axis=0), 1e-12)
    slopes = (x * y).sum(axis=0) / squares
    # A member's own volatility is persistent, so errors are summed in blocks before they are squared.
    residuals, starts = y - slopes * x, np.arange(0, len(x), _BLOCK)
    blocks = np.add.reduceat(x * residuals, starts)
    variances = np.maximum((blocks**2).sum(axis=0) / squares**2, 3 / squares)
    trust = _LOADING_PRIOR_SD**2 / (_LOADING_PRIOR_SD**2 + variances)
    loadings = np.clip(1 + trust * (slopes - 1), 0.1, 3)
    # Products of different periods in a block keep a member's own volatility, and lose the noise.
    sums, sizes = np.add.reduceat(residuals, starts), np.add.reduceat(seen.astype(float), starts)
    own = ((sums**2).sum(axis=0) - (residuals**2).sum(axis=0)) / np.maximum(
        (sizes * (sizes - 1)).sum(axis=0), 1
    )
    common = slopes**2 * squares / counts
    return loadings / loadings.mean(), common / (common + np.maximum(own, 0) + 1e-12)


def estimate(returns: Floats, weights: Floats, start: FactorParameters) -> FactorParameters:
    """Estimate the parameters from a period-by-member window of returns. Gives `start` if it is too short."""
    readings = np.empty(returns.shape)
    periods = LiveBasket.of(weights, start).advance(returns, readings)
    usable = np.flatnonzero(np.isfinite(periods["reading_variance"]))[_SETTLING_PERIODS:]
    if len(usable) < 2 * _SETTLING_PERIODS:
        return start
    drift = (np.cumsum(periods["moved"]) - periods["moved"])[usable]
    common, variances = periods["reading"][usable] + drift, periods["reading_variance"][usable]
    common -= np.average(common, weights=1 / variances)

    def deviance(point: Floats) -> float:
        trial = FactorParameters.from_free(point, start.loadings, start.shares)
        fit = _kalman_deviance(common, variances, trial.phi, trial.step_variance, trial.shared_noise)
        return fit + float((((point - _PRIOR_MEAN) / _PRIOR_SD) ** 2).sum())

    found = optimize.minimize(deviance, _PRIOR_MEAN, method="L-BFGS-B", bounds=[(0, 4.5), (-12, 1), (-9, 2)])
    return FactorParameters.from_free(
        found.x, *_loadings(periods["factor"][usable] + drift, readings[usable])
    )


def schedule(periods: int) -> list[int]:
    """The rows before which parameters are estimated."""
    rows = [*EARLY_ESTIMATES, *range(_ESTIMATION_INTERVAL, periods, _ESTIMATION_INTERVAL)]
    return [row for row in rows if row < periods]


def run(returns: Floats, weights: Floats, estimates: list[int]) -> tuple[LiveBasket, Records]:
    """Walk through a period-by-member array. No result depends on a later row."""
    basket = LiveBasket.of(weights)
    parts, done = [], 0
    for row in estimates:
        parts.append(basket.advance(returns[done:row]))
        basket.adopt(estimate(returns[max(row - ESTIMATION_WINDOW, 0) : row], weights, basket.parameters))
        done = row
    return basket, np.concatenate([*parts, basket.advance(returns[done:])])
