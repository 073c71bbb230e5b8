"""Faults in a group of three daemons on three brokers; an idle daemon; the time to restore 10,000 assets."""

import argparse
import os
import random
import tempfile
import time
from datetime import datetime
from pathlib import Path

import numpy as np

from benchmarks import load
from benchmarks.common import resident_mib, show
from tests.support.cluster import Cluster
from tests.support.faults import SESSION_SECONDS, Run
from tests.support.processes import Broker, Daemons, eventually
from tests.support.ticks import bits, market, records


def inject(directory, faults, minutes, seed):
    print(f"The seed is {seed}. Logs are in {directory} while it runs.", flush=True)
    with Cluster(directory) as cluster, Daemons(directory) as daemons:
        report = Run(cluster, daemons, seed).inject(
            faults, 60 * minutes, lambda line: print(line, flush=True)
        )
    every = [seconds for listed in report.recoveries.values() for seconds in listed]
    rows = [*sorted(report.recoveries.items()), ("all", every)]
    show(
        f"Seconds until every partition serves and commits again (session timeout {SESSION_SECONDS} s)",
        ("fault", "times", "median", "longest"),
        [(kind, len(seconds), np.median(seconds), max(seconds)) for kind, seconds in rows],
    )
    counts = report.ticks, report.lost, report.doubled, len(report.differing), len(report.false_alarms)
    show(
        "The end state, against a replay of the input and the journal",
        ("ticks", "lost", "doubled", "assets with other bits", "false alarms", "refits", "bars by the clock"),
        [(*counts, report.journal["Adopt"], report.journal["ServeBars"])],
    )
    assert not any(counts[1:]), (report.differing, report.false_alarms)


def idle(broker, daemons, partitions, seconds=20):
    topic = broker.create(partitions)
    broker.send(topic, records(market(4 * partitions, 2)))
    daemon = daemons("--kafka", broker.address, "--topic", topic)
    eventually(lambda: broker.committed(f"volstream-{topic}", topic) == 8 * partitions, 120, 1)

    def cpu_seconds():
        fields = Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    before = cpu_seconds()
    time.sleep(seconds)
    show(
        "An idle daemon",
        ("partitions", "% of a core"),
        [(partitions, 100 * (cpu_seconds() - before) / seconds)],
    )
    daemon.end()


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
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--minutes", type=float, default=float("inf"), help="begin no fault after this long")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--idle-partitions", type=int, default=128)
    parser.add_argument(
        "--assets", type=int, default=10_000, help="to restore. 0 skips a part, here and above"
    )
    options = parser.parse_args()
    if options.faults:
        with tempfile.TemporaryDirectory() as directory:
            inject(Path(directory), options.faults, options.minutes, options.seed)
    if options.idle_partitions or options.assets:
        with (
            tempfile.TemporaryDirectory() as directory,
            Broker(Path(directory, "kafka")) as broker,
            Daemons(Path(directory)) as daemons,
        ):
            if options.idle_partitions:
                idle(broker, daemons, options.idle_partitions)
            if options.assets:
                restore(broker, daemons, options.assets, 2000)


if __name__ == "__main__":
    main()
