"""`publish`: a file's returns, oldest first, to a daemon's embedded log or to Kafka."""

import asyncio
import itertools
import logging
import time
from argparse import Namespace
from collections.abc import Callable, Iterator

import grpc
import numpy as np

from volstream.cli.output import progress
from volstream.cli.reading import in_time_order, read
from volstream.cli.remote import connect
from volstream.cli.serve import settings_of
from volstream.client.blocking import Client
from volstream.files.reader import Dataset
from volstream.settings import Settings
from volstream.v1.service_pb2 import PublishRequest
from volstream.v1.ticks_pb2 import Tick, TickBatch

_TICKS_PER_ROUND, _START_ATTEMPTS = 2000, 20


def ticks_of(dataset: Dataset, report: Callable[[float], None] = lambda share: None) -> Iterator[Tick]:
    """All of a file's returns as ticks, oldest first. `report` is told the share that has been taken."""
    owners, order = in_time_order(dataset)
    rows = order - np.cumsum([0, *(len(series.returns) for series in dataset.series)])[owners]
    for first in range(0, len(order), _TICKS_PER_ROUND):
        report(first / len(order))
        part = slice(first, first + _TICKS_PER_ROUND)
        for owner, row in zip(owners[part].tolist(), rows[part].tolist(), strict=True):
            series = dataset.series[owner]
            stamp = None if series.times is None else series.times.item(row)
            tick = Tick(asset=series.name, time_unix_nanos=stamp, log_return=series.returns.item(row))
            if series.bars is not None:
                tick.extras.high, tick.extras.low = series.bars[row].tolist()
            for name, values in series.regressors.items():
                tick.extras.regressors[name] = values.item(row)
            yield tick


async def _to_kafka(ticks: Iterator[Tick], settings: Settings) -> None:
    from volstream.kafka.connection import FAILURES, REQUEST_SECONDS, Connections, describe

    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    try:
        async with Connections(settings).producer(compression_type="lz4") as producer:
            while part := list(itertools.islice(ticks, _TICKS_PER_ROUND)):
                batches: dict[str, TickBatch] = {}
                for tick in part:
                    batches.setdefault(tick.asset, TickBatch()).ticks.append(tick)
                # The key sends all of an asset's ticks to one partition.
                async with asyncio.timeout(2 * REQUEST_SECONDS):
                    sent = [
                        await producer.send(settings.topic, b.SerializeToString(), name.encode())
                        for name, b in batches.items()
                    ]
                    await asyncio.gather(*sent)
    except FAILURES as error:
        raise ValueError(
            f"cannot publish to {settings.topic} at {settings.kafka}: {describe(error)}"
        ) from None


def _wait_for_start(client: Client) -> None:
    """A script may publish straight after it starts the daemon. A lasting failure shows in the next call."""
    for _ in range(_START_ATTEMPTS):
        try:
            client.call("Publish", PublishRequest())
            return
        except grpc.RpcError as error:
            if "Connection refused" not in (error.details() or ""):
                return
        time.sleep(0.25)


def publish_command(options: Namespace) -> None:
    """Send a file's returns to Kafka if the settings name brokers, and otherwise to a daemon.

    --server chooses the daemon even then, unless --kafka is on the command line too.
    """
    settings, dataset = settings_of(options), read(options)
    total = sum(len(series.returns) for series in dataset.series)
    if "setting.topic" in vars(options) and not settings.kafka:
        raise ValueError("--topic needs --kafka")
    with progress("Publishing") as report:
        if settings.kafka and (options.server is None or "setting.kafka" in vars(options)):
            asyncio.run(_to_kafka(ticks_of(dataset, report), settings))
            outcome = f"to the topic {settings.topic}"
        else:
            with connect(options) as client:
                _wait_for_start(client)
                receipt = client.publish(ticks_of(dataset, report))
            rejected = "".join(
                f", {count:,} rejected as {reason}" for reason, count in sorted(receipt.rejected.items())
            )
            outcome = f"to the daemon: {receipt.accepted:,} accepted{rejected}"
    print(f"Published {total:,} ticks of {len(dataset.series)} asset(s) {outcome}.")
