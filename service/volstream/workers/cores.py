"""How many processors the daemon may use."""

import contextlib
import math
import os
from pathlib import Path

_MOST_WORKERS = 4


def _quota(directory: Path) -> float:
    """The limit that one control group sets, in cores: version 2's file, or else version 1's pair."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError, ZeroDivisionError):  # "max" is no number
            quota, period = map(int, " ".join((directory / name).read_text() for name in names).split())
            return quota / period if quota > 0 else math.inf
    return math.inf


def cpu_limit(root: Path = Path("/")) -> float:
    """The tightest limit of this process's control groups and their parents, in cores. Infinite if none."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    limit = math.inf
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or "cpu" in controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):  # a container may see its own group as the root
                limit = min(limit, _quota(root / "sys/fs/cgroup" / controllers / group))
    return limit


def usable_cores(root: Path = Path("/")) -> int:
    """The whole cores that this process may run on, within a container's limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.floor(min(cores, cpu_limit(root)))


def default_workers(root: Path = Path("/")) -> int:
    """One for each core but the daemon's own: at least 1, and at most 4."""
    return max(1, min(_MOST_WORKERS, usable_cores(root) - 1))
