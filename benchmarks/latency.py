"""GetVolatility beside a bare grpc.aio echo, and the time from a tick to its subscribers."""

import argparse
import asyncio
import functools
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import numpy as np
from confluent_kafka import Producer

import volstream
from benchmarks import load
from benchmarks.common import resident_mib, show
from tests.support.processes import Broker, Daemons, eventually, free_port
from volstream.v1.service_pb2 import GetVolatilityRequest, PublishRequest
from volstream.v1.service_pb2_grpc import VolatilityServiceStub

ASSETS, PAST, WATCHED = 1000, 500, 10
CALLS_A_SECOND, CALLERS, SECONDS, SILENCE = 200, 16, 20, 3
TURN = 1000
REQUEST = GetVolatilityRequest(assets=["A0"])


def echo_server(address):
    async def echo(request, context):
        return request

    async def serve():
        server, methods = grpc.aio.server(), {"Echo": grpc.unary_unary_rpc_method_handler(echo)}
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("bare", methods)])
        server.add_insecure_port(address)
        await server.start()
        await server.wait_for_termination()

    asyncio.run(serve())


def call_delays(*calls):
    """From the moment at which each was due. Several callers share the schedule, so none waits for another.

    The calls take turns, so that each meets the same state of the machine.
    """
    start, rate = time.time() + 0.1, CALLS_A_SECOND * len(calls)
    delays = np.empty(rate * SECONDS)

    def caller(first):
        for k in range(first, len(delays), CALLERS):
            time.sleep(max((planned := start + k / rate) - time.time(), 0))
            calls[k % len(calls)]()
            delays[k] = time.time() - planned

    with ThreadPoolExecutor(CALLERS) as threads:
        list(threads.map(caller, range(CALLERS)))
    return [delays[k :: len(calls)] for k in range(len(calls))]


async def subscriber_delays(address, count):
    """From the moment at which a tick was due to be sent. The first second, of connecting, is left out."""
    delays, names, since = [], load.names(ASSETS), time.time() + 1

    async def follow(names):
        async with volstream.AsyncClient(address) as client:
            async for reply in client.watch(names):
                if (now := time.time()) > since:
                    delays.extend(now - one.time_unix_nanos / 1e9 for one in reply.estimates)

    tasks = [asyncio.create_task(follow(names[WATCHED * k : WATCHED * (k + 1)])) for k in range(count)]
    ended, _ = await asyncio.wait(tasks, timeout=SECONDS + 1)
    assert not ended
    return delays


def beside_echo(daemon, echo):
    with grpc.insecure_channel(daemon.grpc) as channel:
        get = VolatilityServiceStub(channel).GetVolatility
        get(REQUEST)
        return dict(zip(("bare echo", "GetVolatility"), call_delays(echo, lambda: get(REQUEST)), strict=True))


def in_process(echo):
    """Back to back, which favours the echo: on a schedule it takes longer."""
    stream, returns = volstream.Stream(), (0.01 * np.random.default_rng(0).standard_normal(30_000)).tolist()
    ticks = [
        {"asset": "A", "time": load.START_NANOS + k * load.MINUTE_NANOS, "return": y}
        for k, y in enumerate(returns)
    ]

    def tick_and_query(k):
        stream.publish([ticks[k]])
        stream.get("A")

    # In turns, so that both meet the same state of the machine.
    spans = [], []
    for first in range(0, len(returns), TURN):
        for work, seconds in zip((tick_and_query, lambda _: echo()), spans, strict=True):
            for k in range(first, first + TURN):
                started = time.perf_counter()
                work(k)
                seconds.append(time.perf_counter() - started)
    ours, bare = 1e6 * np.median(spans, axis=1)
    print(f"Stream: a tick and a query take {ours:.0f} µs, {ours / bare:.3f} of an echo's {bare:.0f} µs")


def idle(daemon, echo):
    daemon.client.publish([{"asset": "A0", "return": 0.01}])
    eventually(lambda: daemon.events("a worker is ready"), 300)
    found = beside_echo(daemon, echo)
    daemon.kill()
    return found


def under_load(daemon, echo, *source):
    with load.in_background(*source):
        time.sleep(8)
        started, before = time.monotonic(), [daemon.metric(name) for name in ("ticks_total", "refits_total")]
        found = beside_echo(daemon, echo)
        for count in (1, 100):
            found[f"tick to {count} watching"] = asyncio.run(subscriber_delays(daemon.grpc, count))
        rate = (daemon.metric("ticks_total") - before[0]) / (time.monotonic() - started)
        refits = daemon.metric("refits_total") - before[1]
        print(
            f"{source[0].__name__}: {rate:,.0f} ticks a second, {refits:.0f} refits, "
            f"{resident_mib(daemon.gateway()):.0f} MiB in the gateway"
        )
    daemon.kill()
    return found


def after_silence(daemon, broker, topic):
    """As with bars that come seconds apart."""
    producer, delays = Producer(broker.config | {"linger.ms": 0}), []
    updates = (reply for reply in daemon.client.watch(["A0"]) if reply.estimates)
    for _ in range(6):
        time.sleep(SILENCE if delays else 0)
        sent = time.time()
        producer.produce(topic, '{"asset": "A0", "return": 0.01}')
        next(updates)
        delays.append(time.time() - sent)
    daemon.kill()
    return delays[1:]


def measure(daemons, echo, flags):
    found, daemon = {"none": idle(daemons("--data-dir", daemons.directory / "idle"), echo)}, daemons(*flags)
    for batch in load.past(ASSETS, PAST):
        daemon.client.call("Publish", PublishRequest.FromString(batch))
    found["Publish"] = under_load(daemon, echo, load.through_publish, ASSETS, daemon.grpc)
    with Broker(daemons.directory / "kafka") as broker:
        broker.send(topic := broker.create(), load.past(ASSETS, PAST))
        daemon = daemons("--kafka", broker.address, "--topic", topic, *flags)
        found["Kafka"] = under_load(daemon, echo, load.through_kafka, ASSETS, broker.address, topic)
        daemon = daemons("--kafka", broker.address, "--topic", topic := broker.create())
        found["none"]["Kafka tick after a silence"] = after_silence(daemon, broker, topic)
    return found


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--worker-priority", choices=("low", "idle"), default="low")
    flags = "--worker-priority", parser.parse_args().worker_priority
    address = f"127.0.0.1:{free_port()}"
    with (
        tempfile.TemporaryDirectory() as directory,
        Daemons(Path(directory)) as daemons,
        load.in_background(echo_server, address),
        grpc.insecure_channel(address) as channel,
    ):
        echo = functools.partial(channel.unary_unary("/bare/Echo"), b"x")
        echo(wait_for_ready=True)
        in_process(echo)
        found = measure(daemons, echo, flags)
    rows = []
    for source, measures in found.items():
        quantiles = {label: 1e3 * np.quantile(delays, [0.5, 0.99]) for label, delays in measures.items()}
        rows += [(source, label, *pair, *pair / quantiles["bare echo"]) for label, pair in quantiles.items()]
    for source in "Publish", "Kafka":
        one, hundred = (np.median(found[source][f"tick to {count} watching"]) for count in (1, 100))
        print(f"{source}: the median delay with 100 subscribers is {hundred / one:.2f} times that with one")
    show(
        f"Latency; a load is {load.RATE:,} ticks a second, with refits and snapshots",
        ("load", "", "median, ms", "99%, ms", "median over the echo's", "99% over the echo's"),
        rows,
    )


if __name__ == "__main__":
    main()
