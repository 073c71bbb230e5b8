"""`volstream.diagnose` and `volstream.compare`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from volkernels.arrays import Floats
from volkernels.diagnostics import moments, residuals
from volkernels.models import features_of, get_model
from volkernels.simd.counter import generator, stream_key
from volstream.offline.filtering import filter_volatility
from volstream.offline.fitting import FitResult, fit
from volstream.offline.inputs import as_returns
from volstream.offline.results import Result
from volstream.offline.walk import Progress
from volstream.settings import DEFAULT_MODEL
from volstream.tables import table

_LAGS = 50
# Pairs of laws of errors, by their words, in which the first is a special case of the second.
_NESTED_LAWS = {("", "t"), ("", "skew-t"), ("t", "skew-t")}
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
    """How well a model describes a series.

    Attributes:
        model: The model's name.
        tests: By name, the `statistic` and `p_value` of each test of the residuals. A small p-value speaks
            against the model, and the summary says in what way.
        residuals: The generalised residuals, shape (T,): standard normal and independent if the model is
            right, and NaN where a return is missing.
        sample_kurtosis: The kurtosis of the returns, which is 3 for a normal law.
        implied_kurtosis: That of returns simulated from the model.
        sample_autocorrelation: The autocorrelations of the squared returns at lags 1 to 50, shape (50,).
        implied_autocorrelation: Those of returns simulated from the model, shape (50,).
    """

    model: str
    tests: dict[str, residuals.Test]
    residuals: Floats
    sample_kurtosis: float
    implied_kurtosis: float
    sample_autocorrelation: Floats
    implied_autocorrelation: Floats

    def _table(self) -> tuple[dict[str, Any], Any]:
        columns = {
            "statistic": [test.statistic for test in self.tests.values()],
            "p_value": [test.p_value for test in self.tests.values()],
        }
        return columns, list(self.tests)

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
    high: Any = None,
    low: Any = None,
    realised_variance: Any = None,
) -> Diagnosis:
    """Test a model's residuals, and set the moments that it implies beside the sample's.

    Args:
        returns: Log returns, oldest first, shape (T,): a list, an array, or a pandas or Polars Series. 0.01
            is one percent, and NaN is a missing return. At least 60 must be known.
        model: A name such as "sv-t-leverage" or "sv-t+weekday". `volstream models` lists them.
        params: A value for each of the model's parameters. By default they are fitted to `returns` first.
        seed: Fixes the random numbers. The same seed gives the same bits.
        times: Shape (T,): datetimes, or nanoseconds since the epoch, in UTC. Calendar regressors need them.
            By default they come from a pandas index of times.
        regressors: The model's regressors by name, as a mapping or a data frame with columns of shape (T,).
            Row t explains return t + 1.
        high: The highest price of each return's own period, shape (T,). With `low`, it measures the
            volatility too, and the model's name gains "-measure".
        low: The lowest.
        realised_variance: Of each return's own period, shape (T,). It is preferred to the range.

    Returns:
        Seven tests, the residuals, and both sets of moments.

    Example:
        >>> import volstream
        >>> truth = volstream.simulate(500, seed=1)
        >>> volstream.diagnose(truth.returns, params=truth.params).tests["arch"].p_value > 0.05
        True
    """
    values = as_returns(returns)
    if np.count_nonzero(~np.isnan(values)) < residuals.FEWEST_RESIDUALS:
        raise ValueError(f"the tests need at least {residuals.FEWEST_RESIDUALS} returns")
    measures = {"high": high, "low": low, "realised_variance": realised_variance}
    filtered = filter_volatility(returns, model, params, seed, times=times, regressors=regressors, **measures)
    model = filtered.model
    found = np.asarray(filtered.residuals)
    sample_kurtosis, sample_autocorrelation = moments.sample_moments(values[~np.isnan(values)], _LAGS)
    implied_kurtosis, implied_autocorrelation = moments.implied_moments(
        get_model(model), filtered.params, _LAGS, generator(stream_key(seed))
    )
    return Diagnosis(
        model,
        {t.name: t for t in residuals.all_tests(found)},
        found,
        sample_kurtosis,
        implied_kurtosis,
        sample_autocorrelation,
        implied_autocorrelation,
    )


def _nests(large: FitResult, small: FitResult) -> bool:
    """Whether some values of the larger model's extra parameters give the smaller."""
    laws = features_of(small.model).errors, features_of(large.model).errors
    if laws[0] != laws[1] and laws not in _NESTED_LAWS:
        return False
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
    """Several models that were fitted to the same returns.

    Attributes:
        fits: One `FitResult` for each model, the best by BIC first.
    """

    fits: list[FitResult]

    def likelihood_ratios(self) -> list[dict[str, Any]]:
        """Test each model against the best of those that it nests.

        Returns:
            For each of `fits`, the model it is tested "against", the "likelihood_ratio" and its "p_value".
            They are empty and NaN if it nests none. Where the smaller model lies on a boundary of the larger,
            the p-value is too large.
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
        columns = {key: [row[key] for row in rows] for key in rows[0]}
        models = columns.pop("model")
        return columns, models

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
    high: Any = None,
    low: Any = None,
    realised_variance: Any = None,
    progress: Progress | None = None,
) -> Comparison:
    """Fit several models to the same returns by maximum likelihood, and rank them.

    Args:
        returns: Log returns, oldest first, shape (T,): a list, an array, or a pandas or Polars Series. 0.01
            is one percent, and NaN is a missing return.
        models: Their names. By default seven common ones.
        seed: Fixes the random numbers. The same seed gives the same bits.
        times: Shape (T,): datetimes, or nanoseconds since the epoch, in UTC. Calendar regressors need them.
            By default they come from a pandas index of times.
        regressors: The model's regressors by name, as a mapping or a data frame with columns of shape (T,).
            Row t explains return t + 1.
        high: The highest price of each return's own period, shape (T,). With `low`, it measures the
            volatility too, and the model's name gains "-measure".
        low: The lowest.
        realised_variance: Of each return's own period, shape (T,). It is preferred to the range.
        progress: Called now and then with the share of the work that is done, from 0 to 1.

    Returns:
        The fits, with their AIC, BIC and likelihood ratios.

    Raises:
        CannotFit: One of the models cannot be fitted to these returns.
    """
    names = [get_model(name).name for name in dict.fromkeys([models] if isinstance(models, str) else models)]
    if not names:
        raise ValueError("name at least one model")
    fits, measures = [], {"high": high, "low": low, "realised_variance": realised_variance}
    for name in names:
        fits.append(fit(returns, name, seed=seed, times=times, regressors=regressors, **measures))
        if progress:
            progress(len(fits) / len(names))
    return Comparison(sorted(fits, key=lambda one: one.bic))
