"""A million ticks through a real broker while daemons are killed, and the time to restore 10,000 assets."""

import argparse
import random
import tempfile
import time
from datetime import datetime
from pathlib import Path

import numpy as np

from benchmarks import load
from benchmarks.common import resident_mib, show
from tests.support.processes import Broker, Daemons, eventually
from tests.support.ticks import bits, records, undisturbed


def ticks_for(assets, periods, rng):
    """They have no times, so a tick that was applied twice would not be refused as a duplicate."""
    returns = 0.01 * rng.standard_normal((periods, assets))
    return [{"asset": f"A{k}", "return": y} for row in returns.tolist() for k, y in enumerate(row)]


def total(daemon):
    return sum(one.count for one in daemon.client.list_assets())


def kill_many(broker, daemons, kills):
    topic, rng, sent, takeovers = broker.create(4), np.random.default_rng(0), [], []
    flags = *broker.flags(topic), "--no-refit", "--session-timeout", 1
    group, periods = [daemons(*flags), daemons(*flags)], -(-5000 // kills)
    for kill in range(kills):
        part = ticks_for(200, periods, rng)
        sent += part
        spare = daemons.start(*flags)
        broker.send(topic, records(part))
        time.sleep(random.Random(kill).uniform(0, 0.2))
        victim, started = group.pop(0), time.monotonic()
        victim.process.kill()
        victim.process.wait()
        group.append(spare)
        eventually(lambda sent=sent: total(group[0]) >= len(sent), 120)
        takeovers.append(time.monotonic() - started)
    served, expected = bits(eventually(group[0].client.list_assets)), undisturbed(sent)
    surplus = np.array([served[name][0] - expected[name][0] for name in expected])
    differing = sum(served[name][2:] != expected[name][2:] for name in expected)
    header = "kills", "ticks", "lost", "doubled", "assets with other bits", "median takeover, s", "longest"
    counts = int(-surplus[surplus < 0].sum()), int(surplus[surplus > 0].sum()), differing
    show(
        "Kill -9, with a session timeout of 1 s",
        header,
        [(kills, len(sent), *counts, np.median(takeovers), max(takeovers))],
    )
    for daemon in group:
        daemon.kill()


def restore(broker, daemons, assets, periods):
    topic = broker.create()
    flags = "--kafka", broker.address, "--topic", topic, "--no-refit"
    broker.send(topic, load.past(assets, periods))
    daemon, started = daemons(*flags), time.monotonic()
    eventually(lambda: daemon.metric("ticks_total") == assets * periods, 1800, 1)
    loaded_at = time.monotonic()
    eventually(lambda: daemon.metric("snapshot_age_seconds") < time.monotonic() - loaded_at, 120, 0.5)
    served = bits(daemon.client.list_assets())
    daemon.end()
    daemon = daemons(*flags)
    assert bits(daemon.client.list_assets()) == served
    connected, serving = (
        datetime.fromisoformat(daemon.events(text)[0]["time"])
        for text in ("connected to Kafka", "serving a partition")
    )
    seconds = loaded_at - started, (serving - connected).total_seconds()
    show(
        "A backfill into one partition, and its restoration from the state topic",
        ("assets", "ticks each", "s to fill", "s to restore", "ticks replayed", "MiB resident"),
        [(assets, periods, *seconds, daemon.metric("ticks_total"), resident_mib(daemon.process.pid))],
    )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--assets", type=int, default=10_000)
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as directory,
        Broker(Path(directory, "kafka")) as broker,
        Daemons(Path(directory)) as daemons,
    ):
        if options.kills:
            kill_many(broker, daemons, options.kills)
        if options.assets:
            restore(broker, daemons, options.assets, 2000)


if __name__ == "__main__":
    main()
