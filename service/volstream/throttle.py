"""Limits on how fast each client address may fail to sign in, and open connections. Both ports share them."""

import asyncio
import logging
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from volstream import limits
from volstream.errors import Exhausted
from volstream.metrics.logs import event

_PAUSE_SECONDS = 1.0


class Caller(NamedTuple):
    """The far end of a connection."""

    address: str
    port: int | str


def remember(table: dict[Any, Any], key: Hashable, value: object) -> None:
    """As the latest entry. The one that was used longest ago makes room."""
    table.pop(key, None)
    table[key] = value
    if len(table) > limits.THROTTLED_CLIENTS:
        del table[next(iter(table))]


class Allowances:
    """A token bucket for each key: `burst` at once, and `per_second` in the long run."""

    def __init__(self, per_second: float, burst: int) -> None:
        self._per_second, self._burst = per_second, burst
        self._left: dict[Hashable, tuple[float, float]] = {}

    def take(self, key: Hashable, now: float) -> bool:
        """Use up one, and say whether there was one. `now` is in seconds."""
        left, since = self._left.get(key, (self._burst, now))
        left = min(left + (now - since) * self._per_second, self._burst)
        remember(self._left, key, (left - 1 if left >= 1 else left, now))
        return left >= 1


class Throttle:
    """Raises Exhausted at a client that is past a limit, and tells `count` which limit."""

    def __init__(self, count: Callable[[str], None] = lambda limit: None) -> None:
        self._count, self._paused = count, 0
        self._failures = Allowances(limits.FAILED_SIGN_INS_PER_MINUTE / 60, limits.FAILED_SIGN_INS_PER_MINUTE)
        self._connections = Allowances(limits.CONNECTIONS_PER_SECOND, limits.CONNECTION_BURST)
        self._admitted: dict[tuple[Caller, bool], None] = {}

    def _refusal(self, caller: Caller, limit: str, what: str) -> Exhausted:
        self._count(limit)
        event(logging.WARNING, "a client is past a rate limit", client=caller.address, limit=limit)
        return Exhausted(f"too many {what} from this address; try again later")

    def note_call(self, caller: Caller, *, is_signed_in: bool) -> None:
        """A connection counts at its first call. Strangers cannot use up the allowance of the others."""
        key = caller, is_signed_in
        is_new = key not in self._admitted
        if is_new and not self._connections.take((caller.address, is_signed_in), time.monotonic()):
            raise self._refusal(caller, "connections", "new connections")
        remember(self._admitted, key, None)

    async def note_failure(self, caller: Caller) -> None:
        """Past the limit, the refusal comes after a pause, which slows a client that retries at once."""
        if self._failures.take(caller.address, time.monotonic()):
            return
        refusal = self._refusal(caller, "sign_ins", "failed sign-ins")
        self._paused += 1
        try:
            await asyncio.sleep(_PAUSE_SECONDS if self._paused <= limits.PAUSED_SIGN_INS else 0)
        finally:
            self._paused -= 1
        raise refusal
