"""Each asset's latest ticks, with what was served after them."""

import functools
import itertools
from typing import Any

import numpy as np

from volkernels.arrays import Floats, Ints, Records
from volkernels.jit import FixedTypes, kernel
from volkernels.models.base import Model
from volstream.engine.chunks import CHUNK_TICKS, pack, unpack

_POINT = [
    ("time", "<i8"),
    ("return", "<f4"),
    ("used", "<f4"),  # the return as the feed's rules passed it on, with the clock's size still in it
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
STEP = 25
"""A snapshot adds to the latest chunk every so many ticks."""
_GROWTH = 64
_SIZE_STEPS = 1024  # the log of the clock's size is rounded, so that it compresses


def carried_field(column: str) -> str:
    """The field that holds a regressor's value for the next tick."""
    return f"next_{column}_regressor"


def extra_fields(model: Model) -> tuple[str, ...]:
    """The fields of the model's points, after those that all formats have had."""
    jumps = ("jump_probability",) if model.has_jumps else ()
    return (*jumps, *map(carried_field, model.regressors.carried), "log_size", "measure")


@functools.cache
def point_type(extras: tuple[str, ...]) -> np.dtype[Any]:
    """The type of a point with these extra fields."""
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
def _fill(arrivals: Records, ticks: Records, estimates: Records, rows: Records) -> None:
    for k in range(len(rows)):
        row, estimate = rows[k], estimates[k]
        size = ticks[k].seasonal
        row["time"], row["return"], row["used"] = (
            arrivals[k].time,
            arrivals[k]["return"],
            size * ticks[k].used,
        )
        row.log_size = round(np.log(size) * _SIZE_STEPS) / _SIZE_STEPS if size != 1 else 0.0
        # The root of the measure as the feed's rules passed it on, like `used`; or 0.
        root = size * np.exp(0.5 * ticks[k].log_measure)
        row.measure = min(root, 3e38) if root > 0 else 0.0
        row.volatility, row.next_volatility = (
            min(estimate.volatility, 3e38),
            min(estimate.next_volatility, 3e38),
        )
        row.log_score, row.pit = -3e38 if estimate.log_score < -3e38 else estimate.log_score, estimate.pit
        row.low = row.high = 0
        if estimate.low > 0:
            row.low = round(max(np.log(estimate.low / estimate.volatility), -30) / BAND_UNIT)
            row.high = round(min(np.log(estimate.high / estimate.volatility), 30) / BAND_UNIT)


@kernel
def _append(rings: Records, ends: Ints, slots: Ints, rows: Records, first: int) -> int:
    """Write rows from `first` on, until one completes a chunk. Gives its index, or -1 after the last row."""
    for k in range(first, len(slots)):
        ring, place = rings[slots[k]], ends[slots[k]] % CHUNK_TICKS
        ends[slots[k]] += 1
        for word in range(rows.shape[1]):
            ring[place, word] = rows[k, word]
        if place == CHUNK_TICKS - 1:
            return k
    return -1


class History:
    """Ticks are numbered from 0 for each asset, and tick n belongs to chunk n // CHUNK_TICKS.

    A ring holds each asset's latest CHUNK_TICKS. Every whole chunk that reaches into the window is kept
    packed, as the very bytes that a snapshot stores.
    """

    def __init__(self, window: int, dtype: np.dtype[Any]) -> None:
        self.window, self.dtype = window, dtype
        self.chunks: list[dict[int, bytes]] = []
        """For each slot, by number, oldest first."""
        # NumPy copies plain words many times faster than rows with fields.
        self._rings = np.zeros((0, CHUNK_TICKS, dtype.itemsize // 4), np.uint32)
        self._ends = np.zeros(0, np.int64)
        self._new = np.empty(0, dtype)
        """The latest batch's points. Making the array costs more than filling it with a few."""
        self._new_words = self._words(self._new)
        self._fill, self._append = FixedTypes(_fill), FixedTypes(_append)

    def _words(self, rows: Records) -> Records:
        return rows.view(np.uint32).reshape(len(rows), self._rings.shape[2])

    def _points(self, words: Records) -> Records:
        return np.frombuffer(words, self.dtype)

    def reserve(self, slots: int) -> None:
        """Make room for this many."""
        if slots > len(self._ends):
            # In place, which spares a second copy of a large array. No view of these outlives a call.
            self._rings.resize((slots + _GROWTH, *self._rings.shape[1:]), refcheck=False)
            self._ends.resize(slots + _GROWTH, refcheck=False)
            self.chunks += [{} for _ in range(len(self.chunks), len(self._ends))]

    def clear(self, slot: int) -> None:
        """Forget a slot's ticks."""
        self.chunks[slot], self._ends[slot] = {}, 0

    def record(
        self,
        model: Model,
        slots: Ints,
        arrivals: Records,
        ticks: Records,
        estimates: Records,
        carried: Floats | None,
    ) -> None:
        """Add a point for each tick of a batch.

        `carried` has a column for each of the model's carried regressors.
        """
        if len(self._new) != len(slots):
            self._new = np.empty(len(slots), self.dtype)
            self._new_words = self._words(self._new)
        self._fill.call(arrivals, ticks, estimates, self._new)
        if model.has_jumps:
            self._new["jump_probability"] = estimates["jump_probability"]
        if carried is not None:
            for index, column in enumerate(model.regressors.carried):
                self._new[carried_field(column)] = carried[:, index]
        self._append_words(slots, self._new_words)

    def append(self, slots: Ints, rows: Records) -> None:
        """Add each row to its slot's history. Both arrays are contiguous."""
        self._append_words(slots, self._words(rows))

    def _append_words(self, slots: Ints, words: Records) -> None:
        k = -1
        while (k := self._append.call(self._rings, self._ends, slots, words, k + 1)) >= 0:
            slot = slots.item(k)
            chunks, end = self.chunks[slot], self._ends.item(slot)
            chunks[end // CHUNK_TICKS - 1] = pack(self._points(self._rings[slot]))
            while (oldest := next(iter(chunks))) < (end - self.window) // CHUNK_TICKS:
                del chunks[oldest]

    def gather(self, slots: Ints, numbers: Ints) -> Records:
        """Quickest when each slot's ticks are adjacent."""
        places, rings = numbers % CHUNK_TICKS, self._rings.reshape(-1, self._rings.shape[2])
        words = rings.take(slots * CHUNK_TICKS + places, axis=0)
        if len(older := np.flatnonzero(numbers < self._ends[slots] - CHUNK_TICKS)):
            owners, chunks = slots[older], numbers[older] // CHUNK_TICKS
            starts = np.flatnonzero(np.diff(owners, prepend=-1) | np.diff(chunks, prepend=-1))
            for first, end in itertools.pairwise([*starts.tolist(), len(older)]):
                chunk = self._words(unpack(self.chunks[owners[first]][chunks[first]], self.dtype))
                words[older[first:end]] = chunk.take(places[older[first:end]], axis=0)
        return self._points(words)

    def read(self, slot: int, first: int, end: int) -> Records:
        """A copy of ticks first to end - 1."""
        return self.gather(np.full(max(end - first, 0), slot), np.arange(first, end))

    def unfinished(self, slot: int, end: int) -> Records:
        """A copy of the latest chunk, from its start to tick end - 1."""
        return self._points(self._rings[slot, : end % CHUNK_TICKS].copy())

    def load(self, slot: int, chunks: dict[int, bytes], end: int, unfinished: Records) -> None:
        """`unfinished` holds the points after the last whole chunk."""
        self._ends[slot], oldest = end, (end - self.window) // CHUNK_TICKS
        self.chunks[slot] = {number: packed for number, packed in chunks.items() if number >= oldest}
        if last := chunks.get(end // CHUNK_TICKS - 1):
            self._rings[slot] = self._words(unpack(last, self.dtype))
        self._rings[slot, : len(unfinished)] = self._words(unfinished)

    def cut(self, slot: int, end: int) -> bool:
        """Forget a slot's ticks from number `end` on. Says whether that crosses a multiple of STEP."""
        former = self._ends.item(slot)
        is_in_ring = end // CHUNK_TICKS == former // CHUNK_TICKS
        unfinished = (
            self.unfinished(slot, end) if is_in_ring else self.read(slot, end - end % CHUNK_TICKS, end)
        )
        chunks = {n: packed for n, packed in self.chunks[slot].items() if n < end // CHUNK_TICKS}
        self.load(slot, chunks, end, unfinished)
        return end < former // STEP * STEP

    def copy_from(self, slot: int, source: "History", source_slot: int) -> None:
        """Take over another history's ticks, whose points may have other fields."""
        end, chunks = int(source._ends[source_slot]), source.chunks[source_slot]
        if source.dtype != self.dtype:
            chunks = {n: pack(converted(unpack(c, source.dtype), self.dtype)) for n, c in chunks.items()}
        self.load(slot, chunks, end, converted(source.unfinished(source_slot, end), self.dtype))
