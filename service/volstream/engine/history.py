"""Each asset's latest ticks, with what was served after them, in ring buffers."""

import functools
import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volkernels.arrays import Floats, Ints, Records
from volkernels.jit import kernel
from volkernels.models.base import Model

_POINT = [
    ("time", "<i8"),
    ("return", "<f4"),
    ("used", "<f4"),  # the return as the feed's rules passed it on
    ("volatility", "<f4"),
    ("next_volatility", "<f4"),
    ("log_score", "<f4"),
    ("pit", "<f4"),
    # The band, in thousandths of the log of its ratio to the volatility.
    ("low", "<i2"),
    ("high", "<i2"),
]
POINT = np.dtype(_POINT)
BAND_UNIT = 1e-3
_SLAB = 1024


def carried_field(column: str) -> str:
    return f"next_{column}_regressor"


def extra_fields(model: Model) -> tuple[str, ...]:
    return (*["jump_probability"] * model.has_jumps, *map(carried_field, model.regressors.carried))


@functools.cache
def point_type(extras: tuple[str, ...]) -> np.dtype[Any]:
    return np.dtype(_POINT + [(name, "<f4") for name in extras])


def converted(rows: Records, dtype: np.dtype[Any]) -> Records:
    """Fields that `rows` lacks are 0."""
    if rows.dtype == dtype:
        return rows
    new = np.zeros(len(rows), dtype)
    for name in set(dtype.names or ()) & set(rows.dtype.names or ()):
        new[name] = rows[name]
    return new


@kernel
def _fill(times: Ints, returns: Floats, used: Floats, estimates: Records, rows: Records) -> None:
    for k in range(len(rows)):
        row, estimate = rows[k], estimates[k]
        row["time"], row["return"], row["used"] = times[k], returns[k], used[k]
        row.volatility, row.next_volatility = (
            min(estimate.volatility, 3e38),
            min(estimate.next_volatility, 3e38),
        )
        row.log_score, row.pit = -3e38 if estimate.log_score < -3e38 else estimate.log_score, estimate.pit
        row.low = row.high = 0
        if estimate.low > 0:
            row.low = round(max(np.log(estimate.low / estimate.volatility), -30) / BAND_UNIT)
            row.high = round(min(np.log(estimate.high / estimate.volatility), 30) / BAND_UNIT)


def points(
    model: Model, times: Ints, returns: Floats, used: Floats, estimates: Records, carried: Floats
) -> Records:
    rows = np.empty(len(times), POINT)
    _fill(times, returns, used, estimates, rows)
    rows = converted(rows, point_type(extra_fields(model)))
    if model.has_jumps:
        rows["jump_probability"] = estimates["jump_probability"]
    for index, column in enumerate(model.regressors.carried):
        rows[carried_field(column)] = carried[:, index]
    return rows


class History:
    """Ticks are numbered from 0 for each asset; tick n sits at n modulo the window."""

    def __init__(self, window: int, dtype: np.dtype[Any]) -> None:
        self.window, self.dtype = window, dtype
        # NumPy copies opaque rows many times faster than rows with fields.
        self._opaque = np.dtype((np.void, dtype.itemsize))
        self._slabs: list[Records] = []

    def reserve(self, slots: int) -> None:
        while len(self._slabs) * _SLAB < slots:
            # Anonymous pages cost nothing until they are written, and growing copies nothing.
            memory = mmap.mmap(-1, _SLAB * self.window * self.dtype.itemsize, flags=mmap.MAP_PRIVATE)
            self._slabs.append(np.frombuffer(memory, self._opaque))

    def _places(
        self, slots: Ints, numbers: Ints
    ) -> Iterator[tuple[Records, NDArray[np.bool_] | slice, Ints]]:
        places = slots % _SLAB * self.window + numbers % self.window
        if len(self._slabs) == 1:
            yield self._slabs[0], slice(None), places
            return
        slabs = slots // _SLAB
        for slab in np.flatnonzero(np.bincount(slabs)).tolist():
            chosen = slabs == slab
            yield self._slabs[slab], chosen, places[chosen]

    def write(self, slots: Ints, numbers: Ints, rows: Records) -> None:
        """Of rows for the same place, the last stays."""
        for slab, chosen, places in self._places(slots, numbers):
            slab.put(places, rows.view(self._opaque)[chosen])

    def gather(self, slots: Ints, numbers: Ints) -> Records:
        rows = np.empty(len(slots), self._opaque)
        for slab, chosen, places in self._places(slots, numbers):
            rows[chosen] = slab.take(places)
        return rows.view(self.dtype)

    def _ring(self, slot: int) -> Records:
        first = slot % _SLAB * self.window
        return self._slabs[slot // _SLAB][first : first + self.window]

    def read(self, slot: int, first: int, end: int) -> Records:
        """A copy of ticks first to end - 1."""
        return self._ring(slot).take(np.arange(first, end) % self.window).view(self.dtype)

    def restore(self, slot: int, first: int, rows: Records) -> None:
        self._ring(slot).put(np.arange(first, first + len(rows)) % self.window, rows.view(self._opaque))
