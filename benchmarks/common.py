"""What the benchmarks share."""

import time
from pathlib import Path

import numpy as np
from arch import arch_model

from volstream.tables import table


def cpu_seconds(work, repeats=5):
    """The least CPU time of several runs, after one that may compile."""
    work()
    times = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def garch_seconds(returns):
    """The yardstick: one fit of GJR-GARCH with t errors."""
    return cpu_seconds(lambda: arch_model(100 * np.asarray(returns), p=1, o=1, q=1, dist="t").fit(disp="off"))


def resident_mib(pid, field="VmRSS"):
    """`VmHWM` gives the peak."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def show(title, header, rows):
    print(f"\n{title}\n{table(header, rows)}", flush=True)
