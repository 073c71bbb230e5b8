"""What the engine notes about each asset beside its filter: the latest estimate, its health, its refits."""

import numpy as np

from volkernels.arrays import Ints, Records
from volkernels.filters import guard
from volkernels.jit import kernel
from volstream.engine import health

SERVED = ("volatility", "low", "high", "next_volatility", "log_score", "pit", "jump_probability")
LEDGER = np.dtype(
    [
        *((name, "<f8") for name in SERVED),
        ("count", "<i8"),
        ("time", "<i8"),
        ("sequence", "<i8"),
        ("flags", "<i8"),
        ("ess", "<f8"),
        ("heard", "<f8"),  # seconds since the epoch when the latest tick was applied
        ("unit", "<f8"),  # the clock's effect on the latest return, and on the next
        ("next_unit", "<f8"),
        ("next_time", "<i8"),
        ("first", "<i8"),  # no tick before this one is in the history, whatever the window
        ("refit_at", "<i8"),  # scored ticks at the latest refit, adopted or not
        ("surprised_at", "<i8"),
        ("retracted_at", "<i8"),
        ("failed_refits", "<i8"),
    ]
)
_WORRYING_TAIL = 1e-5


@kernel
def post(
    ledgers: Records,
    states: Records,
    feeds: Records,
    slots: Ints,
    times: Ints,
    ticks: Records,
    estimates: Records,
    now: float,
    refit_every: int,
    touched: Ints,
) -> int:
    """Note a batch that the filters have taken. Gives the number of assets in it.

    touched[0] receives their slots, and touched[1] how urgently each wants a refit.
    """
    found = 0
    for k in range(len(slots)):
        slot, estimate, tick = slots[k], estimates[k], ticks[k]
        ledger, state = ledgers[slot], states[slot]
        ledger.sequence += 1
        improbable = min(estimate.pit, 1 - estimate.pit) < _WORRYING_TAIL
        if improbable or 0 < estimate.ess < health.SMALLEST_ESS or estimate.verdict == guard.NEW_LEVEL:
            ledger.surprised_at = state.scored
        if estimate.verdict == guard.ISOLATED or estimate.verdict == guard.REVERSED:
            ledger.retracted_at = estimate.count
        if estimate.count == state.count:
            ledger.volatility, ledger.low, ledger.high = estimate.volatility, estimate.low, estimate.high
            ledger.next_volatility, ledger.log_score, ledger.pit = (
                estimate.next_volatility,
                estimate.log_score,
                estimate.pit,
            )
            ledger.jump_probability, ledger.ess, ledger.count = (
                estimate.jump_probability,
                estimate.ess,
                estimate.count,
            )
            ledger.unit, ledger.next_unit, ledger.next_time = tick.unit, tick.next_unit, tick.next_time
            ledger.time, ledger.heard = times[k], now
            ledger["flags"] = health.assess(state, feeds[slot], ledger)
            touched[0, found], touched[1, found] = slot, health.refit_urgency(state, ledger, refit_every)
            found += 1
    return found


@kernel
def review(
    ledgers: Records, states: Records, feeds: Records, slots: Ints, refit_every: int, urgencies: Ints
) -> None:
    """Bring flags up to date with no tick, and say how urgently each asset wants a refit."""
    for k in range(len(slots)):
        ledger, state = ledgers[slots[k]], states[slots[k]]
        ledger["flags"] = ledger["flags"] & health.SILENT | health.assess(state, feeds[slots[k]], ledger)
        urgencies[k] = health.refit_urgency(state, ledger, refit_every)
