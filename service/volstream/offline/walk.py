"""Walks one series through the daemon's own engine and refit policy. A refit takes no time here."""

from collections.abc import Callable

import numpy as np

from volkernels.arrays import Floats, Ints, Records
from volkernels.likelihood.maximise import CannotFit
from volstream.engine import refits
from volstream.engine.assets import Asset
from volstream.engine.engine import Engine
from volstream.engine.inputs import Adopt, Tick
from volstream.settings import Settings

Progress = Callable[[float], None]
"""Is told the share of the work that is done."""
_STEP = 10
"""Ticks between two looks at whether a refit is due."""


def _refit(engine: Engine, asset: Asset) -> None:
    scored, profile, error = int(asset.state["scored"]), asset.profile, ""
    try:
        engine.execute(
            Adopt(asset.name, profile.origin, profile.version, refits.refit(engine.refit_job(asset)))
        )
    except CannotFit as declined:
        error = str(declined)
    engine.note_refit(asset, scored, error)


def walk(
    returns: Floats,
    times: Ints | None,
    settings: Settings,
    name: str = "series",
    progress: Progress | None = None,
) -> Records:
    """One ESTIMATE for each return."""
    engine, parts = Engine(settings), []
    step = _STEP if settings.refit else 100_000
    for first in range(0, len(returns), step):
        values = returns[first : first + step].tolist()
        stamps = [0] * len(values) if times is None else times[first : first + step].tolist()
        outcome = engine.apply(
            [Tick(name, None, y, False, stamp) for y, stamp in zip(values, stamps, strict=True)], 0.0
        )
        parts += outcome.estimates
        for asset, _ in outcome.due:
            _refit(engine, asset)
            if progress:
                progress(first / len(returns))
    return np.concatenate(parts)
