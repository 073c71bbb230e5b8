"""`volstream.Stream`."""

import contextlib
import os
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import grpc

from volstream.client import requests
from volstream.client.methods import Methods
from volstream.embedded.directory import DataDirectory
from volstream.engine.engine import Engine, Outcome
from volstream.engine.inputs import Refusal, Tick
from volstream.errors import CannotStart, Failure, Unavailable
from volstream.feeds.decode import Loose, PassedOver, Rejection, decode
from volstream.feeds.objects import Kind, TickLike, runs, to_record, to_ticks
from volstream.inprocess.host import Host, Unobserved, run_inline, run_on_own_loop
from volstream.queries.watch import BASKET_SECONDS, HEARTBEAT_SECONDS, Subscription
from volstream.settings import Basket, load_settings
from volstream.statuses import status_of
from volstream.store.shard import Shard
from volstream.v1 import service_pb2 as pb
from volstream.v1.estimates_pb2 import Estimate


class StreamError(grpc.RpcError):
    """The error that a client would have got from a daemon."""

    def __init__(self, method: str, error: Exception) -> None:
        self._code, self._details = status_of(method, error)
        super().__init__(f"{self._code}: {self._details}")

    def code(self) -> grpc.StatusCode:
        """Its gRPC status."""
        return grpc.StatusCode[self._code]

    def details(self) -> str:
        """What went wrong."""
        return self._details


@contextlib.contextmanager
def _as_value_error() -> Iterator[None]:
    try:
        yield
    except CannotStart as error:
        raise ValueError(str(error)) from None


