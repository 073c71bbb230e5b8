"""Memory with 10,000 full windows, while ticks arrive, refits run, and subscribers come and go."""

import argparse
import asyncio
import contextlib
import random
import tempfile
import time
from pathlib import Path

import numpy as np

import volstream
from benchmarks import load
from benchmarks.common import resident_mib, show
from tests.support.processes import Broker, Daemons, eventually
from volstream.settings import Settings

SUBSCRIBERS, SAMPLES_A_MINUTE = 20, 12


def come_and_go(address, assets):
    """Each stays for up to ten seconds. A few follow every asset, and a few stop reading."""
    rng, names = random.Random(0), load.names(assets)

    async def visit():
        followed, stalls = [] if rng.random() < 0.05 else rng.sample(names, 20), rng.random() < 0.1
        async with volstream.AsyncClient(address) as client:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(rng.uniform(1, 10)):
                    async for _ in client.watch(followed):
                        await asyncio.sleep(10 * stalls)

    async def for_ever():
        while True:
            await visit()

    async def crowd():
        await asyncio.gather(*(for_ever() for _ in range(SUBSCRIBERS)))

    asyncio.run(crowd())


def processes(daemon):
    return {"daemon": [daemon.process.pid], "workers": daemon.workers(), "gateway": [daemon.gateway()]}


def watch_memory(daemon, minutes):
    names = "ticks_total", "refits_total", "snapshots_total"
    before, started, samples = [daemon.metric(name) for name in names], time.monotonic(), []
    for _, _ in zip(range(minutes * SAMPLES_A_MINUTE), load.on_schedule(SAMPLES_A_MINUTE / 60), strict=False):
        samples.append([sum(map(resident_mib, pids)) for pids in processes(daemon).values()])
        if len(samples) % SAMPLES_A_MINUTE == 0:
            own, workers, _ = np.median(samples[-SAMPLES_A_MINUTE:], axis=0)
            minute = len(samples) // SAMPLES_A_MINUTE
            print(f"minute {minute}: {own:.0f} MiB, and {workers:.0f} in workers", flush=True)
    ticks, refits, snapshots = (daemon.metric(name) - was for name, was in zip(names, before, strict=True))
    rate = ticks / (time.monotonic() - started)
    quarters = [np.median(part, axis=0) for part in np.array_split(samples, 4)]
    show(
        f"MiB resident, by quarter of {minutes} minutes with {rate:,.0f} ticks "
        f"a second, {refits:.0f} refits and {snapshots:.0f} snapshots",
        ("", "first", "second", "third", "last", "peak since the start"),
        [
            (label, *(quarter[k] for quarter in quarters), sum(resident_mib(pid, "VmHWM") for pid in pids))
            for k, (label, pids) in enumerate(processes(daemon).items())
        ],
    )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--assets", type=int, default=10_000)
    parser.add_argument("--minutes", type=int, default=20)
    options, window = parser.parse_args(), Settings().window
    with (
        tempfile.TemporaryDirectory() as directory,
        Broker(Path(directory, "kafka")) as broker,
        Daemons(Path(directory)) as daemons,
    ):
        # Hourly, so that the daily pattern is in use throughout: a tick then takes 23 bytes, not 20.
        broker.send(topic := broker.create(), load.past(options.assets, window, minutes=60))
        daemon = daemons("--kafka", broker.address, "--topic", topic)
        eventually(lambda: daemon.metric("ticks_total") == options.assets * window, 1800, 1)
        with (
            load.in_background(load.through_kafka, options.assets, broker.address, topic),
            load.in_background(come_and_go, daemon.grpc, options.assets),
        ):
            watch_memory(daemon, options.minutes)


if __name__ == "__main__":
    main()
