"""What the rules for outliers have made of an asset's surprising returns, and what that means for its
history.

A verdict never deletes a tick. It only says how a model should read it: a retracted return is missing, and
the returns before a change of level are brought to the latest level's scale. So a later fit can overturn it.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from volkernels.arrays import Floats, Ints, Record
from volkernels.filters import outliers

NAMES = {
    outliers.SUSPECTED: "pending",
    outliers.CONFIRMED: "confirmed",
    outliers.ISOLATED: "isolated",
    outliers.REVERSED: "reversed",
    outliers.NEW_LEVEL: "new_level",
}
RETRACTED = ("isolated", "reversed")


class Suspect(Struct, frozen=True):
    """A tick that the model could not explain, and the verdict on it."""

    count: int
    time: int
    value: float
    verdict: str
    run_start: int = 0
    """Of a change of level: the count of the first tick that spoke for it, if that is known."""


def with_verdict(suspects: Sequence[Suspect], estimate: Record, time: int, value: float) -> list[Suspect]:
    """The list after a tick whose estimate carries a verdict. The last entry is the one it is about."""
    verdict, count = NAMES[estimate["verdict"]], int(estimate["count"])
    earlier = "confirmed" if verdict == "pending" else verdict  # a larger return has followed it
    judged = [replace(s, verdict=earlier) if s.verdict == "pending" else s for s in suspects]
    if verdict == "new_level":
        run_start = int(estimate["run_start"])
        judged = [replace(s, run_start=run_start) if s.count >= run_start else s for s in judged]
        judged.append(Suspect(count, time, value, verdict, run_start))
    elif verdict in ("pending", "reversed"):
        judged.append(Suspect(count, time, value, verdict))
    return judged


class Reading(NamedTuple):
    """Returns as a model should see them."""

    returns: Floats
    factors: Floats
    """What each was multiplied by."""


def typical_size(returns: Floats) -> float:
    """The standard deviation that their median size implies, or 0 if they have none."""
    sizes = np.abs(returns[np.abs(returns) > 0])
    return float(np.median(sizes)) / 0.6745 if len(sizes) else 0.0


def _level_runs(suspects: Sequence[Suspect], first_count: int) -> list[slice]:
    """For each change of level, the positions of the ticks that were its evidence."""
    ends = {s.run_start or s.count: s.count for s in suspects if s.verdict == "new_level"}
    return [
        slice(max(start - first_count, 0), end + 1 - first_count)
        for start, end in sorted(ends.items())
        if end >= first_count
    ]


def read(returns: Floats, first_count: int, suspects: Sequence[Suspect]) -> Reading:
    """Apply the verdicts to consecutive returns, of which the first has the count `first_count`."""
    returns, factors = returns.copy(), np.ones(len(returns))
    retracted: Ints = np.array([s.count - first_count for s in suspects if s.verdict in RETRACTED], np.int64)
    returns[retracted[retracted >= 0]] = np.nan
    if runs := _level_runs(suspects, first_count):
        latest = typical_size(returns[runs[-1].start :])
        for start, end in itertools.pairwise([0, *(run.start for run in runs)]):
            if latest and (size := typical_size(returns[start:end])):
                factors[start:end] = latest / size
        for run in runs:  # the change lies somewhere among these, so their scale is in doubt
            returns[run] = np.nan
    return Reading(returns * factors, factors)
