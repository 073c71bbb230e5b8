"""Walks one series through the daemon's own engine and refit policy. A refit takes no time here."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats, Records, joined
from volstream.engine.assets import Asset, Suspect
from volstream.engine.engine import Engine
from volstream.engine.inputs import Bar, Fit, Tick
from volstream.engine.verdicts import RETRACTED
from volstream.feeds.fields import add_extras
from volstream.offline.inputs import Observed
from volstream.refit.attempt import refit_now
from volstream.refit.schedule import Schedule
from volstream.settings import Settings

Progress = Callable[[float], None]
"""Is told the share of the work that is done."""
_STEP = 5
"""Ticks between two looks at whether a refit is due."""
AFTER_ALL = 2**63 - 1
"""A time of arrival at which no tick lies in the future."""


class Walk(NamedTuple):
    """What the engine made of a series."""

    estimates: Records
    """One for each return. After a refit, the volatility and the next one are as served from then on."""
    asset: Asset
    suspects: list[Suspect]
    refits: int
    declined: int


def _known(measures: Floats | None, count: int) -> list[float]:
    """0 stands for one that is not known."""
    values = np.zeros(count) if measures is None else measures
    return list(np.where((values > 0) & (values < np.inf), values, 0.0).tolist())


def _ticks(observed: Observed, name: str) -> Iterator[Tick]:
    count = len(observed.returns)
    stamps = [None] * count if observed.times is None else observed.times.tolist()
    columns = {column: values.tolist() for column, values in observed.carried.items()}
    ranges, variances = (_known(values, count) for values in (observed.ranges, observed.variances))
    for row, (stamp, value) in enumerate(zip(stamps, observed.returns.tolist(), strict=True)):
        tick = Tick(name, stamp, value, False, 0 if stamp is None else AFTER_ALL)
        if columns:
            add_extras(tick, None, None, {column: values[row] for column, values in columns.items()})
        if observed.has_measures:
            log_range = ranges[row] or (tick.bar.range if tick.bar else 0.0)
            tick.bar = Bar(log_range, variances[row])
        yield tick


def walk(
    observed: Observed, settings: Settings, name: str = "series", progress: Progress | None = None
) -> Walk:
    """Feed a series to an engine with these settings, as the asset `name`."""
    engine, schedule, ticks = Engine(settings), Schedule(settings), _ticks(observed, name)
    observed.check_for(engine.rules.for_asset(name).model)
    parts, suspects, results = [], dict[int, Suspect](), Counter[type]()
    step = _STEP if settings.refit else 100_000
    for first in range(0, len(observed.returns), step):
        outcome = engine.apply(itertools.islice(ticks, step), 0.0)
        for _, refusal in outcome.refused:
            raise ValueError(f"the daemon would refuse a tick as {refusal.reason}: {refusal}")
        parts += outcome.estimates
        suspects |= {suspect.count: suspect for asset, _ in outcome.suspects for suspect in asset.suspects}
        for asset, reason, _ in schedule.due(engine, outcome):
            results[type(refit_now(engine, asset, reason))] += 1
            schedule.finished(asset)
            # The list is of what the filter acted on at the time, and of what fits retracted later.
            suspects |= {one.count: one for one in asset.suspects if one.verdict in RETRACTED}
            for field in ("volatility", "low", "high", "next_volatility"):
                parts[-1][field][-1] = asset.latest[field]
            if progress:
                progress(first / len(observed.returns))
    listed = [suspects[count] for count in sorted(suspects)]
    return Walk(joined(parts), engine.assets[name], listed, results[Fit], results[str])
