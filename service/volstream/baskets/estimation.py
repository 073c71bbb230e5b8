"""A worker's job: estimate a basket from its members' histories, up to the latest turning point.

Parameters change only at turning points, which depend on event time alone: wherever the period's
number passes a multiple of 125, and at a few early rows. The walk starts a fixed number of rows
before the turning point. So the result does not depend on when, or on which instance, it is computed.
"""

import io
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from volkernels.arrays import Ints
from volkernels.factors import live, portfolio
from volstream.baskets.alignment import align, usual_length
from volstream.baskets.state import BasketState, points
from volstream.engine.columns import COPY, TICK, Columns

INTERVAL = 125
_EARLY_ROWS = (1, 2, 5, 10, 20, *live.EARLY_ESTIMATES)


class BasketJob(Struct, frozen=True, tag="basket"):
    """All that a worker needs to estimate a basket. `copies` and `ticks` are the bytes of a `Columns`."""

    weights: tuple[float, ...]
    """All 0 to follow the members, and no portfolio of them."""
    length: int
    """Of a period, in nanoseconds. 0 leaves it to the ticks."""
    window: int
    copies: bytes
    ticks: bytes

    def run(self) -> bytes:
        """See `estimate_basket`."""
        return estimate_basket(self)


def turning_point(numbers: Ints) -> int:
    """The last row before which parameters are estimated."""
    crossing = int(numbers.searchsorted(numbers[-1] // INTERVAL * INTERVAL)) if len(numbers) else 0
    return max([crossing, *(row for row in _EARLY_ROWS if row < len(numbers))])


def estimate_basket(job: BasketJob) -> bytes:
    """The encoded state just before the latest turning point."""
    columns = Columns(np.frombuffer(job.copies, COPY), np.frombuffer(job.ticks, TICK))
    members, ticks, weights = columns.indices(), columns.ticks, np.array(job.weights)
    length = job.length or usual_length(members, ticks["time"])
    of_ticks = ticks["time"] // length
    every = np.unique(of_ticks)
    end = turning_point(every)
    used = np.isin(of_ticks, every[max(end - (job.window - INTERVAL), 0) : end])
    numbers, periods = align(members[used], ticks[used], length, len(weights))
    rows = [*live.schedule(len(numbers)), len(numbers)]
    shares = np.abs(weights) / (np.abs(weights).sum() or 1)
    basket, tracked = live.run(periods.returns / periods.sizes, shares, rows if weights.any() else [])
    risk, steps = portfolio.run(periods, weights, rows)
    state = BasketState(length, basket, risk, points(numbers, periods, weights, tracked, steps))
    return msgspec.msgpack.encode(state, enc_hook=_save_array)


def decode_state(encoded: bytes) -> BasketState:
    """Read what `estimate_basket` gave."""
    return msgspec.msgpack.decode(encoded, type=BasketState, dec_hook=_load_array)


def _save_array(array: Any) -> bytes:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return file.getvalue()


def _load_array(_: type, saved: bytes) -> Any:
    return np.load(io.BytesIO(saved), allow_pickle=False)
