"""An operator's changes to a tick that has counted: striking a bad print, and undoing a split."""

import math

import numpy as np
from msgspec.structs import replace

from volkernels.clock import sizes
from volstream.engine.assets import Asset
from volstream.engine.inputs import Amend


def place_of(asset: Asset, time: int) -> int | None:
    """The index, in the asset's history, of the tick with this time."""
    found = np.flatnonzero(asset.history()["time"] == time)
    return int(found[-1]) if len(found) else None


def apply(asset: Asset, command: Amend) -> bool:
    """Rewrite the history, and filter its end again. Gives False if the tick has left the window."""
    if (index := place_of(asset, command.time)) is None:
        return False
    points = asset.history()[index:].copy()
    first, returns = asset.count - len(points), points["return"]
    changed = [0]
    if command.split_ratio:
        returns[0] += math.log(command.split_ratio)
    else:
        if asset.last_price is not None and not math.isnan(returns[0]):  # the next return began at that price
            later = np.flatnonzero(~np.isnan(returns[1:])) + 1
            if len(later):
                returns[later[0]] += returns[0]
                changed.append(int(later[0]))
            elif asset.rule.differences:
                asset.last_price -= float(returns[0])
            else:
                asset.last_price /= math.exp(returns[0])
        returns[0] = math.nan
        points["measure"][0] = 0
    points["used"][changed] = returns[changed]
    points["log_score"][changed] = points["pit"][changed] = math.nan
    asset.cut_history(first)
    asset.group.history.append(np.full(len(points), asset.slot), points)
    _amend_kept_tick(asset, command)
    _amend_clock(asset, index)

    counts = [first + 1 + k for k in changed]
    asset.drop_suspects(counts)
    asset.latest["revision"] += 1
    asset.latest["refit_at"] = 0  # the fit in force has seen the wrong value
    asset.epoch += 1
    asset.refilter(learns_scale=bool(asset.state["learns_scale"]))
    return True


def _amend_clock(asset: Asset, index: int) -> None:
    """Splits come overnight, and the clock has taken this one for a sign of how large nights are."""
    group, points = asset.group, asset.history()
    forecasts = np.append(0.0, points["next_volatility"][:-1])
    surprises = np.abs(points["return"]) / np.where(forecasts > 0, forecasts, np.nan)
    due = np.exp(points["log_size"].astype(float))
    sizes.relearn_break(
        group.clocks, asset.slot, group.timetable, points["time"] / 1e9, due, surprises, index
    )


def _amend_kept_tick(asset: Asset, command: Amend) -> None:
    """So that the change outlasts a correction before it."""
    found = asset.kept.find(command.time) if asset.kept else None
    if asset.kept and found and (tick := found[1]):
        if command.split_ratio:
            tick = replace(tick, adjustment=tick.adjustment + math.log(command.split_ratio))
        else:
            tick = replace(tick, is_struck=True)
        asset.kept.amend(found[0], tick)
    asset.last_tick = None
