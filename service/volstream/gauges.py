"""The series that are read off the node's state when Prometheus asks."""

import time
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from volstream.engine import health
from volstream.node import Node
from volstream.queries.api import Queries
from volstream.v1.estimates_pb2 import BasketEstimate

_OF_BASKETS: dict[str, tuple[str, Callable[[BasketEstimate], float | None]]] = {
    "volatility": ("Of the portfolio, in the next period", lambda one: one.portfolio_volatility),
    "value_at_risk": ("At 1%, in the next period", lambda one: one.portfolio_risks[0].value_at_risk),
    "expected_shortfall": (
        "At 1%, in the next period",
        lambda one: one.portfolio_risks[0].expected_shortfall,
    ),
    "covered_ratio": ("The share of the weight that the numbers cover", lambda one: one.covered_weight),
    "breaches": (
        "Of the 1% value at risk, in the last 250 periods",
        lambda one: one.breach_record.recent_breaches,
    ),
    "kupiec_p_value": (
        "Of the breaches in all scored periods",
        lambda one: (
            one.breach_record.kupiec_p_value if one.breach_record.HasField("kupiec_p_value") else None
        ),
    ),
    "traffic_light": (
        "The Basel zone: 0 is green, 1 yellow and 2 red",
        lambda one: {"green": 0, "yellow": 1, "red": 2}.get(one.breach_record.traffic_light),
    ),
}


def _gauge(name: str, description: str, value: float) -> Metric:
    return GaugeMetricFamily(f"volstream_{name}", description, value)


def _labelled(name: str, description: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"volstream_{name}", description, labels=[label])
    for text, value in values.items():
        family.add_metric([text], value)
    return family


class Gauges(Collector):
    """The collector of all gauges. It has no state: it reads the node and the queries at each scrape."""

    def __init__(self, node: Node, queries: Queries) -> None:
        self._node, self._queries = node, queries

    def collect(self) -> Iterator[Metric]:
        """Every gauge."""
        yield _gauge("subscribers", "Open Watch streams", len(self._queries.watch.open))
        node, shards = self._node, self._node.partitions.served
        yield _gauge("ready", "1 if the daemon has no problem to report", not node.readiness.problems)
        if node.settings.kafka:
            yield _gauge("broker_up", "1 if a broker answers", "broker" not in node.readiness.problems)
            is_stalled = any(part.startswith("registry") for part in node.readiness.problems)
            yield _gauge("registry_stalled", "1 if a partition waits for the schema registry", is_stalled)
        yield _gauge("partitions", "Input partitions served here", len(shards))
        yield _labelled(
            "lag_records",
            "Input offsets not yet applied",
            "partition",
            {str(p): n for p, n in node.partitions.lag.items()},
        )
        ages = {str(partition): time.monotonic() - shard.saved_at for partition, shard in shards.items()}
        yield _labelled(
            "snapshot_age_seconds", "Since the stored state was last up to date", "partition", ages
        )
        yield _gauge("refit_queue", "Assets that wait for a refit", node.refitter.waiting)
        yield _gauge(
            "refit_queue_age_seconds",
            "The longest that a queued asset has waited",
            node.refitter.longest_wait,
        )
        fit_ages = node.partitions.fit_ages()
        by_kind = {
            "median": float(np.median(fit_ages)) if len(fit_ages) else 0.0,
            "oldest": fit_ages.max(initial=0),
        }
        yield _labelled("fit_age_ticks", "Returns since fitted assets' latest refit", "fit", by_kind)
        yield _gauge("baskets", "Baskets defined", len(node.catalogue.all))
        yield from self._baskets()
        yield from self._assets()

    def _baskets(self) -> Iterator[Metric]:
        for name, (description, read) in _OF_BASKETS.items():
            values = {basket: read(one) for basket, one in self._queries.overview.estimates.items()}
            known = {basket: value for basket, value in values.items() if value is not None}
            yield _labelled(f"basket_{name}", description, "basket", known)

    def _assets(self) -> Iterator[Metric]:
        node = self._node
        flags = np.concatenate([np.empty(0, np.int64), *(flags for _, _, flags in node.partitions.flags())])
        statuses = health.statuses(flags)
        by_status = {status.name.lower(): int((statuses == status).sum()) for status in health.Status}
        yield _labelled("assets", "Assets served here", "status", by_status)
        by_warning = {code: int(np.count_nonzero(flags & flag)) for code, flag in health.CODES.items()}
        yield _labelled("asset_warnings", "Assets that carry each warning", "warning", by_warning)
        chosen = {
            name: asset for name in node.settings.metric_assets for _, asset in node.partitions.copies(name)
        }
        for name, field in (
            ("volatility", "volatility"),
            ("next_volatility", "next_volatility"),
            ("ticks", "count"),
        ):
            values = {text: float(asset.latest[field]) for text, asset in chosen.items()}
            yield _labelled(f"asset_{name}", "Of each asset in metric_assets", "asset", values)
