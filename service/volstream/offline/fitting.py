"""`volstream.fit`: estimates of a model's parameters, by any of four methods."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from volkernels.arrays import Floats
from volkernels.bayes import convergence, sampler
from volkernels.bayes.priors import Prior
from volkernels.likelihood.maximise import maximise
from volkernels.likelihood.quasi import maximise_quasi
from volkernels.likelihood.space import Space
from volkernels.models.base import Model
from volkernels.simd.counter import stream_key
from volstream.offline.inputs import Observed
from volstream.offline.results import Result
from volstream.offline.walk import Progress
from volstream.settings import DEFAULT_MODEL
from volstream.tables import table

METHODS = ("eis", "laplace", "qml", "mcmc")
_CHAINS, _FEWEST_DRAWS, _MOST_DRAWS = 4, 80, 10_000_000
_CHECKS = ("2.5%", "97.5%", "ess", "r_hat", "geweke_z", "heidelberger_welch_p", "relative_half_width")


@dataclass(repr=False, eq=False)
class FitResult(Result):
    """The estimates that `fit` found, and how far they can be trusted.

    Attributes:
        model: The model's name.
        method: The estimator that was used.
        params: Every parameter by name, fixed ones included. `mu` and `sigma` are in the units of the
            returns. With mcmc these are posterior means.
        stderr: Standard errors of the parameters that were estimated; with mcmc, posterior standard
            deviations. NaN where an estimate lies on a boundary or the likelihood is flat.
        loglik: The log-likelihood at `params`, with every constant, whatever the method. With a measure,
            it is that of the returns and the log measures together.
        loglik_error: The Monte Carlo standard error of `loglik`.
        observations: The number of returns that are not missing.
        converged: Whether the search reached a maximum or, with mcmc, the chains mixed.
        quasi_loglik: With qml, the Gaussian log-likelihood of the log squares that it maximised.
        draws: With mcmc, each estimated parameter's draws in one vector, chain after chain.
        chain_checks: With mcmc, for each estimated parameter: its 95% interval, effective sample size, R-hat,
            and the Geweke and Heidelberger–Welch tests.
        volatility: With mcmc, the posterior mean of each return's volatility, shape (T,).
        volatility_low: With mcmc, its 5% quantile, shape (T,).
        volatility_high: With mcmc, its 95% quantile, shape (T,).
    """

    model: str
    method: str
    params: dict[str, float]
    stderr: dict[str, float]
    loglik: float
    loglik_error: float
    observations: int
    converged: bool
    quasi_loglik: float | None = None
    draws: dict[str, Floats] = field(default_factory=dict)
    chain_checks: dict[str, dict[str, float]] = field(default_factory=dict)
    volatility: Floats | None = None
    volatility_low: Floats | None = None
    volatility_high: Floats | None = None

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts the estimated parameters only. Lower is better."""
        return 2 * len(self.stderr) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, which counts the estimated parameters only. Lower is better."""
        return math.log(max(self.observations, 1)) * len(self.stderr) - 2 * self.loglik

    def to_dict(self) -> dict[str, Any]:
        names = [
            "model",
            "method",
            "params",
            "stderr",
            "loglik",
            "loglik_error",
            "aic",
            "bic",
            "observations",
            "converged",
        ]
        names += {"qml": ["quasi_loglik"], "mcmc": ["chain_checks"]}.get(self.method, [])
        return {name: getattr(self, name) for name in names}

    def _table(self) -> tuple[dict[str, Any], Any]:
        columns = {
            "estimate": list(self.params.values()),
            "stderr": [self.stderr.get(n, math.nan) for n in self.params],
        }
        for check in _CHECKS if self.chain_checks else ():
            columns[check] = [self.chain_checks.get(name, {}).get(check, math.nan) for name in self.params]
        return columns, list(self.params)

    def summary(self) -> str:
        columns, names = self._table()
        notes = ["" if name in self.stderr else "fixed" for name in names]
        lines = [
            f"{self.model} by {self.method}, on {self.observations:,} returns",
            table(("parameter", *columns, ""), zip(names, *columns.values(), notes, strict=True)),
            f"log-likelihood {self.loglik:.2f} ± {self.loglik_error:.2f}, "
            f"AIC {self.aic:.1f}, BIC {self.bic:.1f}",
        ]
        if not self.converged and self.draws:
            lines.append("Warning: the chains have not mixed; take more draws.")
        elif not self.converged:
            lines.append("Warning: the search did not converge.")
        return "\n".join(lines)


def _checks(draws: Floats) -> dict[str, float]:
    mixing = convergence.effective_size(draws), convergence.r_hat(draws), convergence.geweke(draws)
    values = *np.quantile(draws, [0.025, 0.975]).tolist(), *mixing, *convergence.heidelberger_welch(draws)
    return dict(zip(_CHECKS, values, strict=True))


def _bayes(
    space: Space, posterior: sampler.Posterior, returns: Floats, design: Floats | None, key: int
) -> FitResult:
    means = space.fixed | {name: float(draws.mean()) for name, draws in posterior.draws.items()}
    found = maximise(space.model, returns, design=design, fixed=means, key=key)
    checks = {name: _checks(draws) for name, draws in posterior.draws.items()}
    stderr = {name: float(draws.std(ddof=1)) for name, draws in posterior.draws.items()}
    converged = all(check["r_hat"] < 1.05 and check["ess"] > 100 for check in checks.values())
    volatility, low, high = posterior.volatility
    return FitResult(
        model=space.model.name,
        method="mcmc",
        params=found.params,
        stderr=stderr,
        loglik=found.loglik,
        loglik_error=found.loglik_error,
        observations=space.series.observations,
        converged=converged,
        draws={name: draws.ravel() for name, draws in posterior.draws.items()},
        chain_checks=checks,
        volatility=volatility,
        volatility_low=low,
        volatility_high=high,
    )


def fit(
    returns: Any,
    model: str = DEFAULT_MODEL,
    method: str | None = None,
    fix: Mapping[str, float] | None = None,
    seed: int = 0,
    *,
    start: Mapping[str, float] | None = None,
    times: Any = None,
    regressors: Any = None,
    high: Any = None,
    low: Any = None,
    realised_variance: Any = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 2000,
    progress: Progress | None = None,
) -> FitResult:
    """Estimate a model's parameters from a series of returns.

    Args:
        returns: Log returns, oldest first, shape (T,): a list, an array, or a pandas or Polars Series. 0.01
            is one percent, and NaN is a missing return.
        model: A name such as "sv-t-leverage" or "sv-t+weekday". `volstream models` lists them.
        method: "eis" (the default) or "laplace" for maximum likelihood by importance sampling, "qml" for the
            quasi-likelihood of log squares, or "mcmc" for the posterior.
        fix: Parameters that keep the given values. With all of them fixed, the likelihood is only evaluated.
        seed: Fixes the random numbers. The same seed gives the same bits.
        start: Values at which the search begins. Those left out begin at typical ones. mcmc ignores it.
        times: Shape (T,): datetimes, or nanoseconds since the epoch, in UTC. Calendar regressors need them.
            By default they come from a pandas index of times.
        regressors: The model's regressors by name, as a mapping or a data frame with columns of shape (T,).
            Row t explains return t + 1.
        high: The highest price of each return's own period, shape (T,). With `low`, it measures the
            volatility too, and the model's name gains "-measure".
        low: The lowest.
        realised_variance: Of each return's own period, shape (T,). It is preferred to the range.
        priors: For mcmc, a law by parameter: a text such as "beta(20,1.5)", or a SciPy distribution.
        draws: For mcmc, how many draws to keep, over all four chains. At least 80.
        progress: For mcmc, called now and then with the share of the work that is done, from 0 to 1.

    Returns:
        The estimates, their standard errors, and the log-likelihood.

    Raises:
        CannotFit: The returns are too few, or do not determine the parameters.
        ValueError: An argument is not valid.

    Example:
        >>> import volstream
        >>> returns = volstream.simulate(1000, params={"phi": 0.95, "sigma_v": 0.3}, seed=1).returns
        >>> fitted = volstream.fit(returns, fix={"mu": 0})
        >>> fitted.converged, abs(fitted.params["phi"] - 0.95) < 2 * fitted.stderr["phi"]
        (True, True)
    """
    observed = Observed.of(returns, times, regressors, high, low, realised_variance)
    chosen = observed.model_named(model)
    method = method or METHODS[0]
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if priors and method != "mcmc":
        raise ValueError("priors need the method mcmc")
    if method == "qml" and chosen.has_measure:
        raise ValueError("qml takes no measure; choose another method")
    fixed, first = chosen.check_some(fix or {}), chosen.check_some(start or {})
    values, design, key = observed.returns, observed.design(chosen), stream_key(seed)
    if method == "mcmc" and (space := Space(chosen, values, fixed, design)).free:
        if not _FEWEST_DRAWS <= draws <= _MOST_DRAWS:
            raise ValueError(f"draws must lie between {_FEWEST_DRAWS} and {_MOST_DRAWS:,}")
        per_chain = math.ceil(draws / _CHAINS)
        posterior = sampler.sample(space, Prior(space, priors or {}), key, _CHAINS, per_chain, progress)
        return _bayes(space, posterior, values, design, key)
    if method == "qml" and len(fixed) < len(chosen.names):
        found = maximise_quasi(chosen, values, design, fixed, first, key)
    else:
        found = maximise(
            chosen, values, design=design, fixed=fixed, start=first, key=key, at_mode=method == "laplace"
        )
    observations = int(np.count_nonzero(~np.isnan(values)))
    return FitResult(
        chosen.name,
        method,
        found.params,
        found.stderr,
        found.loglik,
        found.loglik_error,
        observations,
        found.converged,
        found.quasi_loglik,
    )


def parameters_for(
    observed: Observed, model: Model, params: Mapping[str, float] | None, seed: int
) -> dict[str, float]:
    """The given parameters, checked; or else those of a fit to all the returns."""
    if params is not None:
        return model.check_all(params)
    return maximise(model, observed.returns, design=observed.design(model), key=stream_key(seed)).params
