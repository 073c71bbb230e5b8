"""Runs every benchmark: `scripts/benchmark`."""

import importlib

SPEED = "peers", "kernels", "vectors", "baskets", "reader", "service", "latency", "soak", "faults"

for name in (*SPEED, "forecasts", "horizons", "papers"):
    importlib.import_module(f"benchmarks.{name}").main()
