"""Walks one series through the daemon's own engine and refit policy. A refit takes no time here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Records
from volkernels.likelihood.space import CannotFit
from volstream.engine.assets import Asset, Suspect
from volstream.engine.engine import Engine
from volstream.engine.inputs import Adopt, Tick
from volstream.engine.verdicts import RETRACTED
from volstream.offline.inputs import Observed
from volstream.settings import Settings

Progress = Callable[[float], None]
"""Is told the share of the work that is done."""
_STEP = 5
"""Ticks between two looks at whether a refit is due."""
_AFTER_ALL = 2**63 - 1


class Walk(NamedTuple):
    estimates: Records
    """One for each return. After a refit, the volatility and the next one are as served from then on."""
    asset: Asset
    suspects: list[Suspect]
    refits: int
    declined: int


def _ticks(observed: Observed, name: str, rows: slice) -> list[Tick]:
    values = observed.returns[rows].tolist()
    stamps = [None] * len(values) if observed.times is None else observed.times[rows].tolist()
    ticks = [
        Tick(name, stamp, y, False, 0 if stamp is None else _AFTER_ALL)
        for y, stamp in zip(values, stamps, strict=True)
    ]
    for tick, row in zip(
        ticks,
        zip(*(column[rows].tolist() for column in observed.carried.values()), strict=True),
        strict=False,
    ):
        tick.extras = dict(zip(observed.carried, row, strict=True))
    return ticks


def _refit(engine: Engine, asset: Asset) -> bool:
    scored, error = int(asset.state["scored"]), ""
    try:
        engine.execute(Adopt(asset.name, asset.basis, engine.refit_job(asset).run()))
    except CannotFit as declined:
        error = str(declined)
    engine.note_refit(asset, scored, error)
    return not error


def walk(
    observed: Observed, settings: Settings, name: str = "series", progress: Progress | None = None
) -> Walk:
    engine, parts, suspects, adopted = Engine(settings), [], dict[int, Suspect](), []
    observed.check_for(engine.rules.for_asset(name).model)
    step = _STEP if settings.refit else 100_000
    for first in range(0, len(observed.returns), step):
        outcome = engine.apply(_ticks(observed, name, slice(first, first + step)), 0.0)
        if outcome.refused:
            raise ValueError(
                f"the daemon would refuse a tick as {outcome.refused[0][1].reason}: {outcome.refused[0][1]}"
            )
        parts += outcome.estimates
        suspects |= {suspect.count: suspect for asset, _ in outcome.suspects for suspect in asset.suspects}
        for asset, _ in outcome.due:
            adopted.append(_refit(engine, asset))
            # The list is of what the filter acted on at the time, and of what fits retracted later.
            suspects |= {one.count: one for one in asset.suspects if one.verdict in RETRACTED}
            for field in ("volatility", "low", "high", "next_volatility"):
                parts[-1][field][-1] = asset.ledger[field]
            if progress:
                progress(first / len(observed.returns))
    return Walk(
        np.concatenate(parts),
        engine.assets[name],
        [suspects[count] for count in sorted(suspects)],
        sum(adopted),
        adopted.count(False),
    )
