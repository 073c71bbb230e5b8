"""The row that holds an asset's latest estimate, its health, and when it was last heard from and refitted."""

import numpy as np

from volkernels.arrays import Ints, Record, Records
from volkernels.clock import pace
from volkernels.filters import outliers
from volkernels.jit import kernel
from volstream.engine import health

SERVED = ("volatility", "low", "high", "next_volatility", "log_score", "pit", "jump_probability")
LATEST = np.dtype(
    [
        *((name, "<f8") for name in SERVED),
        ("count", "<i8"),
        ("time", "<i8"),
        ("sequence", "<i8"),
        ("flags", "<i8"),
        ("yearly_factor", "<f8"),  # from the latest volatility to a year's, by the clock; 0 if unknown
        ("ess", "<f8"),
        ("heard", "<f8"),  # seconds since the epoch when the latest tick was applied
        ("seasonal", "<f8"),  # the clock's factor on the latest return, and on the next
        ("next_seasonal", "<f8"),
        ("next_time", "<i8"),
        ("first", "<i8"),  # no tick before this one is in the history, whatever the window
        ("refit_at", "<i8"),  # scored ticks at the latest refit, adopted or not
        ("surprised_at", "<i8"),  # scored ticks at the latest return that the model found hard to explain
        ("retracted_at", "<i8"),  # the count of the latest tick at which a suspect was retracted
        ("failed_refits", "<i8"),  # in a row
        ("awaits_fit", "<i8"),  # whether refits are on, and have not yet replaced the typical parameters
        ("periods_per_year", "<f8"),  # as the settings give them, and the bounds that the clock sets
        ("fewest_periods", "<f8"),
        ("most_periods", "<f8"),
        ("feed_flags", "<i8"),  # those that refused ticks give
        ("revision", "<i8"),  # rises whenever points of the history are rewritten
    ]
)
_WORRYING_TAIL = 1e-5


@kernel
def _copy_estimate(row: Record, estimate: Record) -> None:
    row.volatility, row.low, row.high = estimate.volatility, estimate.low, estimate.high
    row.next_volatility, row.log_score, row.pit = estimate.next_volatility, estimate.log_score, estimate.pit
    row.jump_probability, row.ess, row.count = estimate.jump_probability, estimate.ess, estimate.count


@kernel
def post(
    rows: Records,
    states: Records,
    feeds: Records,
    clocks: Records,
    arrivals: Records,
    ticks: Records,
    estimates: Records,
    now: float,
    touched: Ints,
) -> tuple[int, bool]:
    """Note a batch that the filters have taken.

    Gives the number of its assets, and whether any tick got a verdict. `touched` is overwritten
    with the assets' slots.
    """
    found, has_verdicts = 0, False
    for k in range(len(arrivals)):
        slot, estimate, tick = arrivals[k].slot, estimates[k], ticks[k]
        row, state = rows[slot], states[slot]
        row.sequence += 1
        has_verdicts |= estimate.verdict != 0
        improbable = min(estimate.pit, 1 - estimate.pit) < _WORRYING_TAIL
        if improbable or 0 < estimate.ess < health.SMALLEST_ESS or estimate.verdict == outliers.NEW_LEVEL:
            row.surprised_at = state.scored
        if estimate.verdict == outliers.ISOLATED or estimate.verdict == outliers.REVERSED:
            row.retracted_at = estimate.count
        if estimate.count == state.count:  # the asset's last tick in the batch
            _copy_estimate(row, estimate)
            row.seasonal, row.next_seasonal, row.next_time = tick.seasonal, tick.next_seasonal, tick.next_time
            row.yearly_factor = clocks[slot].yearly_size / tick.seasonal
            row.fewest_periods, row.most_periods = pace.periods_in_a_year(clocks[slot])
            row.time, row.heard = arrivals[k].time, now
            row["flags"] = health.assess(state, feeds[slot], row)
            touched[found] = slot
            found += 1
    return found, has_verdicts


@kernel
def review(rows: Records, states: Records, feeds: Records, slots: Ints) -> None:
    """Bring flags up to date with no tick."""
    for k in range(len(slots)):
        row = rows[slots[k]]
        row["flags"] = row["flags"] & health.SILENT | health.assess(states[slots[k]], feeds[slots[k]], row)
