"""Compares what the release gave with what today's code gives. Today's may hold more."""

import math

from prometheus_client.parser import text_string_to_metric_families


def differences(then, now, tolerance=0.0, path=""):
    """A line for each value in `then` that `now` lacks or has changed. `tolerance` is relative."""
    if isinstance(then, dict) and isinstance(now, dict):
        found = [f"{path}/{key} is gone" for key in then if key not in now]
        pairs = [(key, then[key], now[key]) for key in then if key in now]
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        found, pairs = [], zip(range(len(then)), then, now, strict=True)
    else:
        are_floats = isinstance(then, float) and isinstance(now, float)
        is_same = math.isclose(then, now, rel_tol=tolerance) if are_floats else then == now
        return [] if is_same else [f"{path} was {then!r:.200}, and is {now!r:.200}"]
    for key, earlier, later in pairs:
        found += differences(earlier, later, tolerance, f"{path}/{key}")
    return found


def metric_entries(daemon):
    """The type of each metric, and of each series with its labels. Values are left out."""
    entries = {}
    for family in text_string_to_metric_families(daemon.get("/metrics")[1]):
        entries[family.name] = family.type
        for sample in family.samples:
            labels = ",".join(f"{name}={value}" for name, value in sorted(sample.labels.items()))
            entries[f"{sample.name}{{{labels}}}"] = family.type
    return entries
