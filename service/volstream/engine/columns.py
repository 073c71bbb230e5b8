"""The recent ticks of many assets at once, as arrays, with the verdicts on them applied."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Ints, Records, joined
from volkernels.filters.outliers import WITNESSES
from volstream.engine.engine import Engine
from volstream.engine.history import converted
from volstream.engine.verdicts import RETRACTED, Suspect

# Peers exchange these two as they were first released, and the later fields apart.
_COPY = [(name, "<i8") for name in ("index", "partition", "generation", "count", "time", "flags", "ticks")]
_TICK = [("time", "<i8"), ("return", "<f4"), ("next_volatility", "<f4")]
_LATER_COPY = [
    *((name, "<i8") for name in ("revision", "verdicts")),
    *((name, "<f8") for name in ("next_volatility", "next_seasonal", "yearly_volatility")),
]
_LATER_TICK = [("log_size", "<f4")]
COPY = np.dtype(_COPY + _LATER_COPY)
"""`index` is the asset's place among those asked for, and `ticks` how many of its ticks follow. `verdicts`
changes when other ticks come to be discounted. `next_volatility` is NaN from a peer that does not send it."""
TICK = np.dtype(_TICK + _LATER_TICK)
_PACKED = [np.dtype(fields) for fields in (_COPY, _TICK, _LATER_COPY, _LATER_TICK)]
_DISCOUNTED = (*RETRACTED, "new_level")


class Columns(NamedTuple):
    """A COPY for each asset that was found, and their TICKs, asset after asset."""

    copies: Records
    ticks: Records

    @staticmethod
    def join(parts: Iterable["Columns"]) -> "Columns":
        """One after another."""
        if len(listed := list(parts)) == 1:
            return listed[0]
        return Columns(*map(joined, zip((np.empty(0, COPY), np.empty(0, TICK)), *listed, strict=True)))

    def packed(self) -> list[bytes]:
        """For a peer: the copies, the ticks, and the later fields of each."""
        return [converted(rows, dtype).tobytes() for rows, dtype in zip(self * 2, _PACKED, strict=True)]

    @staticmethod
    def unpacked(*parts: bytes) -> "Columns":
        """The inverse of `packed`. An older peer leaves the last two parts empty."""
        copies, ticks, *later = map(np.frombuffer, parts, _PACKED)
        columns = Columns(converted(copies, COPY), converted(ticks, TICK))
        columns.copies["next_volatility"], columns.copies["next_seasonal"] = np.nan, 1
        for rows, more in zip(columns, later, strict=True):
            for name in (more.dtype.names or ()) if len(more) else ():
                rows[name] = more[name]
        return columns

    def indices(self) -> Ints:
        """Of each tick's asset."""
        return np.repeat(self.copies["index"], self.copies["ticks"])

    def latest_copies(self) -> "Columns":
        """Of an asset on several partitions, keep the copy with the latest tick."""
        if np.bincount(self.copies["index"]).max(initial=0) <= 1:
            return self
        order = np.lexsort((self.copies["partition"], self.copies["time"], self.copies["index"]))
        index = self.copies["index"][order]
        kept = np.ones(len(order), bool)
        kept[order[:-1][index[:-1] == index[1:]]] = False
        return Columns(self.copies[kept], self.ticks[np.repeat(kept, self.copies["ticks"])])


def discount(ticks: Records, first_count: int, suspects: Sequence[Suspect]) -> None:
    """Apply verdicts to one asset's consecutive TICKs, of which the first has the count `first_count`.

    A retracted return is missing, and so are those among which a change of level lies. Until its retraction,
    a suspect swelled the forecasts: they become the one before it, at the sizes that the clock gave.
    """
    reversals = [suspect.count for suspect in suspects if suspect.verdict == "reversed"]
    for suspect in suspects:
        at = suspect.count - first_count
        if suspect.verdict not in _DISCOUNTED or not 0 <= at < len(ticks):
            continue
        ticks["return"][max((suspect.run_start or suspect.count) - first_count, 0) : at + 1] = np.nan
        undone = [count - first_count for count in reversals if 0 < count - suspect.count <= WITNESSES]
        end = at + WITNESSES if suspect.verdict == "isolated" else min(undone, default=at)
        if at > 0:
            sizes = np.exp(ticks["log_size"][at + 1 : end + 1] - ticks["log_size"][at])
            ticks["next_volatility"][at : at + len(sizes)] = ticks["next_volatility"][at - 1] * sizes


def recent(engine: Engine, names: Sequence[str], after_counts: Ints, limit: int) -> list[Columns]:
    """The ticks of each asset after its given count, or the latest `limit` of them."""
    parts = []
    for group, (index, slots, generations, assets) in engine.slots.of(names).items():
        latest, copies = group.latest.take(slots), np.zeros(len(slots), COPY)
        copies["index"], copies["partition"], copies["generation"] = index, engine.partition, generations
        for name in ("count", "time", "flags", "revision", "next_volatility", "next_seasonal"):
            copies[name] = latest[name]
        copies["yearly_volatility"] = latest["volatility"] * latest["yearly_factor"]
        oldest = np.maximum(latest["first"], latest["count"] - min(limit, group.history.window))
        copies["ticks"] = sizes = np.maximum(latest["count"] - np.maximum(after_counts[index], oldest), 0)
        ends = sizes.cumsum()
        numbers = np.arange(ends[-1]) + np.repeat(latest["count"] - ends, sizes)
        ticks = converted(group.history.gather(np.repeat(slots, sizes), numbers), TICK)
        for k in [k for k, asset in enumerate(assets) if asset.suspects]:
            suspects, start = assets[k].suspects, ends[k] - sizes[k]
            copies["verdicts"][k] = sum(s.count for s in suspects if s.verdict in _DISCOUNTED)
            if sizes[k]:
                discount(ticks[start : ends[k]], int(numbers[start]) + 1, suspects)
        parts.append(Columns(copies, ticks))
    return parts
