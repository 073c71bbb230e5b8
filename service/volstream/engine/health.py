"""How far to trust an asset's estimate, as a set of flags, and when that calls for a refit."""

from enum import IntEnum

import numpy as np

from volkernels.arrays import Ints, Record
from volkernels.jit import kernel

WARM_UP = 250
"""Scored ticks until an asset is live, and until its first fit."""
SMALLEST_ESS = 2.0
_LARGEST_CALIBRATION, _WORRYING_CALIBRATION = 4.0, 3.0
_FAILED_REFITS = 3
_ADAPTED_AFTER, _RETRACTION_SHOWN = 50, 100
_SHORTEST_REFIT_INTERVAL = 50
# A crisis teaches in days what calm years cannot, so while it lasts the fit is kept up to date.
_TURBULENCE, _TURBULENT_REFIT_INTERVAL = 2.5, 5

(
    WARMING,
    SILENT,
    FLAT,
    DEGENERATE,
    MISCALIBRATED,
    REFITS_FAILING,
    SPLIT,
    SUSPECT,
    RETRACTED,
    NEW_LEVEL,
    PRICES,
) = (1 << bit for bit in range(11))
WARNINGS = {
    WARMING: f"warming_up: fewer than {WARM_UP} returns so far",
    SILENT: "silent: no tick has arrived for much longer than usual",
    FLAT: "flat: a run of zero returns too long to be chance, which is treated as missing",
    DEGENERATE: "degenerate: the latest return lies beyond the filter's reach",
    MISCALIBRATED: "miscalibrated: recent returns do not fit their forecasts",
    REFITS_FAILING: f"refits_failing: {_FAILED_REFITS} or more refits in a row were not adopted",
    SPLIT: "split: the asset has arrived on several partitions, and each holds only its own ticks",
    SUSPECT: "suspect: an extreme return counts in full until the next few show whether it was real",
    RETRACTED: "retracted: a recent suspect return turned out to be isolated, and no longer counts",
    NEW_LEVEL: "new_level: the returns have changed scale, and the filter is learning the new one",
    PRICES: "prices: the returns look like prices; send them in the field price",
}
CODES = {text.partition(":")[0]: flag for flag, text in WARNINGS.items()}
NOT_DUE, ROUTINE, URGENT = range(3)


class Status(IntEnum):
    """Numbered as in the API."""

    WARMING_UP = 1
    LIVE = 2
    STALE = 3
    DEGRADED = 4


def status(flags: int) -> Status:
    if flags & (SPLIT | PRICES):
        return Status.DEGRADED
    if flags & (SILENT | FLAT):
        return Status.STALE
    if flags & WARMING:
        return Status.WARMING_UP
    return Status.DEGRADED if flags & ~RETRACTED else Status.LIVE


def statuses(flags: Ints) -> Ints:
    kinds, places = np.unique(flags, return_inverse=True)
    return np.array([status(kind) for kind in kinds.tolist()], np.int64)[places]


def warnings(flags: int) -> list[str]:
    return [text for flag, text in WARNINGS.items() if flags & flag]


@kernel
def assess(state: Record, feed: Record, ledger: Record) -> int:
    """The flags of an asset that has just been heard from."""
    only_prices = feed.price_run == feed.returns >= 3 and feed.previous > 0.5
    return int(
        WARMING * (state.scored < WARM_UP)
        | FLAT * feed.stale
        | DEGENERATE * (ledger.ess < SMALLEST_ESS and state["size"] > 0)
        | MISCALIBRATED * (abs(state.calibration) > _LARGEST_CALIBRATION)
        | REFITS_FAILING * (ledger.failed_refits >= _FAILED_REFITS)
        | SUSPECT * (state.suspect > 0)
        | RETRACTED * (0 < ledger.retracted_at > state.count - _RETRACTION_SHOWN)
        | NEW_LEVEL * (state.level_since > 0 and state.learned < _ADAPTED_AFTER)
        | PRICES * (only_prices or feed.price_run >= 10)
    )


@kernel
def refit_urgency(state: Record, ledger: Record, every: int) -> int:
    """The unfitted and the unhealthy are urgent."""
    since = state.scored - ledger.refit_at
    if state.scored < WARM_UP or state.learned < _ADAPTED_AFTER:
        return NOT_DUE
    surprised = ledger.surprised_at > ledger.refit_at
    unhealthy = surprised or abs(state.calibration) > _WORRYING_CALIBRATION
    if ledger.refit_at == 0 or (unhealthy and since >= _SHORTEST_REFIT_INTERVAL):
        return URGENT
    in_crisis = state.turbulence > _TURBULENCE and state.suspect == 0 and since >= _TURBULENT_REFIT_INTERVAL
    return ROUTINE if since >= every or in_crisis else NOT_DUE
