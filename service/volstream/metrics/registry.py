"""Every Prometheus series. Their number does not grow with the number of assets."""

import time
from collections import Counter as Tally
from collections.abc import Sequence

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector

from volstream.engine import verdicts
from volstream.engine.inputs import REASONS
from volstream.feeds.decode import PASSING_REASONS
from volstream.metrics.estimates import EstimateCounts
from volstream.store.shard import Batch

_SECONDS = (
    *(1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05),
    *(0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120),
)
REFIT_RESULTS = ("adopted", "needless", "dropped", "declined", "failed")
INPUT_FAULTS = (
    *("offsets_expired", "topic_recreated", "partitions_added", "fenced"),
    *("truncated", "unreadable_batch", "state_lost"),
)


class Metrics:
    """One daemon's counters and histograms, in a registry of their own. `gauges.Gauges` adds the gauges."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._estimates = EstimateCounts()
        self.registry.register(self._estimates)
        self._records = self._counter("records", "Input records read")
        self._rejected = self._counter("rejected", "Records and ticks not applied", reason=REASONS)
        self._passed_over = self._counter(
            "passed_over", "Heartbeats, other channels' messages and unfinished bars", reason=PASSING_REASONS
        )
        self._batch_seconds = self._seconds("batch", "Time to decode and apply one batch")
        self._latency = self._seconds(
            "tick_latency", "From the timestamp of a batch's oldest record to its estimates"
        )
        self.suspects = self._counter(
            "suspect_ticks", "Verdicts on extreme returns", verdict=list(verdicts.NAMES.values())
        )
        self.refits = self._counter("refits", "Refits that ended", result=REFIT_RESULTS)
        self.refit_seconds = self._seconds("refit", "Time that a refit took")
        self.refit_wait_seconds = self._seconds(
            "refit_wait", "Time that an asset waited in the queue of refits"
        )
        self.worker_restarts = self._counter("worker_restarts", "Workers replaced because they died or hung")
        self.gateway_restarts = self._counter(
            "gateway_restarts", "Gateways replaced because they died or hung"
        )
        self.snapshots = self._counter("snapshots", "Snapshots attempted", result=("saved", "failed"))
        self.input_faults = self._counter("input_faults", "Upheavals of the input topic", kind=INPUT_FAULTS)
        self.expired_records = self._counter("expired_records", "Input offsets deleted before they were read")
        self.throttled = self._counter(
            "throttled", "Calls refused for a client's rate", limit=("sign_ins", "connections")
        )
        self.calls = Counter(
            "volstream_rpc", "gRPC and HTTP calls that ended", ["method", "code"], registry=self.registry
        )
        self.call_seconds = self._seconds("rpc", "Time to answer a call that is no stream", "method")

    def _counter(self, name: str, description: str, **labels: Sequence[str]) -> Counter:
        counter = Counter(f"volstream_{name}", description, list(labels), registry=self.registry)
        # A series that exists from the start lets an alert see its first increase.
        for values in labels.values():
            for value in values:
                counter.labels(value)
        return counter

    def _seconds(self, name: str, description: str, *labels: str) -> Histogram:
        return Histogram(
            f"volstream_{name}_seconds", description, labels, buckets=_SECONDS, registry=self.registry
        )

    def observe(self, batch: Batch) -> None:
        """Count a batch that has been applied: its records, rejections, time taken and estimates."""
        self._records.inc(len(batch.records))
        self._batch_seconds.observe(batch.seconds)
        if stamp := batch.records[0].timestamp:
            self._latency.observe(max(time.time() - stamp / 1000, 0))
        if batch.rejections or batch.passed:
            for reason, count in Tally(rejection.reason for rejection in batch.rejections).items():
                self._rejected.labels(reason).inc(count)
            for reason, count in Tally(passed.reason for passed in batch.passed).items():
                self._passed_over.labels(reason).inc(count)
        for estimates in batch.outcome.estimates:
            self._estimates.observe(estimates)
