"""What it costs to keep assets fitted under the daemon's defaults, beside a GARCH fit on the same returns."""

import asyncio
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np

import volstream
from benchmarks import load
from benchmarks.common import cpu_seconds, garch_seconds, show
from tests.support.data import series, us_stocks
from tests.support.processes import Daemons, eventually
from volstream.engine.engine import Engine
from volstream.engine.inputs import Fit, Tick
from volstream.refit.attempt import Attempt, refit_now
from volstream.refit.queue import Reason
from volstream.refit.schedule import Schedule
from volstream.settings import DAEMON_MODEL, Settings
from volstream.v1.service_pb2 import PublishRequest
from volstream.workers.pool import Pool

WINDOW, EVERY = Settings().window, Settings().refit_every
BACKLOG_ASSETS, BACKLOG_TICKS = 2000, 600


def ticks_of(returns):
    return [Tick("A", None, y, False, 0) for y in returns.tolist()]


def loaded(returns):
    engine = Engine(Settings())
    engine.apply(ticks_of(returns), 0.0)
    return engine, engine.assets["A"]


def upkeep_seconds(returns):
    """Every job that the schedule asks for once the window is full, with its copying and its adoption."""
    (engine, asset), schedule, seconds = loaded(returns[:WINDOW]), Schedule(Settings()), 0.0
    refit_now(engine, asset)
    for tick in ticks_of(returns[WINDOW:]):
        for due in schedule.due(engine, engine.apply([tick], 0.0)):
            started = time.process_time()
            refit_now(engine, asset, due.reason)
            seconds += time.process_time() - started
            schedule.finished(asset)
    return seconds * EVERY / (len(returns) - WINDOW)


async def first_fit_seconds(windows):
    """On the clock, from copying the window, through a real worker, to the adopted fit."""
    pool, times = Pool(1, [DAEMON_MODEL], 60, lambda: None), []
    async with pool.worker() as worker:
        for returns in [windows[0], *windows]:
            (engine, asset), started = loaded(returns), time.perf_counter()
            attempt = Attempt.of(asset, Reason.UNFITTED)
            attempt.conclude(engine, msgspec.msgpack.decode((await worker.run(attempt.job)).result, type=Fit))
            times.append(time.perf_counter() - started)
    await pool.stop()
    return times[1:]


def backlog_seconds():
    with tempfile.TemporaryDirectory() as directory, Daemons(Path(directory)) as daemons:
        daemon = daemons()
        eventually(lambda: daemon.events("a worker is ready"), 300)
        started = time.perf_counter()
        for batch in load.past(BACKLOG_ASSETS, BACKLOG_TICKS, minutes=24 * 60):
            daemon.client.call("Publish", PublishRequest.FromString(batch))
        eventually(lambda: daemon.metric("asset_warnings", warning="unfitted") == 0, 3600, 0.5)
        return time.perf_counter() - started


def main():
    stocks = [us_stocks()[name].dropna().to_numpy() for name in us_stocks().columns[1::6]]
    windows, index = [returns[-WINDOW:] for returns in stocks], series("arch-sp500")[:5000]
    upkeep_seconds(stocks[0][: WINDOW + EVERY])
    yardsticks, upkeeps = np.array([(garch_seconds(one[-WINDOW:]), upkeep_seconds(one)) for one in stocks]).T
    firsts, whole = (
        asyncio.run(first_fit_seconds(windows)),
        cpu_seconds(lambda: volstream.fit(index, DAEMON_MODEL)),
    )
    rows = [
        (
            f"keeping an asset fitted, for each {EVERY} ticks",
            1e3 * upkeeps.mean(),
            upkeeps.sum() / yardsticks.sum(),
        ),
        ("a first fit, through a worker", 1e3 * np.mean(firsts), sum(firsts) / yardsticks.sum()),
        ("fit on 5,000 returns, with standard errors", 1e3 * whole, whole / garch_seconds(index)),
    ]
    show(f"On {len(stocks)} US stocks, and the S&P 500", ("job", "ms", "in fits of GJR-GARCH-t"), rows)
    print(f"A core keeps {EVERY / upkeeps.mean():,.0f} ticks a second fitted")
    seconds = backlog_seconds()
    print(f"{BACKLOG_ASSETS:,} assets of {BACKLOG_TICKS} ticks are loaded and fitted in {seconds:.0f} s")


if __name__ == "__main__":
    main()
