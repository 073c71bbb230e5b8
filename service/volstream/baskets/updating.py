"""Keeps baskets up to date when they are asked for. A basket that nobody reads costs nothing."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from volkernels.arrays import Ints
from volstream.baskets.estimation import BasketJob, decode_state
from volstream.baskets.state import BasketState
from volstream.baskets.tracker import MOST_NEW_PERIODS, Outdated, Tracker
from volstream.baskets.view import Horizon, LookAhead, Members, View, find_horizon
from volstream.engine.columns import Columns
from volstream.errors import Unavailable
from volstream.settings import Basket

Fetch = Callable[[Sequence[str], Ints, int], Awaitable[Columns]]
"""From names, the counts after which ticks are wanted, and the most ticks for each."""
Estimate = Callable[[BasketJob], Awaitable[bytes]]
Compute = Callable[[Callable[[], Any]], Awaitable[Any]]
"""Runs a function off the event loop."""

# Late ticks can call for one estimate after another. The workers have refits to do as well.
_REST_FACTOR = 2.0


class Sources(NamedTuple):
    """Where an updater gets its members' numbers, and where its work is done."""

    fetch: Fetch
    look_ahead: LookAhead
    estimate: Estimate
    compute: Compute


class BasketUpdater:
    """Brings one basket up to date for one caller at a time, who waits for all of the work."""

    def __init__(self, basket: Basket, window: int, sources: Sources, *, weighted: bool) -> None:
        self.basket, self._window, self._sources = basket, window, sources
        self._weights = basket.signed_weights() if weighted else (0.0,) * len(basket.members)
        self._tracker: Tracker | None = None
        self._view: View | None = None
        self._viewed: BasketState | None = None
        """The tracker's state that the view was made from."""
        self._updated_at = 0.0

    @property
    def is_starting(self) -> bool:
        """Whether a first estimate is under way while other calls run."""
        return False

    async def view(self, *, patience: float, max_age: float = 0.0) -> View:
        """The basket after all its members' ticks so far. Only `SharedBasketUpdater` heeds the arguments."""
        if self._tracker is not None:
            await self._update(self._tracker)
        if self._tracker is None or self._tracker.wants_estimate:
            await self._estimate_afresh()
        assert self._view is not None
        return self._view

    async def horizon(self, view: View, wanted: int | str) -> Horizon:
        """The members' returns from a view up to so many periods, a duration or "close"."""
        return await view.horizon(self.basket.members, wanted, self._sources.look_ahead)

    async def _view_of(self, tracker: Tracker, columns: Columns) -> View:
        """The one before, if nothing has changed."""
        state, members, last = tracker.state, Members.of(columns, len(self.basket.members)), self._view
        if last is not None and state is self._viewed and members.equals(last.members):
            if last.provisional == tracker.wants_estimate:
                return last
            return replace(last, state=replace(state), provisional=tracker.wants_estimate)
        period = await find_horizon(state, members, self.basket.members, 1, self._sources.look_ahead)
        return View(replace(state), members, period, tracker.wants_estimate)

    async def _update(self, tracker: Tracker) -> None:
        started = time.monotonic()
        columns = await self._sources.fetch(self.basket.members, tracker.counts, MOST_NEW_PERIODS)
        try:
            if len(columns.ticks):
                await self._sources.compute(lambda: tracker.add(columns))
            else:
                tracker.add(columns)
        except Outdated:
            if self._tracker is tracker:
                self._tracker = None
            return
        view = await self._view_of(tracker, columns)
        if self._tracker is tracker:
            self._view, self._viewed, self._updated_at = view, tracker.state, started

    async def _estimate_afresh(self) -> None:
        basket, size, started = self.basket, len(self.basket.members), time.monotonic()
        history = await self._sources.fetch(basket.members, np.zeros(size, np.int64), self._window)
        length, copies, ticks = round(basket.period_seconds * 1e9), history.copies, history.ticks
        job = BasketJob(self._weights, length, self._window, copies.tobytes(), ticks.tobytes())
        state = decode_state(await self._sources.estimate(job))
        tracker: Tracker = await self._sources.compute(lambda: Tracker(state, history, size))
        view = await self._view_of(tracker, history)
        self._tracker, self._view, self._viewed, self._updated_at = tracker, view, tracker.state, started


class SharedBasketUpdater(BasketUpdater):
    """The same for many callers on an event loop. They share the work, which goes on if one gives up."""

    _estimating: "asyncio.Task[None] | None" = None
    _updating: "asyncio.Task[None] | None" = None
    _rest_until = 0.0

    @property
    def is_starting(self) -> bool:
        """Whether a first estimate is under way while other calls run."""
        return self._view is None and self._estimating is not None and not self._estimating.done()

    async def view(self, *, patience: float, max_age: float = 0.0) -> View:
        """A view no more than `max_age` seconds old.

        It waits `patience` seconds for a better estimate if one is due, and for a first one as long as it
        takes.
        """
        asked = time.monotonic()
        while True:
            await self._refresh(asked - max_age)
            tracker = self._tracker
            if tracker is None or tracker.wants_estimate:
                if self._estimating is None or self._estimating.done():
                    self._estimating = _start(self._estimate_after_rest())
                if tracker is None:
                    await asyncio.shield(self._estimating)
                elif patience:
                    with contextlib.suppress(TimeoutError, Unavailable):
                        await asyncio.wait_for(asyncio.shield(self._estimating), patience)
                    await self._refresh(asked)
            if self._tracker is not None and self._view is not None:
                return self._view

    async def _refresh(self, since: float) -> None:
        while self._tracker is not None and self._updated_at < since:
            if self._updating is None or self._updating.done():
                self._updating = _start(self._update(self._tracker))
            await asyncio.shield(self._updating)

    async def _estimate_after_rest(self) -> None:
        started = time.monotonic()
        if self._tracker is not None:
            await asyncio.sleep(self._rest_until - started)
        await self._estimate_afresh()
        longest_rest = 0.5 + len(self.basket.members) / 100
        self._rest_until = time.monotonic() + min(_REST_FACTOR * (time.monotonic() - started), longest_rest)


def _start(work: Awaitable[None]) -> "asyncio.Task[None]":
    task = asyncio.ensure_future(work)
    # Its error goes to whoever waits, and there may be nobody.
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    return task
