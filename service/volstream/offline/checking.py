"""`volstream.diagnose` and `volstream.compare`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from volkernels.arrays import Floats
from volkernels.diagnostics import moments, residuals
from volkernels.models import get_model
from volkernels.simd.counter import generator, stream_key
from volstream.offline.filtering import filter_volatility
from volstream.offline.fitting import FitResult, fit
from volstream.offline.inputs import as_returns
from volstream.offline.results import Result
from volstream.offline.walk import Progress
from volstream.settings import DEFAULT_MODEL
from volstream.tables import table

_LAGS = 50
COMPARED = ("sv", "sv-t", "sv-leverage", "sv-t-leverage", "sv-skew-t-leverage", "sv-jump", "sv2-leverage")
MEANINGS = {
    "jarque_bera": "the tails or the skew are not as forecast",
    "kolmogorov_smirnov": "the body of the distribution is not as forecast",
    "box_pierce_squares": "large surprises come in clusters",
    "ljung_box": "the direction of returns is partly predictable",
    "ljung_box_squares": "large surprises come in clusters",
    "arch": "recent surprises predict the size of the next",
    "bds": "successive surprises depend on each other in some way",
}
"""What a small p-value says."""


@dataclass(repr=False, eq=False)
class Diagnosis(Result):
    model: str
    tests: dict[str, residuals.Test]
    residuals: Floats
    sample_kurtosis: float
    implied_kurtosis: float
    sample_autocorrelation: Floats
    """Of squared returns, from lag 1."""
    implied_autocorrelation: Floats

    def _table(self) -> tuple[dict[str, Any], Any]:
        return {
            key: [getattr(test, key) for test in self.tests.values()] for key in ("statistic", "p_value")
        }, list(self.tests)

    def to_dict(self) -> dict[str, Any]:
        tests = {
            name: {"statistic": test.statistic, "p_value": test.p_value} for name, test in self.tests.items()
        }
        return {name: value for name, value in vars(self).items() if name != "residuals"} | {"tests": tests}

    def summary(self) -> str:
        tests = [(*test, MEANINGS[test.name] if test.p_value < 0.05 else "") for test in self.tests.values()]
        rows = [("kurtosis", self.sample_kurtosis, self.implied_kurtosis)]
        for lag in (1, 5, 20, _LAGS):
            rows.append(
                (
                    f"autocorrelation of squares, lag {lag}",
                    self.sample_autocorrelation[lag - 1],
                    self.implied_autocorrelation[lag - 1],
                )
            )
        return "\n\n".join(
            [table(("test", "statistic", "p-value", ""), tests), table(("", "sample", self.model), rows)]
        )


def diagnose(
    returns: Any,
    model: str = DEFAULT_MODEL,
    params: Mapping[str, float] | None = None,
    seed: int = 0,
    *,
    times: Any = None,
    regressors: Any = None,
) -> Diagnosis:
    """Test the generalised residuals, and set the model's moments beside the sample's."""
    values = as_returns(returns)
    if np.count_nonzero(values == values) < residuals.FEWEST_RESIDUALS:
        raise ValueError(f"the tests need at least {residuals.FEWEST_RESIDUALS} returns")
    filtered = filter_volatility(returns, model, params, seed, times=times, regressors=regressors)
    found = np.asarray(filtered.residuals)
    sample = moments.sample_moments(values[~np.isnan(values)], _LAGS)
    implied = moments.implied_moments(get_model(model), filtered.params, _LAGS, generator(stream_key(seed)))
    return Diagnosis(
        model,
        {t.name: t for t in residuals.all_tests(found)},
        found,
        sample[0],
        implied[0],
        sample[1],
        implied[1],
    )


def _nests(large: FitResult, small: FitResult) -> bool:
    """Whether some values of the larger model's extra parameters give the smaller."""
    kinds = [
        {word for word in ("affine", "jpr", "hybrid", "log") if word in fit.model.split("+")[0].split("-")}
        for fit in (large, small)
    ]
    unshared = kinds[0] ^ kinds[1]
    if "rho" not in small.params:
        unshared -= {"jpr", "hybrid"}
    if "in_mean" not in small.params:
        unshared -= {"log"}
    return small.stderr.keys() < large.stderr.keys() and not unshared


@dataclass(repr=False, eq=False)
class Comparison(Result):
    fits: list[FitResult]
    """The best by BIC first."""

    def likelihood_ratios(self) -> list[dict[str, Any]]:
        """Each model against the best of those that it nests.

        Where that lies on a boundary, the p-value is too large.
        """
        ratios = []
        for large in self.fits:
            if nested := [small for small in self.fits if _nests(large, small)]:
                small = max(nested, key=lambda one: one.loglik)
                test = residuals.chi_square(
                    "", 2 * (large.loglik - small.loglik), len(large.stderr) - len(small.stderr)
                )
                ratios.append(
                    {"against": small.model, "likelihood_ratio": test.statistic, "p_value": test.p_value}
                )
            else:
                ratios.append({"against": "", "likelihood_ratio": math.nan, "p_value": math.nan})
        return ratios

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {
                "model": one.model,
                "parameters": len(one.stderr),
                "loglik": one.loglik,
                "aic": one.aic,
                "bic": one.bic,
                "converged": one.converged,
            }
            | ratio
            for one, ratio in zip(self.fits, self.likelihood_ratios(), strict=True)
        ]

    def _table(self) -> tuple[dict[str, Any], Any]:
        rows = self._rows()
        return {key: [row[key] for row in rows] for key in rows[0] if key != "model"}, [
            row["model"] for row in rows
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "models": [row | {"params": one.params} for row, one in zip(self._rows(), self.fits, strict=True)]
        }

    def summary(self) -> str:
        rows = [row | {key: f"{row[key]:.1f}" for key in ("loglik", "aic", "bic")} for row in self._rows()]
        return table(list(rows[0]), (list(row.values()) for row in rows))


def compare(
    returns: Any,
    models: Sequence[str] = COMPARED,
    seed: int = 0,
    *,
    times: Any = None,
    regressors: Any = None,
    progress: Progress | None = None,
) -> Comparison:
    """Fit each model to the same returns."""
    names = [get_model(name).name for name in dict.fromkeys([models] if isinstance(models, str) else models)]
    if not names:
        raise ValueError("name at least one model")
    fits = []
    for name in names:
        fits.append(fit(returns, name, seed=seed, times=times, regressors=regressors))
        if progress:
            progress(len(fits) / len(names))
    return Comparison(sorted(fits, key=lambda one: one.bic))
