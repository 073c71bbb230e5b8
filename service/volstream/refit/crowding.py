"""Makes refits rest while the daemon itself is short of a core.

A worker's low priority is not enough. Linux counts its core as busy, and so leaves the daemon, its gateway
and whatever else runs here queueing for the others.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from pathlib import Path

_TOLERATED_SHARE = 0.2
"""Of its time, that the event loop may spend waiting for a core."""
_REST_PER_SECOND_LOST = 40
_MOST_REST_PER_SECOND, _LONGEST_REST = 4, 1.0


def seconds_waited() -> float:
    """For a core, by this thread since it began. It stays 0 on a system that does not say."""
    try:
        return int(Path("/proc/thread-self/schedstat").read_bytes().split()[1]) / 1e9
    except OSError:
        return 0.0


def rest_after(seconds: float, waited: float) -> float:
    """How long to rest after work of `seconds`, during which the event loop `waited` for a core."""
    lost = max(waited - _TOLERATED_SHARE * seconds, 0)
    return min(_REST_PER_SECOND_LOST * lost, _MOST_REST_PER_SECOND * seconds, _LONGEST_REST)


@contextlib.asynccontextmanager
async def resting_afterwards() -> AsyncIterator[None]:
    """With a core to spare there is no rest. Without, the work still has a fifth of the time."""
    started, waited = time.monotonic(), seconds_waited()
    yield
    await asyncio.sleep(rest_after(time.monotonic() - started, seconds_waited() - waited))
