"""Runs every benchmark: `scripts/benchmark`."""

import subprocess
import sys

SPEED = (
    "peers",
    "kernels",
    "refits",
    "vectors",
    "baskets",
    "reader",
    "service",
    "latency",
    "memory",
    "soak",
    "faults",
)

# A process each, because some fork, which is unsafe once another has started JAX's or gRPC's threads.
for name in (*SPEED, "forecasts", "intraday", "measures", "panels", "horizons", "risk", "papers"):
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
