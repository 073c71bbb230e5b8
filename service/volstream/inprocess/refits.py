"""A stream's refits: in the caller's thread, or with the setting `workers` on threads of their own."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Thread

from volstream.engine.assets import Asset
from volstream.engine.engine import Engine, Outcome
from volstream.refit.attempt import Attempt, Result
from volstream.refit.queue import Reason, RefitQueue
from volstream.refit.schedule import Due, Schedule


class OwnRefits:
    """Runs the daemon's schedule, queue and jobs for one engine.

    `announce` is told of each result. When a thread has ended a job, `on_done` is called on yet another, and
    should call `collect` as soon as the engine is free.
    """

    def __init__(
        self, engine: Engine, announce: Callable[[Outcome], None], on_done: Callable[[], None]
    ) -> None:
        self._on_done = on_done
        self._engine, self._announce, self._schedule = engine, announce, Schedule(engine.settings)
        self._workers = engine.settings.workers
        self._threads = ThreadPoolExecutor(self._workers, "volstream-refit") if self._workers else None
        self._queue: RefitQueue[str] = RefitQueue()
        self._under_way: dict[str, tuple[Attempt, Future[Result]]] = {}

    def consider(self, outcome: Outcome) -> None:
        """Refit those of the outcome's assets that have come due."""
        if due := self._schedule.due(self._engine, outcome):
            for one in due:
                self._enqueue(one)
            self._start_waiting()

    def request(self, partition: int, asset: Asset) -> None:
        """Refit an asset because the user asks."""
        self._enqueue(Due(asset, Reason.REQUESTED, 0.0))
        self._start_waiting()

    def is_pending(self, partition: int, asset: Asset) -> bool:
        """Whether the asset's refit is queued or under way."""
        return asset.name in self._queue or asset.name in self._under_way

    def _enqueue(self, due: Due) -> None:
        if due.asset.name not in self._under_way:
            self._queue.add(due.asset.name, due.reason, due.drift, now=0.0)

    def _start_waiting(self) -> None:
        while self._queue and (self._threads is None or len(self._under_way) < self._workers):
            name, place = self._queue.pop()
            if (asset := self._engine.assets.get(name)) is not None:
                attempt = Attempt.of(asset, place.reason)
                if self._threads is None:
                    self._conclude(attempt, attempt.run())
                else:
                    running = self._threads.submit(attempt.run)
                    self._under_way[asset.name] = attempt, running
                    running.add_done_callback(lambda _: Thread(target=self._on_done, daemon=True).start())

    def _conclude(self, attempt: Attempt, result: Result) -> Outcome:
        outcome = attempt.conclude(self._engine, result)
        if outcome.touched:
            self._schedule.finished(attempt.asset)
        self._announce(outcome)
        return outcome

    def collect(self) -> None:
        """Adopt what the threads have finished, and give them more."""
        if self._under_way:
            for name in [name for name, (_, running) in self._under_way.items() if running.done()]:
                attempt, running = self._under_way.pop(name)
                self.consider(self._conclude(attempt, running.result()))
            self._start_waiting()

    def close(self) -> None:
        """Drop the refits that have not ended. Their assets stay due."""
        if self._threads is not None:
            self._threads.shutdown(wait=False, cancel_futures=True)
