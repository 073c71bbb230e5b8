"""Today's daemon serves the release's clients, scrapers and probes as the released daemon does."""

import json
import re
from pathlib import Path

import pytest

from tests.release.comparing import differences, metric_entries
from tests.support.commits import run_python
from tests.support.data import calm
from tests.support.processes import Daemons, eventually
from tests.support.ticks import ticks_of

# The release's default model. With no refits, both daemons should then serve the same numbers.
FLAGS = "--model", "sv2-skew-t-leverage", "--no-refit", "--metric-assets", "A"


@pytest.fixture(scope="module")
def used(released, tmp_path_factory):
    """The released daemon and today's, each with its replies to the released clients."""
    script = Path(__file__).with_name("use_clients.py")
    with Daemons(tmp_path_factory.mktemp("then")) as then, Daemons(tmp_path_factory.mktemp("now")) as now:
        daemons = then(*FLAGS, env=released), now(*FLAGS)
        yield [(daemon, json.loads(run_python(released, script, daemon.grpc))) for daemon in daemons]


@pytest.mark.parametrize("client", ["Client", "AsyncClient"])
def test_the_released_client_gets_the_same_replies(used, client):
    then, now = (replies[client] for _, replies in used)
    assert then["0 publish"] == {"accepted": "900"}
    # A price below 0, which both reject, now earns a warning too.
    now = json.loads(re.sub(r'"negative_prices: [^"]*"', "", json.dumps(now)))
    # A basket's risk now follows a member's new parameters at once, takes its tails from scenarios,
    # and starts its estimate of correlations from a point that the members' order does not move.
    moved = re.compile(r"\S+ get_basket/\S+/(portfolio_|volatility_contribution)")
    assert not [line for line in differences(then, now, tolerance=1e-3) if not moved.match(line)]
    assert not differences(then, now, tolerance=0.15)


def test_every_metric_keeps_its_type_labels_and_buckets(used):
    then, now = (metric_entries(daemon) for daemon, _ in used)
    assert then["volstream_ticks"] == "counter" and "volstream_asset_volatility{asset=A}" in then
    assert not differences(then, now)


def test_every_http_route_still_answers(used, released_root):
    source = "".join(file.read_text() for file in released_root.glob("service/volstream/web/*.py"))
    routes = set(re.findall(r'"(/[a-z/]*)"', source))  # leaves out the page's own scripts and styles
    assert routes >= {"/", "/healthz", "/readyz", "/metrics", "/data/basket"}

    def answers(daemon):
        found = {}
        for route in routes:
            status, body = daemon.get(f"{route}?name={'pair' if 'basket' in route else 'A'}")
            found[route] = [status, dict.fromkeys(json.loads(body)) if body.startswith("{") else None]
        return found

    then, now = (answers(daemon) for daemon, _ in used)
    assert {status for status, _ in then.values()} == {200}
    assert not differences(then, now)


def test_the_released_commands_and_example_work_with_the_default_settings(
    released, released_root, daemons, tmp_path
):
    daemon = daemons()

    def run(*arguments):
        return run_python(released, "-m", "volstream", *arguments, "--server", daemon.grpc)

    def ask(*arguments):
        return json.loads(run(*arguments, "--json"))

    returns = tmp_path / "returns.jsonl"
    ticks = ticks_of(calm(300), "A") + ticks_of(calm(300, seed=1), "B")
    returns.write_text("\n".join(map(json.dumps, ticks)))
    assert "600 accepted" in run("publish", returns)
    eventually(lambda: all(one.parameter_version for one in daemon.client.list_assets()), 300)

    latest = daemon.client.get("A")
    assert ask("get", "A")["next_volatility"] == latest.next_volatility
    assert ask("watch", "A", "--count", 1)["count"] == 300
    assert re.findall(r"^(\w) +live", run("assets"), re.MULTILINE) == ["A", "B"]
    assert "value at risk" in run("forecast", "A", "--horizon", 5)
    assert len(run("history", "A", "--limit", 7).splitlines()) == 1 + 7
    assert daemon.client.get_model("A").model in run("model", "A")
    example = released_root / "examples/trading_query.py"
    assert run_python(released, example, daemon.grpc, 1000, "A").startswith("A: hold")

    run("put-basket", "pair", "A", "B", "--weights", "1,-1")
    assert ask("baskets")["weights"] == [1, -1]
    assert "portfolio volatility" in run("basket", "pair", "--history", 3)
    run("delete-basket", "pair")
    assert not daemon.client.list_baskets()

    run("refit", "A")
    eventually(lambda: daemon.client.get("A").parameter_version > latest.parameter_version, 300)
    run("set-parameters", "B", "nu=5", "--pin", "nu")
    model = daemon.client.get_model("B")
    assert (model.parameters["nu"], list(model.pinned)) == (5, ["nu"])
    run("reset-asset", "B")
    assert daemon.client.get("B").count == 0
    run("delete-asset", "B")
    assert [one.asset for one in daemon.client.list_assets()] == ["A"]
