import json
import re
import subprocess
from urllib.parse import urlencode

import pytest
import yaml
from confluent_kafka import TopicPartition

from tests.operations.programs import output, program
from tests.support.processes import ROOT, command, eventually, fetch, free_port
from tests.support.ticks import market, records

FOLDER = ROOT / "deploy/prometheus"
RULES = yaml.safe_load((FOLDER / "rules.yml").read_text())["groups"][0]["rules"]
PANELS = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())["panels"]


def test_the_rules_pass_their_promtool_tests():
    assert "SUCCESS" in output(program("promtool"), "test", "rules", FOLDER / "rules.test.yml")
    assert "SUCCESS" in output(program("promtool"), "check", "config", FOLDER / "prometheus.yml")


@pytest.mark.parametrize("name", [rule["alert"] for rule in RULES])
def test_each_alert_has_a_remedy_and_tests_of_firing_and_of_silence(name):
    tests = yaml.safe_load((FOLDER / "rules.test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"] if case["alertname"] == name]
    assert {bool(case["exp_alerts"]) for case in cases} == {True, False}
    assert f"\n## {name}\n" in (ROOT / "docs/runbook.md").read_text()


def test_metrics_are_clean_and_do_not_grow_with_the_assets(daemons):
    daemon, sizes = daemons("--no-refit", "--stale-after", 0.2), []
    for count in (1, 2000):
        daemon.client.publish({"asset": f"N{k}", "return": 0.01} for k in range(count))
        sizes.append((text := daemon.get("/metrics")[1]).count("\n"))
    assert sizes[0] == sizes[1]
    assert output(program("promtool"), "check", "metrics", input=text) == ""
    # The alert's own command leads to the assets at fault.
    (stale,) = [rule["annotations"]["assets"] for rule in RULES if rule["alert"] == "VolstreamStaleAssets"]
    eventually(lambda: daemon.metric("assets", status="stale") > 1990)
    assert "N1999" in command(*stale.split()[1:], "--server", daemon.grpc).stdout


@pytest.fixture
def prometheus(tmp_path):
    path, address, started = program("prometheus"), f"127.0.0.1:{free_port()}", []

    def scrape(target):
        config = yaml.safe_load((FOLDER / "prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
        config["rule_files"] = [str(FOLDER / "rules.yml")]
        config["scrape_configs"][0]["static_configs"] = [{"targets": [target]}]
        (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
        flags = "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", f"--web.listen-address={address}"
        started.append(subprocess.Popen([path, *flags, "--log.level=warn"], cwd=tmp_path))
        eventually(lambda: fetch(f"http://{address}/-/ready")[0] == 200)
        return query

    def query(expression):
        status, text = fetch(f"http://{address}/api/v1/query?{urlencode({'query': expression})}")
        assert status == 200, text
        return json.loads(text)["data"]["result"]

    yield scrape
    for process in started:
        process.kill()
        process.wait()


def test_every_query_finds_its_series_in_a_real_prometheus(prometheus, daemons, broker):
    topic, ticks = broker.create(), market(2, 200)
    pair = '[{"name": "pair", "members": ["A0", "A1"]}]'
    daemon = daemons.start(*broker.flags(topic), "--no-refit", "--metric-assets", "A0", "--baskets", pair)
    query = prometheus(daemon.http)
    daemon.ready()
    eventually(lambda: query("volstream_ready == 1"))
    broker.send(topic, [*records(ticks), b"not a tick"])
    eventually(lambda: daemon.client.get("A0").count == 200)
    for target in (target for panel in PANELS for target in panel["targets"]):
        expression = target["expr"].replace("$instance", ".*").replace("$__rate_interval", "1m")
        eventually(lambda found=expression: any(one["value"][1] != "NaN" for one in query(found)))
    for rule in RULES:
        selectors = re.findall(r"\b(?:up|volstream_\w+)(?:\{.*?\})?", rule["expr"])
        assert selectors and all(map(query, selectors)), rule["alert"]
    eventually(lambda: query('ALERTS{alertname="VolstreamRejectedRecords", alertstate="firing"}'))
    assert [rule["alert"] for rule in RULES if query(rule["expr"])] == ["VolstreamRejectedRecords"]
    daemon.kill()
    eventually(lambda: query('ALERTS{alertname="VolstreamDown"}'))


def test_what_expired_while_the_daemon_was_down_fires_an_alert(prometheus, daemons, broker):
    """The counter is 1 at its first scrape, and never rises."""
    topic, ticks = broker.create(), market(2, 100)
    broker.send(topic, records(ticks[:100]))
    daemon = daemons(*broker.flags(topic), "--no-refit")
    eventually(lambda: daemon.client.get("A1").count == 50)
    daemon.end()
    broker.send(topic, records(ticks[100:]))
    (trimming,) = broker.admin.delete_records([TopicPartition(topic, 0, 150)]).values()
    trimming.result()
    query = prometheus(daemons(*broker.flags(topic), "--no-refit").http)
    eventually(lambda: query('ALERTS{alertname="VolstreamInputLost", alertstate="firing"}'))
    assert not query("increase(volstream_input_faults_total[15m]) > 0")
