"""How far to trust an asset's estimate, as a set of flags."""

from enum import IntEnum

import numpy as np

from volkernels.arrays import Ints, Record
from volkernels.jit import kernel
from volstream.engine.inputs import REASONS

WARM_UP = 250
"""Scored ticks until an asset is live, and until its first fit."""
SMALLEST_ESS = 2.0
ADAPTED_AFTER = 50
"""Returns until the filter has learned a new level."""
_LARGEST_CALIBRATION = 4.0
_FAILED_REFITS = 3
_MOST_MISSING = 5
_RETRACTION_SHOWN = 100
_YEAR_TOLERANCE = 1.5
_WORRYING_REFUSALS, MOST_REFUSALS = 5, 15
NEGATIVE_PRICE_SHOWN = 50
_BOUNCE_CORRELATION, _BOUNCE_AFTER = -0.25, 100

# Flags are stored, so each keeps its bit.
WARMING, SILENT, FLAT, DEGENERATE, MISCALIBRATED, REFITS_FAILING = (1 << bit for bit in range(6))
SPLIT, SUSPECT, RETRACTED, NEW_LEVEL, PRICES, UNFITTED = (1 << bit for bit in range(6, 12))
WRONG_YEAR, REJECTED, REPEATED, NEGATIVE_PRICES, BOUNCE, MISSING = (1 << bit for bit in range(12, 18))
STALE = SILENT | FLAT | MISSING
"""The flags that make an asset stale."""
_REASON_SHIFT = 24  # with REJECTED, the bits from here on hold the reason's index
_REMARKS = RETRACTED | UNFITTED | WRONG_YEAR | REPEATED | NEGATIVE_PRICES | BOUNCE
"""The flags that leave an asset live."""
WARNINGS = {
    WARMING: f"warming_up: fewer than {WARM_UP} returns so far",
    SILENT: "silent: no tick has arrived for much longer than usual",
    FLAT: "flat: a run of zero returns too long to be chance, which is treated as missing",
    MISSING: f"missing: over {_MOST_MISSING} returns in a row were missing",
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
    REJECTED: "rejected: most of its recent ticks were rejected, the latest as {reason}",
    REPEATED: "rejected: most of its recent ticks were rejected, the latest as duplicate",
    NEGATIVE_PRICES: "negative_prices: a recent price below 0 was rejected as bad_price; set differences",
    BOUNCE: "bounce: returns undo each other, as between bid and ask, so long horizons are too wide; set bar",
}
CODES = {text.partition(":")[0]: flag for flag, text in WARNINGS.items()} | {"rejected": REJECTED | REPEATED}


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
    if flags & STALE:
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
    return [
        text.format(reason=REASONS[flags >> _REASON_SHIFT]) for flag, text in WARNINGS.items() if flags & flag
    ]


def of_refusals(refusals: int, reason: str, negative_price_shown: int) -> int:
    """The flags for an asset's refused ticks. Duplicates lose nothing, so they leave it live."""
    flags = NEGATIVE_PRICES if negative_price_shown else 0
    if refusals < _WORRYING_REFUSALS:
        return flags
    return flags | (REPEATED if reason == "duplicate" else REJECTED | REASONS.index(reason) << _REASON_SHIFT)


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
        | MISSING * (feed.missing_run > _MOST_MISSING)
        | DEGENERATE * (latest.ess < SMALLEST_ESS and state["size"] > 0)
        | MISCALIBRATED * (abs(state.calibration) > _LARGEST_CALIBRATION)
        | REFITS_FAILING * (latest.failed_refits >= _FAILED_REFITS)
        | SUSPECT * (state.suspect > 0)
        | RETRACTED * (0 < latest.retracted_at > state.count - _RETRACTION_SHOWN)
        | NEW_LEVEL * (state.level_since > 0 and state.learned < ADAPTED_AFTER)
        | PRICES * (only_prices or feed.price_run >= 10)
        | WRONG_YEAR * (periods > _YEAR_TOLERANCE or 0 < periods < 1 / _YEAR_TOLERANCE)
        | BOUNCE * (feed.returns > _BOUNCE_AFTER and feed.lag_product < _BOUNCE_CORRELATION * feed.lag_square)
        | latest.feed_flags
    )
