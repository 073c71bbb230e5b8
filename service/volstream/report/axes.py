"""Ranges of axes, and their round ticks."""

import math
from dataclasses import dataclass

import numpy as np

from volkernels.arrays import Floats, Ints

_MOST_TIME_TICKS, _LETTERS_ACROSS = 9, 125
_TIME_STEPS = {
    "s": (1, 5, 15, 30),
    "m": (1, 5, 15, 30, 60, 180, 360, 720),
    "D": (1, 2, 4, 7, 14),
    "M": (1, 2, 3, 6),
    "Y": (1, 2, 5, 10, 20, 50, 100),
}


@dataclass(frozen=True)
class Axis:
    """The range of one axis in the data's units, and the label at each of its ticks."""

    low: float
    high: float
    ticks: dict[float, str]
    title: str = ""


def _round_ticks(low: float, high: float, least_step: float = 0.0) -> list[float]:
    rough = max((high - low) / 7, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    return [step * k for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def covering(*values: Floats, title: str = "", percent: bool = False) -> Axis:
    """An axis that spans zero and all the finite values, with a margin."""
    known = np.concatenate([[0.0], *values])
    known = known[np.isfinite(known)]
    low, high = 1.05 * float(known.min()), 1.05 * float(known.max())
    if high - low < 1e-100:
        low, high = -0.01, 0.01
    ticks = {tick: f"{100 * tick:g}%" if percent else f"{tick:g}" for tick in _round_ticks(low, high)}
    return Axis(low, high, ticks, title)


def counting(first: int, last: int, title: str) -> Axis:
    """An axis for the whole numbers from `first` to `last`, with half a step of room at each end."""
    ticks = {tick: f"{tick:,.0f}" for tick in _round_ticks(first, last, least_step=1)}
    return Axis(first - 0.5, last + 0.5, ticks, title)


def _round_times(first: np.datetime64, last: np.datetime64) -> list[np.datetime64]:
    for unit, steps in _TIME_STEPS.items():
        start, end = (int(moment.astype(f"datetime64[{unit}]").astype(np.int64)) for moment in (first, last))
        for step in steps:
            if end - start < _MOST_TIME_TICKS * step - step:
                epoch = 1970 if unit == "Y" else 0  # years are round in the calendar, not since 1970
                offset = -(start + epoch) % step
                return list(np.arange(start + offset, end + 1, step).astype(f"datetime64[{unit}]"))
    raise AssertionError("nanoseconds span less than 800 years")


def timeline(times: Ints | None, size: int) -> Axis:
    """The axis of time. Returns stand at 1 to `size`, evenly spaced, so nights and weekends take no room."""
    if times is None:
        return counting(1, size, "number of the return")
    moments = (times // 10**9).astype("datetime64[s]")
    ticks: dict[float, str] = {}
    for moment in _round_times(moments[0], moments[-1]):
        place = int(moments.searchsorted(moment))
        # A round time may fall in a gap, so the label is that of the return after it.
        label = str(moments[place].astype(moment.dtype)).replace("T", " ")
        has_room = place + 1 - max(ticks, default=-size) > size * (len(label) + 1) / _LETTERS_ACROSS
        if moment >= moments[0] and has_room:
            ticks[place + 1] = label
    if all(" " in label for label in ticks.values()):
        day = str(moments[0].astype("datetime64[D]"))
        short = {at: label[11:] if label.startswith(day) else label[5:] for at, label in ticks.items()}
        return Axis(0.5, size + 0.5, short, f"UTC, from {day}")
    return Axis(0.5, size + 0.5, ticks)
