"""What a released daemon leaves behind when it is killed opens whole in today's daemon.

`formats.fill` gives it three assets, fits, a pinned parameter, a suspect tick and a basket. One fit, the pin
and the last 30 ticks come after the only snapshot.
"""

import json

import pytest

from tests.release.comparing import differences, metric_entries
from tests.support.formats import fill
from tests.support.processes import eventually
from tests.support.ticks import ticks_of
from volstream.queries.plain import to_plain

FLAGS = "--no-refit", "--snapshot-interval", 3600
LENGTH, UNSAVED = 300, 30


def holdings(client):
    """What is stored must come back exactly. What is computed again from it must come close."""
    stored, computed = {"baskets": [to_plain(basket) for basket in client.list_baskets()]}, {}
    for estimate in client.list_assets():
        model, points = client.get_model(estimate.asset), client.get_history(estimate.asset).points
        stored[estimate.asset] = {
            "count": estimate.count,
            "time": estimate.time_unix_nanos,
            "model": model.model,
            "parameter_version": estimate.parameter_version,
            "parameters": dict(model.parameters),
            "pinned": list(model.pinned),
            "versions": [to_plain(version) for version in model.versions],
            "suspects": [to_plain(suspect) for suspect in model.suspects],
            "history": [[point.time_unix_nanos, point.log_return] for point in points],
        }
        computed[estimate.asset] = [estimate.next_volatility, *(point.volatility for point in points)]
    # The hourly asset's unsaved ticks are replayed under today's clock, and its running scale follows them.
    replayed = {"sigma": stored["hourly"]["parameters"].pop("sigma")}
    replayed["volatility"] = sum(computed["hourly"][-UNSAVED:])
    computed["hourly"] = computed["hourly"][1:-UNSAVED]
    basket = client.get_basket("pair").estimate
    # Nothing of a basket's estimate is stored. Today's leaves the retracted return out.
    stored["pair"], replayed["pair"] = basket.count, [basket.average_volatility, basket.portfolio_volatility]
    return stored, computed, replayed


def assert_opens_whole(start, publish, expected):
    stored, computed, replayed = expected
    assert stored.keys() == {"daily", "hourly", "jumpy", "baskets", "pair"}
    assert stored["daily"]["parameter_version"] and stored["hourly"]["pinned"] == ["nu"]
    for _ in range(2):  # the second start reads what today's daemon saved
        daemon = start()
        eventually(lambda d=daemon: [one.count for one in d.client.list_assets()] == [LENGTH] * 3)
        found = holdings(daemon.client)
        assert not differences(stored, found[0])
        assert not differences(computed, found[1], tolerance=1e-3)
        assert not differences(replayed, found[2], tolerance=0.05)
        daemon.end()
    daemon = start()
    publish(daemon, ticks_of([0.01, 0.02], "daily", first=LENGTH - 1))  # the first repeats the last time
    eventually(lambda: daemon.client.get("daily").count > LENGTH)
    (added,) = daemon.client.get_history("daily").points[LENGTH:]
    assert added.log_return == pytest.approx(0.02)
    return daemon


def test_a_data_directory(released, daemons):
    def publish(daemon, ticks):
        daemon.client.publish(ticks)

    expected = fill(lambda: daemons(*FLAGS, env=released), publish, LENGTH, holdings)
    assert_opens_whole(lambda: daemons(*FLAGS), publish, expected)


def test_a_state_topic_and_the_metrics_of_kafka(released, daemons, broker):
    topic, metrics = broker.create(), {}
    flags = *broker.flags(topic), *FLAGS

    def publish(_, ticks):
        broker.send(topic, [json.dumps(ticks)])

    def observe(client):
        metrics.update(metric_entries(daemons.all[-1]))
        return holdings(client)

    expected = fill(lambda: daemons(*flags, env=released), publish, LENGTH, observe)
    daemon = assert_opens_whole(lambda: daemons(*flags), publish, expected)
    # The series of calls depend on which were made.
    kept = {name: kind for name, kind in metrics.items() if not name.startswith("volstream_rpc")}
    assert "volstream_broker_up" in kept and not differences(kept, metric_entries(daemon))
