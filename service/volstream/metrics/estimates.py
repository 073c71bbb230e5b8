"""The series that count every estimate. A batch takes one compiled call."""

import math
import time
from collections.abc import Iterator

import numpy as np
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from volkernels.arrays import Floats, Records
from volkernels.filters import measures
from volkernels.jit import FixedTypes, kernel

_ESS_BOUNDS = (1.5, 2, 3, 4, 6, 8, 12, 16, 32, 64)
_PIT_BOUNDS = (0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999)
_BUCKET = np.dtype([("bound", "<f8"), ("count", "<i8"), ("total", "<f8")])


def _buckets(bounds: tuple[float, ...]) -> Records:
    return np.array([(bound, 0, 0.0) for bound in (*bounds, math.inf)], _BUCKET)


@kernel
def _add(buckets: Records, value: float) -> None:
    """To the first bucket whose bound is not below the value."""
    place = 0
    for k in range(len(buckets)):
        place += buckets[k].bound < value
    buckets[place].count += 1
    buckets[place].total += value


@kernel
def _count(estimates: Records, ess: Records, pits: Records, fates: Floats) -> None:
    for k in range(len(estimates)):
        estimate = estimates[k]
        fates[estimate.measure_fate] += 1
        if not math.isnan(estimate.pit):
            _add(ess, estimate.ess)
            _add(pits, estimate.pit)


def _histogram(name: str, description: str, buckets: Records) -> Metric:
    edges = [*map(str, buckets["bound"][:-1].tolist()), "+Inf"]
    counts = list(zip(edges, buckets["count"].cumsum().tolist(), strict=True))
    return HistogramMetricFamily(f"volstream_{name}", description, counts, float(buckets["total"].sum()))


class EstimateCounts(Collector):
    """Counts ticks by their filter's health, their predictive probability, and their measure's fate."""

    def __init__(self) -> None:
        self._ess, self._pits = _buckets(_ESS_BOUNDS), _buckets(_PIT_BOUNDS)
        self._fates, self._count = np.zeros(len(measures.FATES)), FixedTypes(_count)
        self._created = time.time()

    def observe(self, estimates: Records) -> None:
        """Count the filters' estimates for a batch."""
        self._count.call(estimates, self._ess, self._pits, self._fates)

    def collect(self) -> Iterator[Metric]:
        """Every series."""
        yield CounterMetricFamily(
            "volstream_ticks", "Ticks applied, replays included", self._fates.sum(), created=self._created
        )
        yield _histogram("effective_sample_size", "Of each filter update", self._ess)
        yield _histogram(
            "pit",
            "Each return's predictive probability; under calibrated forecasts, "
            "a bucket's share equals its bound",
            self._pits,
        )
        fates = CounterMetricFamily("volstream_measures", "Ranges and realised variances", labels=["result"])
        for fate, count in zip(measures.FATES[1:], self._fates[1:].tolist(), strict=True):
            fates.add_metric([fate], count, self._created)
        yield fates
