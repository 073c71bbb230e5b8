"""How long work shares the event loop with calls.

A gRPC call needs several turns of the loop. If each turn also held a slice of other work, the call would
wait for all of those slices.
"""

import asyncio
import time

_TURNS_OF_A_CALL = 8
_SHORTEST_SLICE, _LONGEST_SLICE = 0.0005, 0.004


async def give_way() -> None:
    """Let the calls that came during a slice of work run to their end. An empty turn takes microseconds."""
    for _ in range(_TURNS_OF_A_CALL):
        await asyncio.sleep(0)


class Pacer:
    """Cuts a long job into short slices. They grow when the loop is busy, so that the job still ends soon."""

    def __init__(self) -> None:
        self._until = time.perf_counter() + _SHORTEST_SLICE

    async def step(self) -> None:
        if (paused := time.perf_counter()) > self._until:
            await give_way()
            now = time.perf_counter()
            self._until = now + min(max((now - paused) / 3, _SHORTEST_SLICE), _LONGEST_SLICE)
