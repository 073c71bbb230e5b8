"""`volstream.backtest`."""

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
    """The arrays have a value for every return, and `params` are the last in force."""

    start: int
    scored: int
    """Returns from `start` on that both forecasts scored."""
    scores: dict[str, float]
    baseline: dict[str, float]
    """The same for a normal law whose variance is an exponential average of squares, with decay 0.94."""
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
        lines += [table(("", "volstream", "moving average"), rows)] * bool(rows)
        labels = range(len(self.pit)) if self.index is None else self.index
        suspects = [
            (str(labels[suspect.count - 1]), suspect.value, suspect.verdict) for suspect in self.suspects
        ]
        return "\n".join(
            lines + ["\n" + table(("suspect tick", "return", "verdict"), suspects)] * bool(suspects)
        )


def _first_scored(start: Any, observed: Observed) -> int:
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
    name: str = "series",
    progress: Progress | None = None,
    **settings: Any,
) -> BacktestResult:
    """Walk through log returns as the daemon would, refits included, and score its forecasts.

    Scoring begins at `start`, a position or a time. Other keywords are the daemon's settings, such as
    `model` or `window`. With the asset's `name` and the seed, the random numbers are the daemon's too.
    """
    observed = Observed.of(returns, times, regressors)
    chosen, first = (
        load_settings(values=settings | {"seed": int(seed)}, environment={}),
        _first_scored(start, observed),
    )
    estimates, asset, suspects, refits, declined = walk(observed, chosen, name, progress)
    ours, theirs = (
        np.append(0, estimates["next_volatility"][:-1] ** 2),
        np.append(0, forecasts.moving_variance(observed.returns)[:-1]),
    )
    rows = first + np.flatnonzero((~np.isnan(estimates["pit"]) & (ours > 0) & (theirs > 0))[first:])
    y, scores, baseline = observed.returns[rows], {}, {}
    if len(rows) > 1:
        scores = score(y, ours[rows], estimates["log_score"][rows], estimates["pit"][rows])
        normal = -0.5 * (math.log(2 * math.pi) + forecasts.qlike(y, theirs[rows]))
        baseline = score(y, theirs[rows], normal, special.ndtr(y / np.sqrt(theirs[rows])))
    statistics = first, len(rows), scores, baseline, refits, declined, suspects
    return BacktestResult(
        asset.profile.model, asset.params, *filter_columns(estimates), *statistics, index=observed.index
    )
