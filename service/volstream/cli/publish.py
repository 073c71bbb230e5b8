"""`publish`: a file's prices or returns, oldest first, to a daemon's embedded log or to Kafka."""

import asyncio
import itertools
import logging
import math
import time
from argparse import Namespace
from collections.abc import Callable, Iterator

import grpc
import numpy as np

from volstream.cli import losses
from volstream.cli.output import progress, remark
from volstream.cli.reading import in_time_order, read
from volstream.cli.remote import connect
from volstream.cli.serve import settings_of
from volstream.client.blocking import Client
from volstream.files.reader import Dataset, Series
from volstream.settings import Settings
from volstream.v1.service_pb2 import PublishRequest, PublishResponse
from volstream.v1.ticks_pb2 import Tick, TickBatch

_TICKS_PER_ROUND, _START_ATTEMPTS = 2000, 20


def _first_price(series: Series) -> Tick | None:
    """The tick before a series' first return, if the file holds prices."""
    if series.start_prices is None:
        return None
    stamp = None if series.start_times is None else series.start_times.item(0)
    return Tick(asset=series.name, time_unix_nanos=stamp, price=series.start_prices.item(0))


def ticks_of(
    dataset: Dataset, report: Callable[[float], None] = lambda share: None, *, as_prices: bool = False
) -> Iterator[Tick]:
    """All of a file's returns as ticks, oldest first. `report` is told the share that has been taken.

    With `as_prices`, prices go as they are. The daemon then has the last one for the first live tick.
    """
    owners, order = in_time_order(dataset)
    rows = order - np.cumsum([0, *(len(series.returns) for series in dataset.series)])[owners]
    for first in range(0, len(order), _TICKS_PER_ROUND):
        report(first / len(order))
        part = slice(first, first + _TICKS_PER_ROUND)
        for owner, row in zip(owners[part].tolist(), rows[part].tolist(), strict=True):
            series = dataset.series[owner]
            stamp = None if series.times is None else series.times.item(row)
            tick = Tick(asset=series.name, time_unix_nanos=stamp, log_return=series.returns.item(row))
            if as_prices and series.prices is not None:
                if row == 0 and (opening := _first_price(series)) is not None:
                    yield opening
                tick.price = series.prices.item(row)
            if series.realised_variance is not None and not math.isnan(series.realised_variance[row]):
                tick.extras.realised_variance = series.realised_variance.item(row)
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


def _check_losses(client: Client, dataset: Dataset, receipt: PublishResponse, total: int) -> None:
    """Warn of ticks that the daemon neither took nor holds, and fail if that is all that the publish did."""
    sent = {
        one.name: one.times if one.start_times is None else np.append(one.start_times[0], one.times)
        for one in dataset.series
        if one.times is not None
    }
    if lost := losses.count_lost(client, sent, receipt):
        problem = f"{lost:,} of {total:,} ticks were lost: {losses.explain(receipt)}"
        if not receipt.accepted and lost > total / 2:
            raise ValueError(problem)
        remark(f"warning: {problem}")


def publish_command(options: Namespace) -> None:
    """Send a file's ticks to Kafka if the settings name brokers, and otherwise to a daemon.

    --server chooses the daemon even then, unless --kafka is on the command line too.
    """
    settings = settings_of(options)
    dataset = read(options, settings, signed_prices=True)  # the daemon's rule for each asset judges them
    total = sum(len(series.returns) + (series.prices is not None) for series in dataset.series)
    if "setting.topic" in vars(options) and not settings.kafka:
        raise ValueError("--topic needs --kafka")
    with progress("Publishing") as report:
        if settings.kafka and (options.server is None or "setting.kafka" in vars(options)):
            asyncio.run(_to_kafka(ticks_of(dataset, report, as_prices=True), settings))
            outcome = f"to the topic {settings.topic}"
        else:
            with connect(options) as client:
                _wait_for_start(client)
                receipt = client.publish(ticks_of(dataset, report, as_prices=True))
                _check_losses(client, dataset, receipt, total)
            rejected = "".join(
                f", {count:,} rejected as {reason}" for reason, count in sorted(receipt.rejected.items())
            )
            outcome = f"to the daemon: {receipt.accepted:,} accepted{rejected}"
    print(f"Published {total:,} ticks of {len(dataset.series)} asset(s) {outcome}.")
