"""The running daemon: throughput from Kafka and from Publish, latency under load, and the start."""

import asyncio
import json
import multiprocessing
import tempfile
import time
from pathlib import Path

import grpc
import numpy as np
from aiokafka import AIOKafkaConsumer

import volstream
from benchmarks.common import cpu_seconds, show
from tests.support.processes import Broker, Daemons, eventually, free_port
from volstream.engine.engine import Engine
from volstream.engine.inputs import Tick as EngineTick
from volstream.settings import Settings
from volstream.v1.service_pb2 import PublishRequest
from volstream.v1.ticks_pb2 import Tick, TickBatch

ASSETS, ROUNDS, RATE, SECONDS = 1000, 600, 20_000, 8
NAMES = [f"A{k}" for k in range(ASSETS)]
SPAWN = multiprocessing.get_context("spawn")


def rounds(count, seed=0):
    return (0.01 * np.random.default_rng(seed).standard_normal((count, ASSETS))).tolist()


def as_ticks(row, nanos):
    return [Tick(asset=name, time_unix_nanos=nanos, log_return=y) for name, y in zip(NAMES, row, strict=True)]


async def bare_rate(address, topic, count):
    async with AIOKafkaConsumer(topic, bootstrap_servers=address, auto_offset_reset="earliest") as consumer:
        started, seen = time.perf_counter(), 0
        while seen < count:
            seen += sum(map(len, (await consumer.getmany(timeout_ms=100)).values()))
        return count / (time.perf_counter() - started)


def daemon_rate(daemon, count):
    first = eventually(lambda: daemon.metric("ticks_total"))
    started = time.perf_counter()
    eventually(lambda: daemon.metric("ticks_total") == count, 300, 0.25)
    rate = (count - first) / (time.perf_counter() - started)
    daemon.kill()
    return rate


def throughput(broker, daemons):
    count, rows = ASSETS * ROUNDS, list(enumerate(rounds(ROUNDS), start=1_700_000_000))
    single, batched = broker.create(), broker.create()
    ticks = (
        {"asset": name, "time": t, "return": y} for t, row in rows for name, y in zip(NAMES, row, strict=True)
    )
    broker.send(single, map(json.dumps, ticks))
    batches = [as_ticks(row, t * 10**9) for t, row in rows]
    broker.send(batched, (TickBatch(ticks=batch).SerializeToString() for batch in batches))
    bare, rates = max(asyncio.run(bare_rate(broker.address, single, count)) for _ in range(2)), {}
    for label, topic in (("Kafka, one JSON tick a record", single), ("Kafka, protobuf batches", batched)):
        rates[label] = daemon_rate(daemons.start("--kafka", broker.address, "--topic", topic), count)
    daemon, started = daemons(), time.perf_counter()
    daemon.client.publish(tick for batch in batches for tick in batch)
    rates["embedded log"] = count / (time.perf_counter() - started)
    daemon.kill()
    title = f"Throughput with refits on, beside a bare aiokafka loop at {bare:,.0f} records a second"
    show(
        title,
        ("path", "ticks a second", "share of bare"),
        [(k, round(v), v / bare) for k, v in rates.items()],
    )


def echo_server(port):
    async def serve():
        async def echo(request, context):
            return request

        server = grpc.aio.server()
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler("e", {"Echo": grpc.unary_unary_rpc_method_handler(echo)})]
        )
        server.add_insecure_port(f"127.0.0.1:{port}")
        await server.start()
        await asyncio.sleep(60)

    asyncio.run(serve())


def on_schedule(per_second, seconds):
    """The planned times. Latencies count from these, so a stall shows in every call that it delays."""
    start = time.time()
    for planned in start + np.arange(int(per_second * seconds)) / per_second:
        time.sleep(max(planned - time.time(), 0))
        yield planned


def load(address, seconds):
    with volstream.Client(address) as client:
        rows, size = rounds(7), 100
        for index, planned in enumerate(on_schedule(RATE / size, seconds)):
            chosen = range(index * size % ASSETS, index * size % ASSETS + size)
            ticks = [
                Tick(asset=NAMES[k], time_unix_nanos=int(planned * 1e9), log_return=rows[index % 7][k])
                for k in chosen
            ]
            client.call("Publish", PublishRequest(ticks=ticks))


def call_latencies(call):
    return [call() and time.time() - planned for planned in on_schedule(200, SECONDS / 2)]


async def subscriber_latencies(address, count):
    delays = []

    async def follow(client, names):
        async for reply in client.watch(names):
            delays.extend(
                time.time() - one.time_unix_nanos / 1e9 for one in reply.estimates if reply.sequence > 1
            )

    async with volstream.AsyncClient(address) as client:
        tasks = [asyncio.create_task(follow(client, NAMES[10 * k : 10 * k + 10])) for k in range(count)]
        await asyncio.wait(tasks, timeout=SECONDS / 2)
        for task in tasks:
            task.cancel()
    return delays


def latency(daemons):
    port, found = free_port(), {}
    echo = SPAWN.Process(target=echo_server, args=(port,))
    echo.start()
    with grpc.insecure_channel(f"127.0.0.1:{port}") as channel:
        call = channel.unary_unary("/e/Echo")
        call(b"x", wait_for_ready=True)
        found["bare echo"] = call_latencies(lambda: call(b"x"))
    echo.kill()
    started = time.perf_counter()
    daemon = daemons("--data-dir", daemons.directory / "empty")
    print(f"\nReady {time.perf_counter() - started:.1f} s after the start, with kernels cached")
    daemon.client.publish(as_ticks(rounds(1)[0], 1))
    eventually(lambda: daemon.events("a worker is ready"))
    found["GetVolatility, idle"] = call_latencies(lambda: daemon.client.get("A0"))
    daemon.client.publish(tick for t, row in enumerate(rounds(300), start=2) for tick in as_ticks(row, t))
    publisher = SPAWN.Process(target=load, args=(daemon.grpc, 2 * SECONDS + 2))
    publisher.start()
    time.sleep(4)
    found["GetVolatility, under load"] = call_latencies(lambda: daemon.client.get("A0"))
    for count in (1, 100):
        found[f"tick to {count} subscriber(s), under load"] = asyncio.run(
            subscriber_latencies(daemon.grpc, count)
        )
    publisher.kill()
    rows = [(label, *(1e3 * np.quantile(values, [0.5, 0.99])).tolist()) for label, values in found.items()]
    show(
        f"Latency; the load is {RATE:,} ticks a second through Publish, with refits",
        ("ms", "median", "99%"),
        rows,
    )


def market_crash():
    engine, rows = Engine(Settings()), rounds(300)

    def apply(row):
        engine.apply([EngineTick(name, None, y, False, 0) for name, y in zip(NAMES, row, strict=True)], 0.0)

    for row in rows:
        apply(row)
    ordinary, started = cpu_seconds(lambda: apply(rows[0])), time.process_time()
    apply([-0.15] * ASSETS)
    print(
        f"\nA shock of 15 standard deviations to all {ASSETS:,} assets takes "
        f"{(time.process_time() - started) / ordinary:.1f} ordinary rounds"
    )


def main():
    market_crash()
    with tempfile.TemporaryDirectory() as directory, Daemons(Path(directory)) as daemons:
        with Broker(Path(directory, "kafka")) as broker:
            throughput(broker, daemons)
        latency(daemons)


if __name__ == "__main__":
    main()
