"""Each asset's latest ticks, with what was served after them, in ring buffers."""

import mmap
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from volkernels.arrays import Floats, Ints, Records

POINT = np.dtype(
    [
        ("time", "<i8"),
        ("return", "<f4"),
        ("volatility", "<f4"),
        ("next_volatility", "<f4"),
        ("log_score", "<f4"),
        ("pit", "<f4"),
        # The band, as multiples of the volatility.
        ("low", "<f2"),
        ("high", "<f2"),
    ]
)
# NumPy copies opaque rows many times faster than rows with fields.
_OPAQUE = np.dtype((np.void, POINT.itemsize))
_SLAB = 1024


def points(times: Ints, returns: Floats, estimates: Records) -> Records:
    rows = np.empty(len(times), POINT)
    rows["time"], rows["return"] = times, returns
    for name in ("volatility", "next_volatility", "log_score", "pit"):
        rows[name] = np.clip(estimates[name], -3e38, 3e38)
    volatility = np.maximum(estimates["volatility"], 1e-300)
    for name in ("low", "high"):
        rows[name] = np.minimum(estimates[name] / volatility, 6e4)
    return rows


class History:
    """Ticks are numbered from 0 for each asset; tick n sits at n modulo the window."""

    def __init__(self, window: int) -> None:
        self.window = window
        self._slabs: list[Records] = []

    def reserve(self, slots: int) -> None:
        while len(self._slabs) * _SLAB < slots:
            # Anonymous pages cost nothing until they are written, and growing copies nothing.
            memory = mmap.mmap(-1, _SLAB * self.window * POINT.itemsize, flags=mmap.MAP_PRIVATE)
            self._slabs.append(np.frombuffer(memory, _OPAQUE))

    def _places(self, slots: Ints, numbers: Ints) -> Iterator[tuple[Records, NDArray[np.bool_], Ints]]:
        slabs, places = slots // _SLAB, slots % _SLAB * self.window + numbers % self.window
        for slab in np.flatnonzero(np.bincount(slabs)).tolist():
            chosen = slabs == slab
            yield self._slabs[slab], chosen, places[chosen]

    def write(self, slots: Ints, numbers: Ints, rows: Records) -> None:
        """At most one window of rows for any one slot."""
        for slab, chosen, places in self._places(slots, numbers):
            slab[places] = rows.view(_OPAQUE)[chosen]

    def gather(self, slots: Ints, numbers: Ints) -> Records:
        rows = np.empty(len(slots), _OPAQUE)
        for slab, chosen, places in self._places(slots, numbers):
            rows[chosen] = slab[places]
        return rows.view(POINT)

    def _ring(self, slot: int) -> Records:
        first = slot % _SLAB * self.window
        return self._slabs[slot // _SLAB][first : first + self.window]

    def read(self, slot: int, first: int, end: int) -> Records:
        """A copy of ticks first to end - 1."""
        return self._ring(slot).take(np.arange(first, end), mode="wrap").view(POINT)

    def restore(self, slot: int, first: int, rows: Records) -> None:
        self._ring(slot).put(np.arange(first, first + len(rows)), rows.view(_OPAQUE), mode="wrap")
