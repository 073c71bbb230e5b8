"""`volstream.backtest`: how the daemon would have forecast a series, and how well."""

import math
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from scipy import special

from volkernels.arrays import Floats
from volkernels.diagnostics import forecasts
from volstream.engine.assets import Suspect
from volstream.engine.health import WARM_UP
from volstream.offline.filtering import FilterResult, filter_columns
from volstream.offline.inputs import Observed
from volstream.offline.walk import Progress, walk
from volstream.settings import load_settings
from volstream.tables import table


def score(returns: Floats, variances: Floats, log_scores: Floats, pit: Floats) -> dict[str, float]:
    """Judge forecasts of these returns. `BacktestResult.scores` lists the keys."""
    scores = {
        "log_score": float(log_scores.mean()),
        "qlike": float(forecasts.qlike(returns, variances).mean()),
    }
    for level, label in ((0.01, "1%"), (0.05, "5%")):
        scores[f"breaches_{label}"] = float((pit < level).mean())
        scores[f"kupiec_p_{label}"] = forecasts.kupiec(pit < level, level).p_value
        scores[f"christoffersen_p_{label}"] = forecasts.christoffersen(pit < level, level).p_value
    shortfall = forecasts.shortfall(pit, 0.025)
    return scores | {"shortfall_z_2.5%": shortfall.statistic, "shortfall_p_2.5%": shortfall.p_value}


@dataclass(repr=False, eq=False)
class BacktestResult(FilterResult):
    """What the daemon would have served after each return, and the scores of its forecasts.

    The columns of `FilterResult` have a value for every return, and `params` are the last in force.

    Attributes:
        start: The position from which returns were scored.
        scored: How many returns from `start` on were scored by both the model and the baseline.
        scores: By name: the mean "log_score" (higher is better) and "qlike" (lower is better); the share of
            breaches of the 1% and 5% value at risk, each with the p-values of Kupiec's and Christoffersen's
            tests; and a test of the 2.5% expected shortfall. Empty with fewer than two scored returns.
        baseline: The same scores for a normal law whose variance is an exponential average of squares, with
            decay 0.94.
        refits: How many refits were adopted.
        declined_refits: How many were not.
        suspects: The returns that were judged extreme, each with its `count` (its position, from 1), `value`
            and `verdict`.
    """

    start: int
    scored: int
    scores: dict[str, float]
    baseline: dict[str, float]
    refits: int
    declined_refits: int
    suspects: list[Suspect]

    def to_dict(self) -> dict[str, Any]:
        about = self._about(
            ["model", "params", "start", "scored", "scores", "baseline", "refits", "declined_refits"]
        )
        return {"suspects": msgspec.to_builtins(self.suspects)} | about

    def summary(self) -> str:
        lines = [
            f"{self.model}, walking forward: {self.scored:,} returns scored, "
            f"{self.refits} refits adopted and {self.declined_refits} declined"
        ]
        rows = [(name.replace("_", " "), value, self.baseline[name]) for name, value in self.scores.items()]
        if rows:
            lines.append(table(("", "volstream", "moving average"), rows))
        labels = range(len(self.pit)) if self.index is None else self.index
        suspects = [
            (str(labels[suspect.count - 1]), suspect.value, suspect.verdict) for suspect in self.suspects
        ]
        if suspects:
            lines += ["", table(("suspect tick", "return", "verdict"), suspects)]
        return "\n".join(lines)


def first_scored(start: Any, observed: Observed) -> int:
    """The position that `start` means."""
    size = len(observed.returns)
    if start is None:
        return min(WARM_UP, size // 2)
    if not isinstance(start, int | np.integer):
        if observed.times is None:
            raise ValueError("start must be a position, since the returns have no times")
        stamp = np.datetime64(getattr(start, "asm8", start), "ns")
        start = int(observed.times.searchsorted(stamp.astype(np.int64)))
    if not 0 <= start < size:
        raise ValueError(f"start must lie within the {size:,} returns")
    return int(start)


def backtest(
    returns: Any,
    start: Any = None,
    seed: int = 0,
    *,
    times: Any = None,
    regressors: Any = None,
    high: Any = None,
    low: Any = None,
    realised_variance: Any = None,
    name: str = "series",
    progress: Progress | None = None,
    **settings: Any,
) -> BacktestResult:
    """Walk through a series as the daemon would, refits included, and score its forecasts.

    No forecast uses a later return.

    Args:
        returns: Log returns, oldest first, shape (T,): a list, an array, or a pandas or Polars Series. 0.01
            is one percent, and NaN is a missing return.
        start: Where scoring begins: a position, or a time. By default at 250, or halfway if that is sooner.
        seed: Fixes the random numbers. The same seed gives the same bits.
        times: Shape (T,): datetimes, or nanoseconds since the epoch, in UTC. The daily pattern and calendar
            regressors need them. By default they come from a pandas index of times.
        regressors: The model's regressors by name, as a mapping or a data frame with columns of shape (T,).
            Row t explains return t + 1.
        high: The highest price of each return's own period, shape (T,). With `low`, it measures the
            volatility too, from the first fit on.
        low: The lowest.
        realised_variance: Of each return's own period, shape (T,). It is preferred to the range.
        name: The asset's name. With the same name and seed, the daemon draws the same random numbers.
        progress: Called now and then with the share of the work that is done, from 0 to 1.
        **settings: Any of the daemon's settings, such as `model`, `window` or `refit_every`.

    Returns:
        The served estimates for every return, and their scores beside those of a moving average.

    Example:
        >>> import volstream
        >>> returns = volstream.simulate(400, seed=1).returns
        >>> result = volstream.backtest(returns, start=300, model="sv-t-leverage")
        >>> result.scored, result.refits, result.scores["breaches_5%"]
        (100, 1, 0.05)
    """
    observed = Observed.of(returns, times, regressors, high, low, realised_variance)
    chosen = load_settings(values=settings | {"seed": int(seed)}, environment={})
    first = first_scored(start, observed)
    estimates, asset, suspects, refits, declined = walk(observed, chosen, name, progress)
    # The variances that the model and the baseline forecast for each return. The first has none.
    ours = np.append(0, estimates["next_volatility"][:-1] ** 2)
    theirs = np.append(0, forecasts.moving_variance(observed.returns)[:-1])
    can_score = ~np.isnan(estimates["pit"]) & (ours > 0) & (theirs > 0)
    rows = first + np.flatnonzero(can_score[first:])
    y, scores, baseline = observed.returns[rows], {}, {}
    if len(rows) > 1:
        scores = score(y, ours[rows], estimates["log_score"][rows], estimates["pit"][rows])
        normal = -0.5 * (math.log(2 * math.pi) + forecasts.qlike(y, theirs[rows]))
        baseline = score(y, theirs[rows], normal, special.ndtr(y / np.sqrt(theirs[rows])))
    return BacktestResult(
        asset.profile.model,
        asset.params,
        *filter_columns(estimates),
        start=first,
        scored=len(rows),
        scores=scores,
        baseline=baseline,
        refits=refits,
        declined_refits=declined,
        suspects=suspects,
        index=observed.index,
    )
