"""`volstream.fit`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from volkernels.likelihood.maximise import maximise
from volkernels.models import get_model
from volkernels.simd.counter import stream_key
from volstream.offline.inputs import as_returns
from volstream.offline.results import Result
from volstream.settings import DEFAULT_MODEL
from volstream.tables import table

METHODS = ("eis",)


@dataclass(repr=False, eq=False)
class FitResult(Result):
    model: str
    method: str
    params: dict[str, float]
    stderr: dict[str, float]
    """Of the estimated parameters. NaN where one lies on a boundary or the likelihood is flat."""
    loglik: float
    loglik_error: float
    """The Monte Carlo standard error of `loglik`."""
    observations: int
    converged: bool

    @property
    def aic(self) -> float:
        return 2 * len(self.stderr) - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(max(self.observations, 1)) * len(self.stderr) - 2 * self.loglik

    def to_dict(self) -> dict[str, Any]:
        names = "model method params stderr loglik loglik_error aic bic observations converged"
        return {name: getattr(self, name) for name in names.split()}

    def _table(self) -> tuple[dict[str, Any], Any]:
        errors = [self.stderr.get(name, math.nan) for name in self.params]
        return {"estimate": list(self.params.values()), "stderr": errors}, list(self.params)

    def summary(self) -> str:
        rows = [
            (name, value, self.stderr.get(name), "" if name in self.stderr else "fixed")
            for name, value in self.params.items()
        ]
        lines = [
            f"{self.model} by {self.method}, on {self.observations:,} returns",
            table(("parameter", "estimate", "std. error", ""), rows),
            f"log-likelihood {self.loglik:.2f} ± {self.loglik_error:.2f}, "
            f"AIC {self.aic:.1f}, BIC {self.bic:.1f}",
        ]
        return "\n".join(lines + ["Warning: the search did not converge."] * (not self.converged))


def fit(
    returns: Any,
    model: str = DEFAULT_MODEL,
    method: str | None = None,
    fix: Mapping[str, float] | None = None,
    seed: int = 0,
    *,
    start: Mapping[str, float] | None = None,
) -> FitResult:
    """Estimate a model from log returns, where NaN marks a missing one.

    Parameters in `fix` keep their values; with all of them fixed, the likelihood is only evaluated.
    The search begins at `start`. Raises CannotFit, with the reason, if the data cannot be fitted.
    """
    values, chosen, method = as_returns(returns), get_model(model), method or METHODS[0]
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    fixed, first = chosen.check_some(fix or {}), chosen.check_some(start or {})
    found = maximise(chosen, values, fixed=fixed, start=first, key=stream_key(seed))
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
    )
