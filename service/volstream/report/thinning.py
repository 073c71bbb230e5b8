"""Fewer points for a chart, with every extreme kept."""

import numpy as np

from volkernels.arrays import Floats, Ints

BUCKETS = 800
"""About one for each pixel of a wide chart."""


def _edges(size: int) -> Ints:
    return np.linspace(0, size, min(size, BUCKETS) + 1).astype(np.int64)


def envelope(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """The middle of each bucket, its least `low` and its greatest `high`. NaN where it has no value."""
    edges = _edges(len(low))
    middles = (edges[:-1] + edges[1:] - 1) / 2
    return middles, np.fmin.reduceat(low, edges[:-1]), np.fmax.reduceat(high, edges[:-1])


def extremes(values: Floats) -> Ints:
    """The positions of both ends, and of each bucket's least and greatest value."""
    edges = _edges(len(values))
    kept = [0, len(values) - 1]
    for first, bucket in zip(edges, np.split(values, edges[1:-1]), strict=False):
        if not np.isnan(bucket).all():
            kept += [first + np.nanargmin(bucket), first + np.nanargmax(bucket)]
    return np.unique(kept)


def ranks(size: int) -> Ints:
    """Of a sorted sample: all of both tails, and ever fewer towards the middle."""
    lower = np.geomspace(1, size / 2 + 1, BUCKETS // 3).astype(np.int64) - 1
    return np.unique(np.concatenate([lower, size - 1 - lower]))
