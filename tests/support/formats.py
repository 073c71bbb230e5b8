"""Stored states of each format. `python -m tests.support.formats` adds those of the present one."""

import gzip
import json
import shutil
import tempfile
from pathlib import Path

import msgspec
import pytest

from tests.support.data import calm
from tests.support.processes import ROOT, Broker, Daemons, eventually
from tests.support.ticks import ticks_of
from volstream.queries.plain import to_plain
from volstream.store.records import FORMAT

CALM_SD = 0.01
RULES = '[{"pattern": "jumpy", "model": "sv-jump+range"}]'
FLAGS = "--no-refit", "--model", "sv2-skew-t-leverage", "--assets", RULES, "--snapshot-interval", 3600


def fixture(version):
    return ROOT / f"tests/fixtures/format-{version}"


def topics_fixture(version):
    return ROOT / f"tests/fixtures/format-{version}-topics.msgpack.gz"


def topic_names(version):
    return [f"format-{version}", f"volstream-format-{version}.state", f"volstream-format-{version}.control"]


def kafka_flags(broker, version):
    return *broker.flags(topic_names(version)[0]), *FLAGS, "--window", 500


def served(client):
    assets = {}
    for estimate in client.list_assets():
        model, points = client.get_model(estimate.asset), client.get_history(estimate.asset).points
        assets[estimate.asset] = {
            "exact": [
                estimate.count,
                estimate.parameter_version,
                list(model.pinned),
                [s.count for s in model.suspects],
            ],
            "close": [
                estimate.next_volatility,
                sum(p.volatility for p in points),
                *to_plain(model)["parameters"].values(),
            ],
        }
    return {"assets": assets, "baskets": [to_plain(basket) for basket in client.list_baskets()]}


def assert_serves(client, expected, version=FORMAT):
    found = served(client)
    assert found["baskets"] == expected["baskets"] and found["assets"].keys() == expected["assets"].keys()
    for name, values in expected["assets"].items():
        wanted, close = values["close"], found["assets"][name]["close"]
        assert found["assets"][name]["exact"] == values["exact"]
        if name == "hourly" and version < 3:
            # Its last 30 ticks are replayed under today's clock, which sees less of a pattern in noise.
            assert abs(close[0] - CALM_SD) <= abs(wanted[0] - CALM_SD) + 0.1 * CALM_SD
            assert close[1:] == pytest.approx(wanted[1:], rel=0.005)
        else:
            assert close == pytest.approx(wanted, rel=1e-3)


def fill(start, publish, length, observe=served):
    """Leaves a snapshot, with journal entries and input after it. Gives what `observe` saw at the end."""

    def ingest(daemon, ticks, count):
        publish(daemon, ticks)
        eventually(lambda: [one.count for one in daemon.client.list_assets()] == [count] * 3)

    returns, saved = calm(length), length - 30
    returns[100] = 0.7
    streams = [ticks_of(returns, "daily"), ticks_of(returns, "hourly", step=3600)]
    streams.append(
        [tick | {"high": 101 + t % 3, "low": 100} for t, tick in enumerate(ticks_of(returns, "jumpy"))]
    )
    daemon = start()
    ingest(daemon, [t for ticks in streams for t in ticks[:saved]] + [{"asset": "daily", "price": -1}], saved)
    daemon.client.refit("daily")
    eventually(lambda: daemon.client.get("daily").parameter_version, 200)
    daemon.client.put_basket("pair", {"daily": 1, "jumpy": -1})
    daemon.end()
    daemon = start()
    daemon.client.set_parameters("hourly", {"nu": 5}, ["nu"])
    daemon.client.refit("jumpy")
    eventually(lambda: daemon.client.get("jumpy").parameter_version, 200)
    ingest(daemon, [tick for ticks in streams for tick in ticks[saved:]], length)
    expected = observe(daemon.client)
    daemon.kill()
    return expected


def add_data_directory(daemons):
    expected = fill(lambda: daemons(*FLAGS), lambda daemon, ticks: daemon.client.publish(ticks), 300)
    shutil.copytree(daemons.data, fixture(FORMAT), ignore=shutil.ignore_patterns("lock", "*-shm"))
    (fixture(FORMAT) / "served.json").write_text(json.dumps(expected))


def add_topics(daemons, broker):
    """The history outgrows the window before the snapshot, so its oldest chunk is short."""
    names = topic_names(FORMAT)
    broker.create(name=names[0])
    expected = fill(
        lambda: daemons(*kafka_flags(broker, FORMAT)),
        lambda _, ticks: broker.send(names[0], [json.dumps(ticks)]),
        650,
    )
    topics = {
        name: [{"key": r.key(), "value": r.value(), "timestamp": r.timestamp()[1]} for r in broker.read(name)]
        for name in names
    }
    stored = msgspec.msgpack.encode({"served": expected, "topics": topics})
    topics_fixture(FORMAT).write_bytes(gzip.compress(stored))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory, Daemons(Path(directory)) as daemons:
        if not fixture(FORMAT).exists():
            add_data_directory(daemons)
        if not topics_fixture(FORMAT).exists():
            with Broker(Path(directory, "kafka")) as broker:
                add_topics(daemons, broker)
