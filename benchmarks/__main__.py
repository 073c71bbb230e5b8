"""Runs every benchmark: `scripts/benchmark`."""

import importlib

SPEED = "kernels", "baskets", "reader", "service", "latency", "faults"

for name in (*SPEED, "forecasts", "horizons", "papers"):
    importlib.import_module(f"benchmarks.{name}").main()
