"""A thread for forecasts and baskets, so that they hold up neither ingestion nor cheap calls."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from volstream import limits
from volstream.errors import Exhausted

Result = TypeVar("Result")


class Lane:
    """One thread and its bounded queue."""

    def __init__(self, name: str) -> None:
        self._name, self._waiting = name, 0
        self._thread = ThreadPoolExecutor(1, thread_name_prefix=name)

    async def run(self, work: Callable[[], Result]) -> Result:
        """Do the work on the thread, and give its result. Raises Exhausted if too much is waiting."""
        if self._waiting >= limits.QUEUED_COMPUTATIONS:
            raise Exhausted(f"{limits.QUEUED_COMPUTATIONS} {self._name} are waiting already")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        finally:
            self._waiting -= 1

    def close(self) -> None:
        """Drop the work that waits. What is running is left to finish."""
        self._thread.shutdown(wait=False, cancel_futures=True)
