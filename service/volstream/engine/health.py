"""How far to trust an asset's estimate, as a set of flags."""

from enum import IntEnum

import numpy as np

from volkernels.arrays import Ints, Records

WARM_UP = 250
"""Scored ticks until an asset is live, and until its first fit."""
ZERO_RUN = 4
"""More zero returns in a row than this are a stale feed: they count as missing."""
SMALLEST_ESS = 2.0
_LARGEST_CALIBRATION = 4.0
_FAILED_REFITS = 3

WARMING, SILENT, FLAT, DEGENERATE, MISCALIBRATED, REFITS_FAILING, SPLIT = (1 << bit for bit in range(7))

WARNINGS = {
    WARMING: f"warming_up: fewer than {WARM_UP} returns so far",
    SILENT: "silent: no tick has arrived for much longer than usual",
    FLAT: f"flat: more than {ZERO_RUN} zero returns in a row, which are treated as missing",
    DEGENERATE: "degenerate: the latest return lies beyond the filter's reach",
    MISCALIBRATED: "miscalibrated: recent returns do not fit their forecasts",
    REFITS_FAILING: f"refits_failing: {_FAILED_REFITS} or more refits in a row were not adopted",
    SPLIT: "split: the asset has arrived on several partitions, and each holds only its own ticks",
}
CODES = {text.partition(":")[0]: flag for flag, text in WARNINGS.items()}


class Status(IntEnum):
    """Numbered as in the API."""

    WARMING_UP = 1
    LIVE = 2
    STALE = 3
    DEGRADED = 4


def status(flags: int) -> Status:
    if flags & SPLIT:
        return Status.DEGRADED
    if flags & (SILENT | FLAT):
        return Status.STALE
    if flags & WARMING:
        return Status.WARMING_UP
    return Status.DEGRADED if flags else Status.LIVE


def statuses(flags: Ints) -> Ints:
    kinds, places = np.unique(flags, return_inverse=True)
    return np.array([status(kind) for kind in kinds.tolist()], np.int64)[places]


def warnings(flags: int) -> list[str]:
    return [text for flag, text in WARNINGS.items() if flags & flag]


def assess(states: Records, ledger: Records) -> Ints:
    """The flags of assets that have just been heard from."""
    flags = (
        WARMING * (states["scored"] < WARM_UP)
        | FLAT * (states["zero_run"] > ZERO_RUN)
        | DEGENERATE * ((ledger["ess"] < SMALLEST_ESS) & (states["size"] > 0))
        | MISCALIBRATED * (np.abs(states["calibration"]) > _LARGEST_CALIBRATION)
        | REFITS_FAILING * (ledger["failed_refits"] >= _FAILED_REFITS)
    )
    return np.asarray(flags, np.int64)
