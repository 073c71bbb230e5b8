import json
import subprocess
import sys

import pytest

from tests.operations.programs import lacking, output, program
from tests.support.processes import ROOT, Daemons, eventually, free_port
from tests.support.ticks import bits, market, ticks_of, undisturbed

EXAMPLES = ROOT / "examples"


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemons(tmp_path_factory.mktemp("examples")) as daemons:
        started = daemons("--no-refit")
        started.client.publish([*market(1, 300), *ticks_of([0.01], "new")])
        yield started


def test_the_trading_query_sizes_only_live_assets(daemon):
    printed = output(sys.executable, EXAMPLES / "trading_query.py", daemon.grpc, 1000, "A0", "new", "nobody")
    size = 1000 / daemon.client.get_forecast("A0").risks[0].value_at_risk
    for line in (f"A0: hold {size:.0f} ", "new: no position (warming_up", "nobody: no position"):
        assert line in printed


def test_the_node_client_needs_only_the_proto_files(daemon):
    if not (EXAMPLES / "node/node_modules").exists():
        lacking("`npm install` in examples/node")
    reply = json.loads(output(program("node"), EXAMPLES / "node/client.js", daemon.grpc, "JS", -0.02))
    assert reply["receipt"]["accepted"] == "1"
    assert (
        reply["estimate"]["volatility"]
        == reply["watched"]["volatility"]
        == daemon.client.get("JS").volatility
    )
    assert reply["risk"]["valueAtRisk"] == daemon.client.get_forecast("JS").risks[0].value_at_risk


def test_the_subscriber_resumes_after_a_crash(daemons, tmp_path):
    flags, printed = ("--no-refit", "--grpc", f"127.0.0.1:{free_port()}"), tmp_path / "printed"
    daemon = daemons(*flags)
    daemon.client.publish(ticks_of([0.01, -0.02]))
    arguments = [sys.executable, EXAMPLES / "subscriber.py", daemon.grpc, "A"]
    with printed.open("w") as file, subprocess.Popen(arguments, stdout=file) as subscriber:
        try:
            eventually(lambda: "count=2" in printed.read_text())
            daemon.kill()
            daemons(*flags).client.publish(ticks_of([0.01, 0.02, -0.01], first=2))
            eventually(lambda: "count=5" in printed.read_text())
        finally:
            subscriber.kill()
    assert [line.split()[1::2] for line in printed.read_text().splitlines()] == [
        ["count=2", "skipped=0"],
        ["count=5", "skipped=2"],
    ]


def test_the_producer_feeds_the_daemon(daemons, broker):
    topic, ticks = broker.create(2), market(3, 20)
    daemon = daemons.start(*broker.flags(topic), "--no-refit")
    table = "time,asset,return\n" + "".join("{time},{asset},{return}\n".format_map(tick) for tick in ticks)
    sent = output(sys.executable, EXAMPLES / "kafka_producer.py", broker.address, topic, input=table)
    assert sent == "sent 60 ticks\n"
    daemon.ready()
    eventually(lambda: bits(daemon.client.list_assets()) == undisturbed(ticks))
