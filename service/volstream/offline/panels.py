"""`volstream.backtest_panel`: how the daemon would have forecast many assets, each informed by the others."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from volkernels.arrays import Floats, Ints
from volstream.baskets.surprises import FETCHED, Surprises
from volstream.engine import columns
from volstream.engine.engine import Engine
from volstream.engine.inputs import Tick
from volstream.offline.backtesting import first_scored
from volstream.offline.inputs import Observed, as_panel, index_of
from volstream.offline.results import Result
from volstream.offline.walk import AFTER_ALL, Progress
from volstream.refit.attempt import refit_now
from volstream.refit.schedule import Schedule
from volstream.settings import Basket, Settings, load_settings
from volstream.tables import table

_DAY = 86_400 * 10**9
_TABLES = ("next_volatility", "own_next_volatility", "log_score", "pit")


@dataclass(repr=False, eq=False)
class PanelResult(Result):
    """What the daemon would have served for each asset after each period.

    The four tables have the shape of the returns, (T, N), and are pandas data frames if those were.

    Attributes:
        names: Of the assets.
        start: The row from which `scores` count.
        next_volatility: The standard deviation of the asset's next return. NaN while it is not listed.
        own_next_volatility: The same from the asset's own returns alone.
        log_score: The log density of the return, as forecast before it. NaN where there is none.
        pit: The probability, as forecast before the return, of one at or below it.
    """

    names: list[str]
    start: int
    next_volatility: Any
    own_next_volatility: Any
    log_score: Any
    pit: Any

    @property
    def scores(self) -> dict[str, list[float]]:
        """For each asset, from `start` on: the mean "log_score", and the share of "breaches_1%"."""
        scores, pits = (
            np.ma.masked_invalid(np.asarray(one)[self.start :]) for one in (self.log_score, self.pit)
        )
        means = {"log_score": scores.mean(axis=0), "breaches_1%": (pits < 0.01).mean(axis=0)}
        return {name: values.filled(np.nan).tolist() for name, values in means.items()}

    def _table(self) -> tuple[dict[str, Any], Any]:
        return dict(self.scores), self.names

    def to_dict(self) -> dict[str, Any]:
        tables = {name: np.asarray(getattr(self, name)) for name in _TABLES}
        return {"names": self.names, "start": self.start, "scores": self.scores} | tables

    def summary(self) -> str:
        return table(
            ("asset", "log score", "breaches 1%"), zip(self.names, *self.scores.values(), strict=True)
        )


def _walk(returns: Floats, names: list[str], times: Ints, settings: Settings) -> Iterator[Floats]:
    """For each period, a row of each of _TABLES. An asset ticks from its first return on."""
    engine, schedule, basket = Engine(settings), Schedule(settings), Basket("panel", tuple(names))
    surprises, listed = Surprises(basket), np.maximum.accumulate(~np.isnan(returns))
    factors = dict.fromkeys(names, 1.0)

    def fetch() -> columns.Columns:
        return columns.Columns.join(columns.recent(engine, basket.members, surprises.counts, FETCHED))

    for time, row, is_listed in zip(times.tolist(), returns.tolist(), listed, strict=True):
        members = np.flatnonzero(is_listed).tolist()
        outcome = engine.apply(
            [Tick(names[k], time, row[k], False, AFTER_ALL) for k in members], 0.0, factors
        )
        for _, refusal in outcome.refused:
            raise ValueError(f"the daemon would refuse a tick as {refusal.reason}: {refusal}")
        for asset, reason, _ in schedule.due(engine, outcome):
            refit_now(engine, asset, reason)
            schedule.finished(asset)
        while surprises.forget_changed(recent := fetch()):
            pass
        surprises.add(recent)
        served, lifts = np.full((len(_TABLES), len(names)), math.nan), np.exp(0.5 * surprises.lifts)
        for group, (index, slots, *_) in engine.slots.of(basket.members).items():
            latest = group.latest[slots]
            own = latest["next_volatility"]
            served[:, index] = own * lifts[index], own, latest["log_score"], latest["pit"]
        factors = dict(zip(names, lifts.tolist(), strict=True))
        yield served


def backtest_panel(
    returns_by_asset: Any,
    start: Any = None,
    seed: int = 0,
    *,
    times: Any = None,
    progress: Progress | None = None,
    **settings: Any,
) -> PanelResult:
    """Walk through a table as the daemon would with `peers` set to a basket of all its assets.

    No forecast uses a later row.

    Args:
        returns_by_asset: Log returns, oldest first, shape (T, N): an array, a data frame, or a dict of N
            series. NaN is a missing return. An asset has peers once half of the others have begun.
        start: Where `scores` begin: a row, or a time. By default at 250, or halfway if that is sooner.
        seed: Fixes the random numbers. The same seed gives the same bits.
        times: Shape (T,): datetimes, or nanoseconds since the epoch, in UTC. By default they come from a
            pandas index of times, or else the rows are a day apart.
        progress: Called now and then with the share of the work that is done, from 0 to 1.
        **settings: Any of the daemon's settings, such as `window` or `calendar`.

    Returns:
        The forecasts and their scores, in the shape of the table.

    Example:
        >>> import volstream
        >>> returns = {name: volstream.simulate(60, seed=k).returns for k, name in enumerate("ABC")}
        >>> volstream.backtest_panel(returns).next_volatility.shape
        (60, 3)
    """
    (returns, names), index = as_panel(returns_by_asset), index_of(returns_by_asset)
    if times is None and index is not None and index.dtype.kind == "M":
        times = index
    rows = Observed.of(np.zeros(len(returns)), times)
    stamps = _DAY * np.arange(len(returns)) if rows.times is None else rows.times
    chosen, first = (
        load_settings(values=settings | {"seed": int(seed)}, environment={}),
        first_scored(start, rows),
    )
    served = np.empty((len(_TABLES), *returns.shape))
    for row, found in enumerate(_walk(returns, names, stamps, chosen)):
        served[:, row] = found
        if progress and row % 50 == 0:
            progress(row / len(returns))
    if index is None:
        return PanelResult(names, first, *served)
    import pandas

    return PanelResult(
        names, first, *(pandas.DataFrame(one, index, returns_by_asset.columns) for one in served)
    )
