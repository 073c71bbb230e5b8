"""What an earlier release stored must open whole.

`python -m tests.service.test_stored_formats` adds a fixture.
"""

import json
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.support.data import calm
from tests.support.processes import ROOT, Daemons, eventually
from tests.support.ticks import ticks_of
from volstream.rpc.plain import to_plain
from volstream.store.records import FORMAT

RULES = '[{"pattern": "jumpy", "model": "sv-jump+range"}]'
FLAGS = "--no-refit", "--model", "sv2-skew-t-leverage", "--assets", RULES, "--snapshot-interval", 3600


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


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_data_directory_of_each_format_opens_whole(daemons, version):
    shutil.copytree(ROOT / f"tests/fixtures/format-{version}", daemons.data)
    expected, found = json.loads((daemons.data / "served.json").read_text()), served(daemons(*FLAGS).client)
    assert found["baskets"] == expected["baskets"] and found["assets"].keys() == expected["assets"].keys()
    for name, values in expected["assets"].items():
        assert found["assets"][name] == {
            "exact": values["exact"],
            "close": pytest.approx(values["close"], rel=1e-3),
        }


def add_fixture():
    """A snapshot, with journal entries and log records after it."""
    returns = calm(300)
    returns[100] = 0.7
    streams = [ticks_of(returns, "daily"), ticks_of(returns, "hourly", step=3600)]
    streams.append(
        [tick | {"high": 101 + t % 3, "low": 100} for t, tick in enumerate(ticks_of(returns, "jumpy"))]
    )
    with tempfile.TemporaryDirectory() as directory, Daemons(Path(directory)) as daemons:
        daemon = daemons(*FLAGS)
        daemon.client.publish(
            [tick for ticks in streams for tick in ticks[:270]] + [{"asset": "daily", "price": -1}]
        )
        daemon.client.refit("daily")
        eventually(lambda: daemon.client.get("daily").parameter_version, 200)
        daemon.client.put_basket("pair", {"daily": 1, "jumpy": -1})
        daemon.end()
        daemon = daemons(*FLAGS)
        daemon.client.set_parameters("hourly", {"nu": 5}, ["nu"])
        daemon.client.refit("jumpy")
        eventually(lambda: daemon.client.get("jumpy").parameter_version, 200)
        daemon.client.publish(tick for ticks in streams for tick in ticks[270:])
        (daemons.data / "served.json").write_text(json.dumps(served(daemon.client)))
        daemon.kill()
        shutil.copytree(
            daemons.data,
            ROOT / f"tests/fixtures/format-{FORMAT}",
            ignore=shutil.ignore_patterns("lock", "*-shm"),
        )


if __name__ == "__main__":
    add_fixture()
