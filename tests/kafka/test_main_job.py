import json
import math
import threading

import grpc
import pytest
from confluent_kafka import Producer

from tests.support.data import shared, us_stocks
from tests.support.processes import command, eventually
from tests.support.ticks import bits, market, records, undisturbed
from volstream import limits
from volstream.queries.plain import to_plain
from volstream.v1.ticks_pb2 import Tick, TickBatch


def test_the_dow_stocks_go_from_a_file_through_kafka_to_live_estimates(broker, daemons):
    path, topic = shared("data/dow30.csv"), broker.create(3)
    stocks = path.read_text().partition("\n")[0].split(",")[1:]
    client = daemons(
        *broker.flags(topic), "--baskets", json.dumps([{"name": "dow", "members": stocks}])
    ).client
    seen, stream = {}, client.watch()

    def subscribe():
        while len(seen) < 30 or not all(to_plain(one)["time"] > "2015-12-31" for one in seen.values()):
            seen.update({one.asset: one for one in next(stream).estimates})

    subscriber = threading.Thread(target=subscribe, daemon=True)
    subscriber.start()
    assert command("publish", path, "--kafka", broker.address, "--topic", topic).returncode == 0
    subscriber.join(120)
    assert sum(one.count for one in seen.values()) == 189_494 + 30  # the returns, and each first price
    eventually(lambda: [one.parameter_version > 0 for one in client.list_assets("live")] == [True] * 30, 200)
    peak = max(client.get_basket("dow", 5000).history, key=lambda point: point.average_volatility)
    assert "2008-09-15" < to_plain(peak)["time"] < "2008-12-01"


def test_a_backlog_that_ends_in_the_crash_of_2020_is_fitted_whole_and_forecast_at_its_size(broker, daemons):
    returns, topic = us_stocks()["2012":"2020-03-20"], broker.create(3)
    stacked = returns.stack().items()
    broker.send(
        topic, records({"asset": name, "time": day.isoformat(), "return": y} for (day, name), y in stacked)
    )
    client = daemons("--kafka", broker.address, "--topic", topic).client
    eventually(lambda: [one.parameter_version > 0 for one in client.list_assets()] == [True] * 60, 300, 0.5)
    for name in returns:
        model, recent = client.get_model(name), returns[name][-10:].abs().median() / 0.6745
        assert model.estimate.count == len(returns) and model.versions[-1].window_returns >= 1990, name
        assert "new_level" not in {suspect.verdict for suspect in model.suspects}, name
        forecast = client.get_forecast(name)
        assert recent / 2.5 < forecast.standard_deviation < 2 * recent, name
        assert forecast.standard_deviation == pytest.approx(model.estimate.next_volatility, rel=1e-3)
        assert forecast.standard_deviation > 1.5 * returns[name][:"2019"].std(), name
        assert forecast.risks[0].value_at_risk > 2 * forecast.standard_deviation


def test_every_codec_and_encoding_is_read_and_bad_records_go_to_the_dead_letter_topic(broker, daemons):
    topic, ticks = broker.create(), market(2, 500)
    daemon = daemons(*broker.flags(topic), "--no-refit", "--output-topic", f"{topic}-out")
    for index, codec in enumerate(["none", "gzip", "snappy", "lz4", "zstd"]):
        part = ticks[200 * index : 200 * index + 200]
        keyed = [
            {"key": t["asset"], "value": json.dumps({"time": t["time"], "return": t["return"]})} for t in part
        ]
        batch = [
            Tick(asset=t["asset"], time_unix_nanos=t["time"] * 10**9, log_return=t["return"]) for t in part
        ]
        values = [
            *keyed[:100],
            b"\xff",
            json.dumps(part[100:150]),
            TickBatch(ticks=batch[150:]).SerializeToString(),
        ]
        broker.send(topic, values, **{"compression.type": codec})
    eventually(lambda: bits(daemon.client.list_assets()) == undisturbed(ticks))

    letters = eventually(lambda: len(found := broker.read(f"volstream-{topic}.rejected")) == 5 and found)
    headers = dict(letters[1].headers())
    assert (letters[1].value(), headers["reason"], headers["offset"]) == (b"\xff", b"malformed", b"203")

    def published():
        return {record.key().decode(): json.loads(record.value()) for record in broker.read(f"{topic}-out")}

    eventually(lambda: published() == {one.asset: to_plain(one) for one in daemon.client.list_assets()})
    assert daemon.metric("lag_records") == 0
    with pytest.raises(grpc.RpcError, match="FAILED_PRECONDITION"):
        daemon.client.publish(ticks[:1])


def test_an_aborted_transaction_is_not_applied(broker, daemons):
    topic, ticks = broker.create(), market(1, 20)
    producer = Producer(broker.config | {"transactional.id": topic})
    producer.init_transactions()
    for part, end in ((ticks[10:], producer.abort_transaction), (ticks[:10], producer.commit_transaction)):
        producer.begin_transaction()
        for record in records(part):
            producer.produce(topic, **record)
        producer.flush()
        end()
    daemon = daemons(*broker.flags(topic), "--no-refit")
    eventually(lambda: bits(daemon.client.list_assets()) == undisturbed(ticks[:10]))
    eventually(lambda: daemon.metric("lag_records") == 0)


def test_a_backfill_is_saved_in_parts_without_waiting_for_the_interval(broker, daemons):
    topic, assets, periods = broker.create(), 42, limits.UNSAVED_TICKS // 40
    past = json.dumps([{"return": 0.01 * math.sin(k)} for k in range(periods // 5)])
    broker.send(topic, ({"key": f"A{k}", "value": past} for k in range(assets) for _ in range(5)))
    flags = "--kafka", broker.address, "--topic", topic, "--session-timeout", 3, "--snapshot-interval", 3600
    daemon = daemons(*flags, "--no-refit", "--model", "sv")
    eventually(lambda: daemon.metric("ticks_total") == assets * periods, 200, 0.5)
    served = bits(daemon.client.list_assets())
    daemon.kill()
    daemon = daemons(*flags, "--no-refit", "--model", "sv")
    eventually(lambda: bits(daemon.client.list_assets()) == served)
    assert 0 < daemon.metric("ticks_total") <= assets * periods - limits.UNSAVED_TICKS
