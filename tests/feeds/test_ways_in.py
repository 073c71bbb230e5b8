"""Kafka, `Publish`, `Stream` and files read a record alike; `preview` and `publish`."""

import json
import math

import numpy as np
import pytest

import volstream
from tests.feeds.samples import HEARTBEATS, end, kline, lines
from tests.support.data import calm
from tests.support.processes import eventually
from volstream.cli.main import run

PRICES = np.round(100 * np.exp(np.cumsum(calm(40))), 3).tolist()
RECORDS = [
    *HEARTBEATS,
    *(kline("A", k, price, done) for k, price in enumerate(PRICES) for done in (False, True)),
]
SPELLINGS = [
    {"price": "101.5"},
    {"return": None, "price": 102},
    {"return": "0.01", "price": 9},
    {"price": 103},
]


def history(source, asset="A"):
    return [(point.time_unix_nanos, point.log_return) for point in source.get_history(asset).points]


def assert_has(source, series):
    times, returns = zip(*history(source, series.name)[-len(series.returns) :], strict=True)
    assert list(times) == series.times.tolist()
    np.testing.assert_allclose(returns, np.nan_to_num(series.returns), rtol=1e-6)


@pytest.fixture
def command(capsys):
    def running(*arguments):
        return run(list(map(str, arguments))), *capsys.readouterr()

    return running


def test_every_way_in_gives_the_same_ticks(daemons, broker, tmp_path, command):
    (path := tmp_path / "bars").write_text(lines(RECORDS))
    series, flags = volstream.read_returns(path).only(), ("--no-refit", "--feed", "binance-kline")
    np.testing.assert_allclose(series.returns, np.diff(np.log(PRICES)))
    stream, embedded = volstream.Stream(feed="binance-kline", refit=False), daemons(*flags)
    for target in (stream, embedded.client):
        receipt = target.publish([*RECORDS[:30], *map(json.dumps, RECORDS[30:])])
        assert (receipt.accepted, receipt.passed_over, dict(receipt.rejected)) == (40, 46, {})
        assert_has(target, series)
    embedded.kill()  # the log holds the records as they came
    assert history(daemons(*flags).client) == history(stream)

    broker.send(topic := broker.create(2), [{"value": json.dumps(one), "key": "A"} for one in RECORDS])
    where = ("--kafka", broker.address, "--topic", topic, "--feed", "binance-kline")
    code, out, _ = command("preview", *where, "--limit", 2, "--json")
    assert (code, [json.loads(line).get("price") for line in out.splitlines()]) == (0, [None, PRICES[-1]])
    assert "no topic absent" in command("preview", *where, "--topic", "absent")[2]
    daemon = daemons(*flags, *broker.flags(topic))
    eventually(lambda: daemon.client.get("A").count == 40)
    assert history(daemon.client) == history(stream)
    assert [daemon.metric("passed_over_total", reason=why) for why in ("other", "unfinished")] == [6, 40]
    assert daemon.metric("rejected_total") == 0


def test_mappings_with_plain_keys_are_mapped_too(daemons):
    fields = {"asset": "asset", "time": "time", "price": "price", "time_shift": "1m"}
    client = daemons("--no-refit", "--fields", json.dumps(fields)).client
    for target in (client, volstream.Stream(fields=fields)):
        assert target.publish([{"asset": "A", "time": end(0), "price": np.float32(5)}]).accepted == 1
        assert target.get("A").time_unix_nanos == end(1) * 10**6


def test_preview_of_a_file(command, tmp_path):
    (path := tmp_path / "bars").write_text(
        lines([HEARTBEATS[0], kline("A", 1, 10), kline("A", 2, "x")]) + "{"
    )
    code, out, summary = command("preview", path, "--feed", "binance-kline")
    assert (code, summary) == (0, "1 ticks, 1 passed over, 2 refused.\n")
    assert "line 2: A at 2024-01-02T21:01:00Z: price 10.0, low 1.0, high 500.0" in out
    assert "line 3: refused (bad_price)" in out
    code, out, _ = command("preview", path, "--fields", "asset=s,price=k.close")
    assert code == 1 and "line 2: passed over (other): it has no k.close" in out
    path.write_text(json.dumps([kline("A", 1, 10), kline("A", 2, 11)], indent=2))
    assert command("preview", path, "--feed", "binance-kline")[2].startswith("2 ticks")


def test_a_plain_daemon_and_the_publish_command(daemons, command, tmp_path):
    daemon, path = daemons("--no-refit"), tmp_path / "file"
    client = daemon.client

    def publish(name, prices=(*PRICES, 100)):
        path.write_text("time,close\n" + "".join(f"{end(k)},{price}\n" for k, price in enumerate(prices)))
        return command("publish", path, "--name", name, "--server", daemon.grpc)

    # Text for a number, and a null return beside a price.
    ticks = [tick | {"asset": "S", "time": end(k)} for k, tick in enumerate(SPELLINGS)]
    path.write_text(lines(ticks))
    series = volstream.read_returns(path).only()
    np.testing.assert_allclose(series.returns, [math.nan, math.log(102 / 101.5), 0.01, math.nan])
    raw, mapped = volstream.Stream(), volstream.Stream()
    for target, given in ((client, ticks), (mapped, ticks), (raw, map(json.dumps, ticks))):
        assert target.publish(given).accepted == 4
        assert_has(target, series)
    for target in (client, mapped):
        with pytest.raises(ValueError, match='a tick needs "asset"'):
            target.publish([kline("A", 1, 10)])
        one_sided = target.publish([{"asset": "Q", "bid": 0, "ask": 5}])
        assert dict(one_sided.rejected) == {"bad_price": 1}

    # The first live price makes a return against the file's last.
    assert publish("A")[0] == 0
    client.publish([{"asset": "A", "time": end(41), "price": 93}])
    assert history(client)[-1][1] == pytest.approx(math.log(0.93))
    code, out, remarks = publish("A")
    assert (code, "0 accepted" in out, "lost" in remarks) == (0, True, False)

    for name, minute in (("after", 50), ("at the end", 40)):
        client.publish([{"asset": name, "time": end(minute), "price": 93}])
        code, _, remarks = publish(name)
        assert code == 1 and "of 41 ticks were lost: the daemon has later ticks" in remarks

    code, _, remarks = publish("oil", [*PRICES, -37])
    assert code == 0 and "warning: 1 of 41 ticks were lost: the commonest reason is bad_price" in remarks


def test_with_corrections_history_goes_before_a_live_tick(daemons, command, tmp_path):
    daemon = daemons("--no-refit", "--corrections")
    daemon.client.publish([{"asset": "A", "time": end(40), "price": 93}])
    (path := tmp_path / "bars").write_text(lines(RECORDS))
    code, out, _ = command("publish", path, "--server", daemon.grpc)
    assert (code, "40 accepted" in out) == (0, True)
    returns = [value for _, value in history(daemon.client)[1:]]
    np.testing.assert_allclose(returns, np.diff(np.log([*PRICES, 93])), rtol=1e-5)
