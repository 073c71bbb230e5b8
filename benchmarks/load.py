"""Ticks for the service's benchmarks, and load on a fixed schedule."""

import contextlib
import itertools
import multiprocessing
import time

import grpc
import numpy as np
from confluent_kafka import Producer

from volstream.v1.service_pb2 import PublishRequest
from volstream.v1.service_pb2_grpc import VolatilityServiceStub
from volstream.v1.ticks_pb2 import Tick, TickBatch

RATE, BURST = 20_000, 100
"""Ticks a second, and how many are sent together."""
START_NANOS, MINUTE_NANOS = 1_700_000_000 * 10**9, 60 * 10**9


def names(assets):
    return [f"A{k}" for k in range(assets)]


def rounds(assets, seed=0):
    """One return for each asset, for ever, with stochastic volatility."""
    rng, h = np.random.default_rng(seed), np.zeros(assets)
    while True:
        h = 0.98 * h + 0.15 * rng.standard_normal(assets)
        yield (0.01 * np.exp(h / 2) * rng.standard_normal(assets)).tolist()


def past(assets, periods, minutes=1):
    """A TickBatch for each thousand assets and each period of so many minutes."""
    every = names(assets)
    batches = [TickBatch(ticks=[Tick(asset=n) for n in every[k : k + 1000]]) for k in range(0, assets, 1000)]
    ticks = [tick for batch in batches for tick in batch.ticks]
    for period, row in zip(range(periods), rounds(assets), strict=False):
        nanos = START_NANOS + period * minutes * MINUTE_NANOS
        for tick, y in zip(ticks, row, strict=True):
            tick.time_unix_nanos, tick.log_return = nanos, y
        yield from (batch.SerializeToString() for batch in batches)


def on_schedule(per_second):
    """The planned times. Latencies count from these, so a stall shows in every tick that it delays."""
    start = time.time()
    for index in itertools.count():
        time.sleep(max((planned := start + index / per_second) - time.time(), 0))
        yield planned


def _bursts(assets):
    """Each tick's time is the moment at which it was due to be sent."""
    every = names(assets)
    ticks = (pair for row in rounds(assets, 1) for pair in zip(every, row, strict=True))
    for planned in on_schedule(RATE / BURST):
        yield int(planned * 1e9), itertools.islice(ticks, BURST)


def through_kafka(assets, address, topic):
    producer = Producer({"bootstrap.servers": address, "linger.ms": 1, "log_level": 0})
    for nanos, burst in _bursts(assets):
        for name, y in burst:
            producer.produce(topic, f'{{"asset": "{name}", "time": {nanos}, "return": {y:.6g}}}', name)
        producer.poll(0)


def through_publish(assets, address):
    """No call waits for the one before."""
    publish, pending = VolatilityServiceStub(grpc.insecure_channel(address)).Publish, set()
    for nanos, burst in _bursts(assets):
        request = PublishRequest()
        for name, y in burst:
            request.ticks.add(asset=name, time_unix_nanos=nanos, log_return=y)
        pending.add(call := publish.future(request))
        call.add_done_callback(pending.discard)


@contextlib.contextmanager
def in_background(work, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=work, args=arguments)
    process.start()
    try:
        yield
        assert process.is_alive(), f"{work.__name__} ended early"
    finally:
        process.kill()
        process.join()