class Stream(Methods):
    """The daemon's engine in your own process, with `Client`'s methods and replies.

    >>> stream = Stream(periods_per_year=252)
    >>> stream.publish({"asset": "SPX", "price": price} for price in (100, 101, 99.5, 100.2)).accepted
    4
    >>> 0.005 < stream.get("SPX").next_volatility < 0.05
    True

    Args:
        **settings: The daemon's, by name. Variables and files of settings are not read. A refit runs within
            the `publish` that makes it due, unless `workers` gives it threads of its own. With `data_dir`,
            the stream starts from what that directory holds, a daemon's or a stream's, and `close` saves
            there.

    Any thread may call it. Nothing is durable until it is saved.
    """

    def __init__(self, **settings: Any) -> None:
        values = {name: os.fspath(v) if isinstance(v, os.PathLike) else v for name, v in settings.items()}
        chosen = load_settings(values=values, environment={})
        if chosen.kafka:
            raise ValueError("a Stream reads no Kafka topic: pass it the records, or run a daemon")
        engine, baskets = Engine(chosen), list[Basket]()
        self._directory: DataDirectory | None = None
        if "data_dir" in settings:
            with _as_value_error(), contextlib.ExitStack() as on_failure:
                self._directory = directory = DataDirectory(Path(chosen.data_dir))
                on_failure.callback(directory.close)
                directory.open()
                recovery = directory.recover(
                    lambda _, store, source: Shard(engine, store, source, Unobserved())
                )
                _, baskets = run_on_own_loop(recovery)
                on_failure.pop_all()
        self._host, self._closed = Host(engine, baskets, self._adopt_refits), False
        self._lock = threading.RLock()
        self._changed, self._watchers = threading.Condition(self._lock), 0

    def _begin(self, method: str) -> float:
        """Gives the time, in seconds."""
        if self._closed:
            raise StreamError(method, Unavailable("the stream is closed"))
        self._host.catch_up(now := time.time())
        return now

    def _adopt_refits(self) -> None:
        """So that a backlog is worked off while the caller does something else."""
        with self._lock, contextlib.suppress(RuntimeError):  # no job can start once Python is exiting
            if not self._closed:
                self._host.refits.collect()
                self._wake_watchers()

    def _wake_watchers(self) -> None:
        if self._watchers:
            self._changed.notify_all()

    def call(self, method: str, request: Any) -> Any:
        """Any unary call, by its name in the API."""
        with self._lock:
            self._begin(method)
            try:
                return run_inline(self._host.queries.method(method)(request))
            except (Failure, ValueError) as error:
                raise StreamError(method, error) from None
            finally:
                self._wake_watchers()

    def _to_ticks(self, kind: Kind, items: list[Any], now: float, receipt: pb.PublishResponse) -> list[Tick]:
        """Whatever is no tick is counted in the receipt."""
        feed, milliseconds = self._host.feed, int(now * 1000)
        faults: Sequence[Refusal | Rejection]
        if kind == "message" or (kind == "mapping" and not feed.layouts):
            ticks, faults = to_ticks(items, milliseconds * 10**6)
        else:
            values, passed = list(map(to_record, items)), list[PassedOver]()
            try:
                values = feed.registry.unframe(values) if feed.registry else values
            except (Failure, ValueError) as error:
                raise StreamError("Publish", error) from None
            records = [Loose(0, value, milliseconds) for value in values]
            ticks, faults = decode(records, feed, passed, marks_refusals=True)
            receipt.passed_over += len(passed)
        for fault in faults:
            receipt.rejected[fault.reason] += 1
        return ticks

    def publish(self, ticks: Iterable[TickLike]) -> pb.PublishResponse:
        """See `Client.publish`. No message is made of the ticks on their way."""
        receipt, whole = pb.PublishResponse(), Outcome()
        for kind, part in runs(ticks, requests.TICKS_PER_CALL):
            with self._lock:
                now = self._begin("Publish")
                checked = self._to_ticks(kind, part, now, receipt)
                whole.touched += self._host.apply(checked, now, receipt).touched
                self._wake_watchers()
        with self._lock:  # only now, so that a backlog is fitted once and whole
            self._host.refits.consider(whole)
            self._wake_watchers()
        return receipt

    def get(self, asset: str) -> Estimate:
        """See `Client.get`. No request is made for an asset that is here."""
        with self._lock:
            self._begin("GetVolatility")
            self._host.consult_peers()
            encoded = self._host.local.encoded(asset)
        return Estimate.FromString(encoded) if encoded else super().get(asset)

    def watch(
        self,
        assets: str | Iterable[str] = (),
        baskets: str | Iterable[str] = (),
        *,
        min_interval_seconds: float = 0.0,
        resume: bool = False,
    ) -> Iterator[pb.WatchResponse]:
        """See `Client.watch`. It ends when the stream is closed, so there is nothing to `resume`."""
        request, subscribed = requests.watch(assets, baskets, min_interval_seconds), contextlib.ExitStack()
        with self._lock:
            try:
                subscription = subscribed.enter_context(self._host.queries.watch.subscribe(request))
            except (Failure, ValueError) as error:
                raise StreamError("Watch", error) from None
            self._watchers += 1
        try:
            while replies := self._next_round(subscription):
                round_at = time.monotonic() + min_interval_seconds
                yield from map(pb.WatchResponse.FromString, replies)
                time.sleep(max(round_at - time.monotonic(), 0))
        finally:
            with self._lock:
                self._watchers -= 1
                subscribed.close()

    def _next_round(self, subscription: Subscription) -> list[bytes]:
        """Waits for changes, or until a heartbeat is due. It is empty once the stream is closed."""
        heartbeat_at = time.monotonic() + HEARTBEAT_SECONDS
        with self._lock:
            while not self._closed:
                self._host.catch_up(time.time())
                self._host.consult_peers()
                for name in subscription.request.baskets:
                    run_inline(subscription.look_at_basket(name))
                if count := subscription.gather():
                    return [subscription.message() for _ in range(count)]
                if time.monotonic() >= heartbeat_at:
                    return [subscription.heartbeat()]
                self._changed.wait(BASKET_SECONDS)
        return []

    def save(self, directory: str | os.PathLike[str] | None = None) -> None:
        """Store every asset and basket as a data directory, which a daemon or another stream can open.

        Args:
            directory: It is created if need be, and what it held is replaced. By default it is `data_dir`.
        """
        own = self._directory
        with self._lock, _as_value_error(), contextlib.ExitStack() as files:
            if own is not None and (directory is None or Path(directory).resolve() == own.path.resolve()):
                target = own
            elif directory is None:
                raise ValueError("name a directory, since the stream has no data_dir or is closed")
            else:
                target = files.enter_context(contextlib.closing(DataDirectory(Path(directory))))
                target.open()
            run_on_own_loop(target.replace(self._host.engine, self._host.catalogue.stored.values()))

    def close(self) -> None:
        """Save to `data_dir`, if there is one, and end every `watch`."""
        with self._lock:
            if self._directory is not None:
                self.save()
                self._directory.close()
            self._directory, self._closed = None, True
            self._host.refits.close()
            self._changed.notify_all()
