"""The recent ticks of many assets at once, as arrays."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Ints, Records, joined
from volstream.engine.engine import Engine

COPY = np.dtype(
    [(name, "<i8") for name in ("index", "partition", "generation", "count", "time", "flags", "ticks")]
)
"""`index` is the asset's place among those asked for, and `ticks` how many of its ticks follow."""
TICK = np.dtype([("time", "<i8"), ("return", "<f4"), ("next_volatility", "<f4")])


class Columns(NamedTuple):
    """A COPY for each asset that was found, and their TICKs, asset after asset."""

    copies: Records
    ticks: Records

    @staticmethod
    def join(parts: Iterable["Columns"]) -> "Columns":
        return Columns(*map(joined, zip((np.empty(0, COPY), np.empty(0, TICK)), *parts, strict=True)))

    def indices(self) -> Ints:
        """Of each tick's asset."""
        return np.repeat(self.copies["index"], self.copies["ticks"])

    def latest_copies(self) -> "Columns":
        """Of an asset on several partitions, keep the copy with the latest tick."""
        order = np.lexsort((self.copies["partition"], self.copies["time"], self.copies["index"]))
        index = self.copies["index"][order]
        kept = np.ones(len(order), bool)
        kept[order[:-1][index[:-1] == index[1:]]] = False
        return (
            self
            if kept.all()
            else Columns(self.copies[kept], self.ticks[np.repeat(kept, self.copies["ticks"])])
        )


def recent(engine: Engine, names: Sequence[str], after_counts: Ints, limit: int) -> list[Columns]:
    """The ticks of each asset after its given count, or the latest `limit` of them."""
    parts = []
    for group, (index, slots, generations) in engine.slots.of(names).items():
        latest, copies = group.latest.take(slots), np.empty(len(slots), COPY)
        copies["index"], copies["partition"], copies["generation"] = index, engine.partition, generations
        for name in ("count", "time", "flags"):
            copies[name] = latest[name]
        oldest = np.maximum(latest["first"], latest["count"] - min(limit, group.history.window))
        copies["ticks"] = sizes = np.maximum(latest["count"] - np.maximum(after_counts[index], oldest), 0)
        numbers = np.arange(sizes.sum()) + np.repeat(latest["count"] - sizes.cumsum(), sizes)
        points = group.history.gather(np.repeat(slots, sizes), numbers)
        ticks = np.empty(len(points), TICK)
        for name in TICK.names or ():
            ticks[name] = points[name]
        parts.append(Columns(copies, ticks))
    return parts
