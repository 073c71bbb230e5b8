"""CPU time and peak memory of the file reader, beside pandas. Each reading has a fresh process."""

import multiprocessing
import re
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import show
from volstream.files.reader import read_returns

_PIECE = 500_000
CASES = [("ISO times", 10**6), ("ISO times", 10**7), ("German", 10**6)]
_PANDAS = {
    "ISO times": {"date_format": "ISO8601"},
    "German": {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"},
}


def write(path, spelling, rows):
    """A price for each minute."""
    prices = 100 * np.exp(np.cumsum(1e-4 * np.random.default_rng(0).standard_normal(rows)))
    with path.open("w") as file:
        file.write("time;close\n" if spelling == "German" else "time,close\n")
        for first in range(0, rows, _PIECE):
            part = prices[first : first + _PIECE].tolist()
            times = np.datetime_as_string(
                np.datetime64("2000-01-01T00:00") + first + np.arange(len(part)), "s"
            )
            for t, price in zip(times.tolist(), part, strict=True):
                if spelling == "German":
                    file.write(f"{t[8:10]}.{t[5:7]}.{t[:4]} {t[11:16]};" + f"{price:.4f}\n".replace(".", ","))
                else:
                    file.write(f"{t}Z,{price:.4f}\n")


def ours(path, spelling):
    return read_returns(str(path)).only().returns


def peer(path, spelling):
    frame = pd.read_csv(path, parse_dates=["time"], **_PANDAS[spelling])
    assert frame["time"].dtype.kind == "M"
    return np.diff(np.log(frame["close"].to_numpy()))


def _peak_mib():
    # Not ru_maxrss, which a new process inherits from its parent.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(reader, path, spelling):
    before, started = _peak_mib(), time.process_time()
    returns = reader(path, spelling)
    return time.process_time() - started, _peak_mib() - before, np.abs(returns).sum()


def main():
    rows = []
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        path = Path(folder) / "prices.csv"
        for spelling, size in CASES:
            write(path, spelling, size)
            own, other = (pool.apply(measure, (reader, path, spelling)) for reader in (ours, peer))
            assert np.isclose(own[2], other[2]), "the readers disagree"
            rows.append(
                (spelling, f"{size:,}", round(own[0], 1), round(own[1]), round(other[0], 1), round(other[1]))
            )
    header = "file", "rows", "CPU s", "added peak MiB", "pandas CPU s", "pandas added peak MiB"
    show(f"From a CSV file of prices to log returns (pandas {pd.__version__})", header, rows)


if __name__ == "__main__":
    main()
