"""`volstream.fit`."""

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
from volkernels.models import get_model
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
    model: str
    method: str
    params: dict[str, float]
    """With mcmc, posterior means."""
    stderr: dict[str, float]
    """Of the estimated parameters. NaN where one lies on a boundary or the likelihood is flat."""
    loglik: float
    """At `params`, whatever the method."""
    loglik_error: float
    """The Monte Carlo standard error of `loglik`."""
    observations: int
    converged: bool
    quasi_loglik: float | None = None
    draws: dict[str, Floats] = field(default_factory=dict)
    """Of the estimated parameters, chain after chain."""
    chain_checks: dict[str, dict[str, float]] = field(default_factory=dict)
    volatility: Floats | None = None
    """With mcmc: the posterior mean of each return's volatility, and its 5% and 95% quantiles."""
    volatility_low: Floats | None = None
    volatility_high: Floats | None = None

    @property
    def aic(self) -> float:
        return 2 * len(self.stderr) - 2 * self.loglik

    @property
    def bic(self) -> float:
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
        problem = (
            "the chains have not mixed; take more draws" if self.draws else "the search did not converge"
        )
        return "\n".join(lines + [f"Warning: {problem}."] * (not self.converged))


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
    summary = found.params, stderr, found.loglik, found.loglik_error, space.series.observations, converged
    draws = {name: draws.ravel() for name, draws in posterior.draws.items()}
    return FitResult(space.model.name, "mcmc", *summary, None, draws, checks, *posterior.volatility)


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
    priors: Mapping[str, Any] | None = None,
    draws: int = 2000,
    progress: Progress | None = None,
) -> FitResult:
    """Estimate a model from log returns, where NaN marks a missing one.

    Parameters in `fix` keep their values; with all of them fixed, the likelihood is only evaluated. The
    search begins at `start`. `regressors` maps names to columns whose row t explains return t + 1. `priors`
    and `draws` are for mcmc. Raises CannotFit, with the reason, if the data cannot be fitted.
    """
    observed, chosen, method = Observed.of(returns, times, regressors), get_model(model), method or METHODS[0]
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if priors and method != "mcmc":
        raise ValueError("priors need the method mcmc")
    fixed, first = chosen.check_some(fix or {}), chosen.check_some(start or {})
    values, design, key = observed.returns, observed.design(chosen), stream_key(seed)
    if method == "mcmc" and (space := Space(chosen, values, fixed, design)).free:
        if not _FEWEST_DRAWS <= draws <= _MOST_DRAWS:
            raise ValueError(f"draws must lie between {_FEWEST_DRAWS} and {_MOST_DRAWS:,}")
        posterior = sampler.sample(
            space, Prior(space, priors or {}), key, _CHAINS, -(-draws // _CHAINS), progress
        )
        return _bayes(space, posterior, values, design, key)
    if method == "qml" and len(fixed) < len(chosen.names):
        found = maximise_quasi(chosen, values, design, fixed, first, key)
    else:
        found = maximise(
            chosen, values, design=design, fixed=fixed, start=first, key=key, at_mode=method == "laplace"
        )
    observations = int(np.count_nonzero(values == values))
    return FitResult(
        model,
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
    observed: Observed, model: str, params: Mapping[str, float] | None, seed: int
) -> dict[str, float]:
    """Those given, checked; or else a fit to all the returns."""
    if params is not None:
        return get_model(model).check_all(params)
    return fit(observed.returns, model, seed=seed, times=observed.times, regressors=observed.carried).params
