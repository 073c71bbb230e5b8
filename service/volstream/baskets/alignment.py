"""From members' ticks to periods.

A tick belongs to the period floor(time / length), counted from the epoch in UTC. A member's returns
within one period are summed. Periods in which no member ticked do not exist.
"""

import numpy as np

from volkernels.arrays import Ints, Records
from volkernels.factors.market import Periods

_SECOND = 10**9
_ROUND_LENGTHS = np.array(
    [step * 10**power for power in range(3, 9) for step in (1, 2, 5)]
    + [step * seconds * _SECOND for seconds in (1, 60) for step in (1, 2, 5, 10, 15, 30)]
    + [hours * 3600 * _SECOND for hours in (1, 2, 4, 6, 12, 24, 7 * 24)]
)


def usual_length(members: Ints, times: Ints) -> int:
    """The median time between a member's ticks, for the median member, rounded down to a round length.

    A member's ticks are adjacent and in order.
    """
    gaps, owners = np.diff(times.astype(float)), members[1:]
    within = (owners == members[:-1]) & (gaps > 0)
    gaps, owners = gaps[within], owners[within]
    if not len(gaps):
        return _SECOND
    each = sorted(np.median(part) for part in np.split(gaps, np.flatnonzero(np.diff(owners)) + 1))
    usual = each[len(each) // 2]  # of two in the middle, the slower: their mean would be nobody's pace
    return int(_ROUND_LENGTHS[max(int(_ROUND_LENGTHS.searchsorted(1.1 * usual)) - 1, 0)])


def align(members: Ints, ticks: Records, length: int, size: int) -> tuple[Ints, Periods]:
    """Gather ticks into periods. Gives the periods' numbers, and their period-by-member arrays.

    `members` holds each tick's column, out of `size`, and each member's ticks are in order. `length` is that
    of a period, in nanoseconds.
    """
    numbers, rows = np.unique(ticks["time"] // length, return_inverse=True)
    cells, shape = rows * size + members, (len(numbers), size)
    known = ~np.isnan(ticks["return"])
    sums = np.bincount(cells[known], ticks["return"][known], shape[0] * size)
    returns = np.where(np.bincount(cells[known], minlength=len(sums)) > 0, sums, np.nan)
    next_volatility = np.zeros(len(sums))
    next_volatility[cells] = ticks["next_volatility"]  # the last one stays
    counts = np.bincount(cells, minlength=len(sums)).astype(float)
    squares, firsts = np.exp(2.0 * ticks["log_size"].astype(float)), np.ones(len(sums))
    firsts[cells[::-1]] = squares[::-1]
    totals = np.bincount(cells, squares, len(sums))
    sizes = np.sqrt(np.where(counts > 0, totals / np.maximum(counts, 1), 1))
    arrays = returns, counts, next_volatility, sizes, totals / firsts
    return numbers, Periods(*(values.reshape(shape) for values in arrays))
