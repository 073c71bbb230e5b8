"""The running daemon: throughput from Kafka and from Publish, a market-wide crash, and the start."""

import argparse
import asyncio
import itertools
import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from aiokafka import AIOKafkaConsumer

from benchmarks import load
from benchmarks.common import cpu_seconds, show
from tests.support.processes import Broker, Daemons, eventually
from volstream.engine.engine import Engine
from volstream.engine.inputs import Tick
from volstream.feeds.times import to_text
from volstream.settings import Settings
from volstream.v1.service_pb2 import PublishRequest

ASSETS, ROUNDS, REPEATS = 1000, 1500, 3
NAMES, COUNT = load.names(ASSETS), ASSETS * ROUNDS


async def bare_rate(address, topic):
    async with AIOKafkaConsumer(topic, bootstrap_servers=address, auto_offset_reset="earliest") as consumer:
        await consumer.getone()
        started, seen = time.perf_counter(), 1
        while seen < COUNT:
            seen += sum(map(len, (await consumer.getmany(timeout_ms=100)).values()))
        return COUNT / (time.perf_counter() - started)


def daemon_rate(daemon, metric="ticks_total"):
    first = eventually(lambda: daemon.metric(metric))
    started = time.perf_counter()
    eventually(lambda: daemon.metric(metric) == COUNT, 300, 0.25)
    rate = (COUNT - first) / (time.perf_counter() - started)
    daemon.kill()
    return rate


def embedded_rate(daemon):
    requests = [PublishRequest.FromString(batch) for batch in load.past(ASSETS, ROUNDS)]
    started = time.perf_counter()
    accepted = sum(daemon.client.call("Publish", request).accepted for request in requests)
    rate = accepted / (time.perf_counter() - started)
    daemon.kill()
    return rate


def json_records():
    for period, row in zip(range(ROUNDS), load.rounds(ASSETS), strict=False):
        moment = to_text(load.START_NANOS + period * load.MINUTE_NANOS)
        for name, y in zip(NAMES, row, strict=True):
            yield {"key": name, "value": json.dumps({"asset": name, "time": moment, "return": y})}


def trade_records(pairs=20):
    """In Binance's layout. Each pair trades ten times a second."""
    prices = 100 * np.exp(
        np.cumsum(1e-4 * np.random.default_rng(0).standard_normal((COUNT // pairs, pairs)), 0)
    )
    for step, row in enumerate(prices.tolist()):
        moment = load.START_NANOS // 10**6 + 100 * step
        for name, price in zip(NAMES, row, strict=False):
            trade = {
                "e": "trade",
                "E": moment,
                "s": name,
                "t": step,
                "p": f"{price:.4f}",
                "q": "0.5",
                "T": moment,
            }
            yield {"key": name, "value": json.dumps(trade | {"m": True, "M": True}, separators=(",", ":"))}


def throughput(broker, daemons, repeats):
    single, batched, trades, rates = broker.create(), broker.create(), broker.create(), []
    broker.send(single, json_records())
    broker.send(batched, load.past(ASSETS, ROUNDS))
    broker.send(trades, trade_records())
    for run in range(repeats):

        def reading(topic, *flags, run=run):
            return daemons.start(
                "--kafka", broker.address, "--topic", topic, "--group", f"{topic}-{run}", *flags
            )

        rates.append(
            [
                asyncio.run(bare_rate(broker.address, single)),
                daemon_rate(reading(single)),
                daemon_rate(reading(batched)),
                embedded_rate(daemons("--data-dir", daemons.directory / f"log-{run}")),
                asyncio.run(bare_rate(broker.address, trades)),
                daemon_rate(reading(trades, "--feed", "binance-trade", "--bar", "1m"), "records_total"),
            ]
        )
    paths = "a bare aiokafka loop", "Kafka, one JSON tick a record", "Kafka, protobuf batches", "embedded log"
    paths += "a bare loop on trades", "Binance's trades into bars"
    medians = np.median(rates, axis=0)
    shares = medians / medians[[0, 0, 0, 0, 4, 4]]
    show(
        f"Throughput with refits and snapshots on, the median of {repeats} runs",
        ("path", "a second", "share of bare"),
        zip(paths, map(round, medians.tolist()), shares.tolist(), strict=True),
    )


def market_crash():
    engine, rows = Engine(Settings()), load.rounds(ASSETS)

    def apply(row):
        engine.apply([Tick(name, None, y, False, 0) for name, y in zip(NAMES, row, strict=True)], 0.0)

    for row in itertools.islice(rows, 300):
        apply(row)
    ordinary = cpu_seconds(lambda: apply(row))
    shocks = [-15 * float(engine.assets[name].latest["next_volatility"]) for name in NAMES]
    started = time.process_time()
    apply(shocks)
    cost = (time.process_time() - started) / ordinary
    print(f"\nA shock of 15 standard deviations to all {ASSETS:,} assets takes {cost:.1f} ordinary rounds")


def starts(daemons):
    rows, environment = [], os.environ | {"VOLSTREAM_CACHE_DIR": str(daemons.directory / "cache")}
    for label in ("first, with nothing compiled", "with kernels cached"):
        started = time.perf_counter()
        daemon = daemons(env=environment)
        ready = time.perf_counter() - started
        eventually(lambda daemon=daemon: daemon.events("a worker is ready"), 300)
        rows.append((label, ready, time.perf_counter() - started))
        daemon.end()
    show("Start", ("seconds until", "ready", "a worker is ready too"), rows)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["crash", "start", "throughput"])
    parts = parser.parse_args().parts
    if "crash" in parts:
        market_crash()
    with tempfile.TemporaryDirectory() as directory, Daemons(Path(directory)) as daemons:
        if "start" in parts:
            starts(daemons)
        if "throughput" in parts:
            with Broker(Path(directory, "kafka")) as broker:
                throughput(broker, daemons, REPEATS)


if __name__ == "__main__":
    main()
