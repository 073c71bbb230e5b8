"""Several instances in one group. Each test ends with the bits of an undisturbed run."""

import contextlib
import signal
import threading
import time

import grpc
import pytest

from tests.support.processes import eventually, stalled_subscriber
from tests.support.ticks import bits, market, records, settle, undisturbed
from volstream.v1.service_pb2 import DeleteAssetRequest

TICKS = market(24, 600)


def share_partitions(*group):
    eventually(lambda: [daemon.metric("partitions") for daemon in group] == [4 // len(group)] * len(group))


def test_an_instance_joins_leaves_and_is_killed(broker, daemons):
    topic, step = broker.create(4), len(TICKS) // 6
    flags = *broker.flags(topic), "--no-refit"
    parts = iter(TICKS[first : first + step] for first in range(0, len(TICKS), step))
    first, watched = daemons(*flags), {}

    def subscribe():
        for reply in first.client.watch():
            watched.update({one.asset: one for one in reply.estimates})
            assert not reply.deleted_assets
            if sum(one.count for one in watched.values()) == len(TICKS):
                return

    subscriber = threading.Thread(target=subscribe, daemon=True)
    subscriber.start()
    for how in (signal.SIGTERM, signal.SIGKILL, None):
        other = daemons.start(*flags)
        broker.send(topic, records(next(parts)))
        share_partitions(first, other)
        broker.send(topic, records(next(parts)))
        if how:
            other.end(how)
    settle(first, TICKS)
    settle(other, TICKS)
    subscriber.join(30)
    assert bits(watched.values()) == undisturbed(TICKS)
    assert not broker.read(f"volstream-{topic}.rejected")


def test_any_instance_answers_for_any_asset_and_basket(broker, daemons):
    topic = broker.create(4)
    group = [daemons(*broker.flags(topic), "--no-refit") for _ in range(2)]
    share_partitions(*group)
    broker.send(topic, records(TICKS))
    settle(group[0], TICKS)
    one, other = (daemon.client for daemon in group)
    names = sorted(undisturbed(TICKS))
    for name in names:
        assert one.set_parameters(name, {"nu": 7}).parameter_version == 1
        assert one.get_forecast(name, grid_size=3) == other.get_forecast(name, grid_size=3)
        assert (one.get_history(name), one.get_model(name)) == (
            other.get_history(name),
            other.get_model(name),
        )
    one.put_basket("all", names)
    basket = eventually(lambda: other.get_basket("all", 50), 200)
    assert (basket, basket.estimate.count, basket.estimate.covered_weight) == (
        one.get_basket("all", 50),
        600,
        pytest.approx(1),
    )
    book = dict.fromkeys(names, 1 / len(names))
    assert one.get_risk(book).volatility == pytest.approx(basket.estimate.portfolio_volatility)
    assert one.get_covariance(names) == other.get_covariance(names)
    for horizon in (10, "5d"):
        risk = one.get_risk(book | {"nobody": 1}, horizon, shocks={"A0": -0.1})
        assert risk == other.get_risk(book | {"nobody": 1}, horizon, shocks={"A0": -0.1})
        assert "no_clock" not in str(risk.warnings) and [u.asset for u in risk.uncovered] == ["nobody"]
    with pytest.raises(grpc.RpcError, match="NOT_FOUND"):
        one.get("nobody")

    before = other.list_assets()
    group[0].kill()
    with pytest.raises(grpc.RpcError, match="UNAVAILABLE"):
        other.list_assets()
    assert other.get_volatility(names).unavailable
    with pytest.raises(grpc.RpcError, match="UNAVAILABLE"):  # rather than the risk of half the book
        other.get_risk(book)
    assert eventually(other.list_assets) == before
    assert other.get_basket("all", 50) == basket


def test_kill_9_during_ingestion_and_snapshots(broker, daemons):
    topic = broker.create(2)
    flags = *broker.flags(topic), "--no-refit", "--snapshot-interval", 0.001
    for first in range(0, len(TICKS), len(TICKS) // 3):
        daemon = daemons(*flags)
        applied = daemon.metric("ticks_total")
        sender = threading.Thread(
            target=broker.send, args=(topic, [*records(TICKS[first : first + len(TICKS) // 3]), b"?"])
        )
        sender.start()
        eventually(lambda daemon=daemon, applied=applied: daemon.metric("ticks_total") > applied, pause=0)
        daemon.process.kill()
        sender.join()
    last = daemons(*flags)
    settle(last, TICKS)
    eventually(lambda: last.metric("lag_records") == 0)
    assert last.end() == 0
    assert [record.value() for record in broker.read(f"volstream-{topic}.rejected")] == [b"?"] * 3


def test_refits_survive_a_takeover_at_the_same_ticks(broker, daemons):
    topic, ticks = broker.create(), market(12, 330)
    flags = *broker.flags(topic), "--snapshot-interval", 3600
    first = daemons(*flags)
    broker.send(topic, records(ticks[:3600]))
    eventually(lambda: first.client.get("A0").parameter_version, 200)
    broker.send(topic, records(ticks[3600:]))
    eventually(lambda: sum(one.count for one in first.client.list_assets()) == len(ticks))
    served = {f"A{k}": first.client.get_history(f"A{k}").points for k in range(12)}
    first.kill()
    client = daemons(*flags).client
    assert {name: client.get_history(name).points for name in served} == served
    eventually(lambda: all(one.parameter_version for one in client.list_assets()), 200)


def test_queries_and_subscribers_of_named_assets_follow_them_from_one_instance_to_another(broker, daemons):
    topic, third, names = broker.create(4), len(TICKS) // 3, sorted(undisturbed(TICKS[:24]))
    flags = *broker.flags(topic), "--no-refit"
    first, watched = daemons(*flags), {}
    stream = first.client.watch(names)

    def send_and_see(start, end):
        broker.send(topic, records(TICKS[start:end]))
        expected = undisturbed(TICKS[:end])
        eventually(lambda: bits(first.client.get_volatility(names).estimates) == expected)
        while bits(watched.values()) != expected:
            reply = next(stream)
            watched.update({one.asset: one for one in reply.estimates})
            assert not reply.deleted_assets

    send_and_see(0, third)
    share_partitions(first, other := daemons(*flags))
    send_and_see(third, 2 * third)
    other.kill()
    eventually(lambda: next(stream).unavailable_partitions)
    send_and_see(2 * third, len(TICKS))


def test_subscribers_end_on_the_served_copy_of_a_split_asset_and_hear_only_of_its_last_deletion(
    broker, daemons
):
    topic, ticks = broker.create(2), market(1, 300)
    group = [daemons(*broker.flags(topic), "--no-refit") for _ in range(2)]
    eventually(lambda: [daemon.metric("partitions") for daemon in group] == [1, 1])
    client, heard = group[0].client, [[] for _ in range(4)]

    def listen(stream, words):
        with contextlib.suppress(grpc.RpcError):
            for reply in stream:
                words += [*reply.estimates, *reply.deleted_assets]

    streams = [one.client.watch("A0", min_interval_seconds=pause) for one in group for pause in (0, 0.05)]
    for arguments in zip(streams, heard, strict=True):
        threading.Thread(target=listen, args=arguments, daemon=True).start()

    def send(partition, some):
        broker.send(topic, [one | {"partition": partition} for one in records(some)])

    def all_end_on(partition, count, is_split):
        def is_served():
            one = client.get("A0")
            return (one.partition, one.count, "split" in str(one.warnings)) == (partition, count, is_split)

        eventually(is_served)
        time.sleep(2.5)  # for any other copy to come after it
        eventually(lambda: [words[-1] for words in heard] == [client.get("A0")] * 4, 10)

    send(0, ticks[:200])
    send(1, ticks[10:11])
    all_end_on(0, 200, True)
    send(1, ticks[250:251])
    all_end_on(1, 2, True)
    send(0, ticks[200:201])
    time.sleep(1)
    all_end_on(1, 2, True)
    client.call("DeleteAsset", DeleteAssetRequest(asset="A0", partition=1))
    all_end_on(0, 201, False)
    send(1, ticks[10:11])
    all_end_on(0, 201, True)
    assert not any("A0" in words for words in heard)
    client.delete_asset("A0")
    eventually(lambda: [words[-1] for words in heard] == ["A0"] * 4)


def test_a_frozen_owner_cannot_overwrite_newer_state(broker, daemons):
    topic, third = broker.create(4), len(TICKS) // 3
    flags = *broker.flags(topic), "--no-refit"
    frozen, other = daemons(*flags), daemons(*flags)
    share_partitions(frozen, other)
    broker.send(topic, records(TICKS[:third]))
    frozen.process.send_signal(signal.SIGSTOP)
    broker.send(topic, records(TICKS[third : 2 * third]))
    settle(other, TICKS[: 2 * third])
    for name in undisturbed(TICKS[:24]):
        other.client.set_parameters(name, {}, ["nu"])
    frozen.process.send_signal(signal.SIGCONT)
    time.sleep(1)
    share_partitions(frozen.ready(), other.ready())
    broker.send(topic, records(TICKS[2 * third :]))
    eventually(lambda: sum(one.count for one in frozen.client.list_assets()) == len(TICKS))
    expected = other.client.list_assets()
    assert {(one.count, one.parameter_version) for one in expected} == {(600, 1)}
    frozen.kill()
    other.kill()
    fresh = daemons(*flags)
    eventually(lambda: fresh.client.list_assets() == expected)


def test_a_frozen_owner_changes_no_bit(broker, daemons):
    topic, half = broker.create(4), len(TICKS) // 2
    frozen, other = (daemons(*broker.flags(topic), "--no-refit") for _ in range(2))
    share_partitions(frozen, other)
    broker.send(topic, records(TICKS[:half]))
    frozen.process.send_signal(signal.SIGSTOP)
    settle(other, TICKS[:half])
    broker.send(topic, records(TICKS[half:]))
    frozen.process.send_signal(signal.SIGCONT)
    settle(frozen, TICKS)
    other.kill()
    settle(frozen, TICKS)


def test_a_stalled_subscriber_holds_up_neither_instance(broker, daemons):
    topic, ticks = broker.create(4), market(500, 200)
    group = [daemons(*broker.flags(topic), "--no-refit") for _ in range(2)]
    share_partitions(*group)
    with stalled_subscriber(group[0]) as catch_up:
        broker.send(topic, records(ticks))
        settle(group[1], ticks)
        assert bits(catch_up(len(ticks))[0]) == undisturbed(ticks)
