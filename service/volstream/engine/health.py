"""How far to trust an asset's estimate, as a set of flags."""

from enum import IntEnum

import numpy as np

from volkernels.arrays import Ints, Record
from volkernels.jit import kernel

WARM_UP = 250
"""Scored ticks until an asset is live, and until its first fit."""
SMALLEST_ESS = 2.0
ADAPTED_AFTER = 50
"""Returns until the filter has learned a new level."""
_LARGEST_CALIBRATION = 4.0
_FAILED_REFITS = 3
_RETRACTION_SHOWN = 100
_YEAR_TOLERANCE = 1.5

# Flags are stored, so each keeps its bit.
WARMING, SILENT, FLAT, DEGENERATE, MISCALIBRATED, REFITS_FAILING = (1 << bit for bit in range(6))
SPLIT, SUSPECT, RETRACTED, NEW_LEVEL, PRICES, UNFITTED = (1 << bit for bit in range(6, 12))
WRONG_YEAR = 1 << 12
_REMARKS = RETRACTED | UNFITTED | WRONG_YEAR
"""The flags that leave an asset live."""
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
    UNFITTED: "unfitted: a fit is due, and until it is adopted the parameters are typical ones",
    WRONG_YEAR: "periods_per_year: the ticks' times contradict it, so annualised_volatility is wrong",
}
CODES = {text.partition(":")[0]: flag for flag, text in WARNINGS.items()}


class Status(IntEnum):
    """Numbered as in the API."""

    WARMING_UP = 1
    LIVE = 2
    STALE = 3
    DEGRADED = 4


def status(flags: int) -> Status:
    """The status that these flags give."""
    if flags & (SPLIT | PRICES):
        return Status.DEGRADED
    if flags & (SILENT | FLAT):
        return Status.STALE
    if flags & WARMING:
        return Status.WARMING_UP
    return Status.DEGRADED if flags & ~_REMARKS else Status.LIVE


def statuses(flags: Ints) -> Ints:
    """`status` for each of many sets of flags."""
    kinds, places = np.unique(flags, return_inverse=True)
    return np.array([status(kind) for kind in kinds.tolist()], np.int64)[places]


def warnings(flags: int) -> list[str]:
    """The text of each flag that is set, as "code: explanation"."""
    return [text for flag, text in WARNINGS.items() if flags & flag]


@kernel
def assess(state: Record, feed: Record, latest: Record) -> int:
    """The flags of an asset that has just been heard from."""
    only_prices = feed.price_run == feed.returns >= 3 and feed.previous > 0.5
    periods = 0.0
    if latest.fewest_periods:  # the setting over the nearest count that the clock allows
        nearest = min(max(latest.periods_per_year, latest.fewest_periods), latest.most_periods)
        periods = latest.periods_per_year / nearest
    return int(
        WARMING * (state.scored < WARM_UP)
        | UNFITTED * (latest.awaits_fit != 0 and state.scored >= WARM_UP)
        | FLAT * feed.stale
        | DEGENERATE * (latest.ess < SMALLEST_ESS and state["size"] > 0)
        | MISCALIBRATED * (abs(state.calibration) > _LARGEST_CALIBRATION)
        | REFITS_FAILING * (latest.failed_refits >= _FAILED_REFITS)
        | SUSPECT * (state.suspect > 0)
        | RETRACTED * (0 < latest.retracted_at > state.count - _RETRACTION_SHOWN)
        | NEW_LEVEL * (state.level_since > 0 and state.learned < ADAPTED_AFTER)
        | PRICES * (only_prices or feed.price_run >= 10)
        | WRONG_YEAR * (periods > _YEAR_TOLERANCE or 0 < periods < 1 / _YEAR_TOLERANCE)
    )
