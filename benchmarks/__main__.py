"""Runs every benchmark: `scripts/benchmark`."""

import importlib

for name in ("kernels", "baskets", "reader", "service", "faults", "forecasts", "horizons", "papers"):
    importlib.import_module(f"benchmarks.{name}").main()
