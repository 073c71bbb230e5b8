"""Admitted ticks as the rows that the kernels take."""

import math
import struct

import numpy as np
from msgspec.structs import astuple

from volkernels.arrays import Floats, Records
from volkernels.filters.feed import NO_TIME
from volstream.engine.inputs import BAR_FIELDS, Tick

ARRIVAL = np.dtype(
    [
        ("slot", "<i8"),  # the asset's row in its group
        ("time", "<i8"),  # the tick's own, or else its arrival, in nanoseconds
        ("own_time", "<i8"),  # NO_TIME for a tick that came with none
        ("return", "<f8"),
        *((name, "<f8") for name in BAR_FIELDS),
    ]
)
_pack = struct.Struct(f"<qqqd{len(BAR_FIELDS)}d").pack
_pack_without_bar = struct.Struct(f"<qqqd{8 * len(BAR_FIELDS)}x").pack


class Arrivals:
    """Gathers a batch's ticks for one group, in order."""

    __slots__ = ("_packed", "_regressors")

    def __init__(self) -> None:
        self._packed: list[bytes] = []
        self._regressors: dict[int, dict[str, float | None]] = {}

    def add(self, slot: int, tick: Tick, log_return: float) -> None:
        """`log_return` is the tick's own, or the one that its price implies."""
        time = own_time = tick.time
        if time is None:
            time, own_time = tick.arrival, NO_TIME
        if tick.regressors:
            self._regressors[len(self._packed)] = tick.regressors
        if tick.bar is None:
            self._packed.append(_pack_without_bar(slot, time, own_time, log_return))
        else:
            self._packed.append(_pack(slot, time, own_time, log_return, *astuple(tick.bar)))

    def add_return(self, slot: int, time: int, log_return: float) -> None:
        """Of a tick that has its own time, and nothing else."""
        self._packed.append(_pack_without_bar(slot, time, time, log_return))

    def rows(self) -> Records:
        """One ARRIVAL for each tick."""
        return np.frombuffer(bytearray().join(self._packed), ARRIVAL)

    def regressor(self, name: str) -> Floats:
        """The users' values of one regressor, with NaN where a tick brought none."""
        values = np.full(len(self._packed), math.nan)
        for index, given in self._regressors.items():
            values[index] = given.get(name)
        return values
