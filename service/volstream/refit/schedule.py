"""When an asset is due a refit."""

from typing import NamedTuple

import numpy as np

from volkernels.arrays import Ints, Record, Records, with_rows
from volkernels.jit import FixedTypes, kernel
from volstream.engine.assets import Asset
from volstream.engine.engine import Engine, Outcome
from volstream.engine.group import Group
from volstream.engine.health import ADAPTED_AFTER, WARM_UP
from volstream.refit.queue import Reason
from volstream.settings import Settings

_NOT_DUE, _ROUTINE, _URGENT = range(3)
_WORRYING_CALIBRATION = 3.0
_SHORTEST_INTERVAL = 50
# A crisis teaches in days what calm years cannot, so the fit is kept up to date, less often as it goes on.
_TURBULENT_INTERVAL, _TURBULENT_SHARE = 5, 0.25


@kernel
def _urgency(state: Record, latest: Record, every: int) -> int:
    """The unfitted and the unhealthy are urgent."""
    since = state.scored - latest.refit_at
    if state.scored < WARM_UP or (state.learned < ADAPTED_AFTER and latest.refit_at > 0):
        return _NOT_DUE
    unhealthy = latest.surprised_at > latest.refit_at or abs(state.calibration) > _WORRYING_CALIBRATION
    if latest.refit_at == 0 or (unhealthy and since >= _SHORTEST_INTERVAL):
        return _URGENT
    interval = max(_TURBULENT_INTERVAL, _TURBULENT_SHARE * state.turbulent_for)
    in_crisis = state.turbulent_for > 0 and state.suspect == 0 and since >= interval
    return _ROUTINE if since >= every or in_crisis else _NOT_DUE


@kernel
def _newly_due(states: Records, latest: Records, slots: Ints, every: int, reported: Ints, found: Ints) -> int:
    """Put in `found` the slots whose urgency is above what `reported` holds for them. Gives their number."""
    count = 0
    for k in range(len(slots)):
        slot = slots[k]
        urgency = _urgency(states[slot], latest[slot], every)
        if urgency > reported[slot]:
            found[count] = slot
            count += 1
        reported[slot] = urgency
    return count


class Due(NamedTuple):
    """An asset that wants a refit."""

    asset: Asset
    reason: Reason
    drift: float
    """How far the fit has fallen behind. A routine refit has about 1."""


class Schedule:
    """Tells from the engine's outcomes which assets have come to want a refit.

    While an asset waits, its ticks do not ask again, which would cost more than filtering them.
    """

    def __init__(self, settings: Settings) -> None:
        self._enabled, self._every = settings.refit, settings.refit_every
        self._reported: dict[Group, Ints] = {}
        self._newly_due, self._found = FixedTypes(_newly_due), np.empty(0, np.int64)

    def due(self, engine: Engine, outcome: Outcome) -> list[Due]:
        """Those among the outcome's assets that have not asked yet, or that now ask more urgently."""
        wanting: list[Due] = []
        for group, slots in outcome.touched if self._enabled else ():
            if len(self._found) < len(slots):
                self._found = np.empty(len(slots), np.int64)
            reported, found = self._reported_of(group), self._found
            count = self._newly_due.call(group.bank.states, group.latest, slots, self._every, reported, found)
            for slot in found[:count].tolist() if count else ():
                if (asset := engine.assets[group.names[slot]]).has_free_parameters:
                    wanting.append(self._describe(asset))
        return wanting

    def _describe(self, asset: Asset) -> Due:
        if not asset.profile.is_fitted:
            return Due(asset, Reason.UNFITTED, 0.0)
        state, latest = asset.state, asset.latest
        overdue = (state["scored"] - latest["refit_at"]) / self._every
        is_shaken = latest["surprised_at"] > latest["refit_at"] or state["turbulent_for"] > 0
        drift = overdue + abs(state["calibration"]) + (_WORRYING_CALIBRATION if is_shaken else 0)
        return Due(asset, Reason.DRIFTED, float(drift))

    def _reported_of(self, group: Group) -> Ints:
        reported = self._reported.get(group)
        if reported is None or len(reported) < len(group.latest):
            known = np.zeros(0, np.int64) if reported is None else reported
            reported = self._reported[group] = with_rows(known, len(group.latest))
        return reported

    def finished(self, asset: Asset) -> None:
        """The asset's refit has ended, so it may ask again at once."""
        self._reported_of(asset.group)[asset.slot] = _NOT_DUE

    def ask_again(self) -> None:
        """Each asset that still waits says so at its next tick, so that no request can be lost for long.

        It also lets go of the groups of partitions that have left.
        """
        self._reported.clear()
