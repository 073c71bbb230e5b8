"""How long work shares the event loop with calls.

A call needs several turns of the loop. If each turn also held a slice of other work, the call would
wait for all of those slices.
"""

import asyncio
import math
import time

_TURNS_OF_A_CALL = 8
_CALLS_SECONDS = 0.01
_QUIET_SECONDS = 2.0
_BURST_SECONDS = 0.02
_SHORTEST_SLICE, _LONGEST_SLICE = 0.0005, 0.004

_called_at = -math.inf


def note_call() -> None:
    """Note that a call has just begun."""
    global _called_at
    _called_at = time.perf_counter()


def has_callers() -> bool:
    """Whether a call has come lately."""
    return time.perf_counter() - _called_at < _QUIET_SECONDS


async def give_way() -> None:
    """Let the calls that came during a slice of work run, for up to `_CALLS_SECONDS`.

    An empty turn takes microseconds.
    """
    until = time.perf_counter() + _CALLS_SECONDS
    while True:
        before = _called_at
        for _ in range(_TURNS_OF_A_CALL):
            await asyncio.sleep(0)
        if _called_at == before or time.perf_counter() > until:
            return


class Pacer:
    """Cuts a long job into short slices. They grow when the loop is busy, so that the job still ends soon."""

    def __init__(self) -> None:
        self._until = time.perf_counter() + _SHORTEST_SLICE

    async def step(self) -> None:
        if (paused := time.perf_counter()) > self._until:
            await give_way()
            now = time.perf_counter()
            self._until = now + min(max((now - paused) / 3, _SHORTEST_SLICE), _LONGEST_SLICE)


class Share:
    """Holds some work to a share of the event loop, by telling whoever has done a piece how long to rest."""

    def __init__(self, share: float, overhead: float) -> None:
        """`overhead` is what each piece costs the loop beyond the seconds that are reported."""
        self._share, self._overhead, self._free_at = share, overhead, 0.0

    def rest_after(self, busy_seconds: float) -> float:
        """In seconds. It is 0 or less while the work is within its share."""
        now, busy_seconds = time.monotonic(), busy_seconds + self._overhead
        self._free_at = max(self._free_at, now - _BURST_SECONDS) + busy_seconds / self._share
        return self._free_at - now


READERS = Share(0.5, overhead=1e-4)
"""Of subscribers, the page's viewers and the output topic together. Ingestion keeps the rest."""
