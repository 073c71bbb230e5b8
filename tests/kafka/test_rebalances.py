"""Rebalances move little, and a subscriber hears of whatever it is not getting."""

import random
import signal

import grpc
import pytest

import volstream
from tests.support.commits import RELEASED, export
from tests.support.processes import ROOT, eventually
from tests.support.ticks import START, bits, market, records, settle
from volstream.kafka.assignment import Holding, assign

TICKS = market(20, 40)


def test_shares_are_even_and_only_what_must_move_does():
    rng, shares = random.Random(0), {"first": list(range(32))}
    for generation in range(200):
        members = {name: Holding(32, generation, tuple(share)) for name, share in shares.items()}
        if len(members) > 1 and rng.random() < 0.45:
            must_move = len(members.pop(rng.choice(sorted(members))).partitions)
        else:
            members[f"{rng.random()}"] = Holding(32)
            must_move = 32 // len(members)
        before, shares = shares, assign(members)
        assert sorted(partition for share in shares.values() for partition in share) == list(range(32))
        assert max(map(len, shares.values())) - min(map(len, shares.values())) <= 1
        assert sum(len(set(shares[name]) - set(before.get(name, []))) for name in shares) == must_move


def test_a_stale_claim_loses_and_a_released_instance_never_takes_from_a_later_one():
    assert assign({"stale": Holding(2, 1, (0,)), "x": Holding(2, 5, (0,))}) == {"stale": [1], "x": [0]}
    assert assign({"old": None, "new": Holding(2)}) == {"old": [0, 1], "new": []}
    assert assign({"old": None, "new": Holding(2, 3, (1,))}) == {"old": [], "new": [1, 0]}


def shares(group):
    return sorted(daemon.metric("partitions") for daemon in group)


def test_the_others_keep_their_partitions_and_stay_ready_when_one_comes_and_goes(broker, daemons):
    topic = broker.create(6)
    flags = *broker.flags(topic), "--no-refit", "--session-timeout", 30
    broker.send(topic, records(TICKS))
    group = [daemons(*flags) for _ in range(2)]
    eventually(lambda: shares(group) == [3, 3])
    loaded = [len(daemon.events("serving a partition")) for daemon in group]

    def stay_ready_until(share):
        assert [daemon.get("/readyz")[1].count("loading") for daemon in group] == [0, 0]
        return shares(group) == [share, share]

    third = daemons.start(*flags)
    eventually(lambda: stay_ready_until(2), pause=0.01)
    assert [len(daemon.events("serving a partition")) for daemon in group] == loaded
    third.ready().process.terminate()
    eventually(lambda: stay_ready_until(3), pause=0.01)
    assert [len(daemon.events("serving a partition")) for daemon in group] == [n + 1 for n in loaded]
    settle(group[0], TICKS)


def test_open_bars_move_with_their_partitions(broker, daemons):
    rng, topic = random.Random(0), broker.create(4)
    trades = [
        {"asset": f"A{k}", "time": START + 7 * step, "price": 100 + rng.random()}
        for step in range(200)
        for k in range(8)
    ]
    flags = *broker.flags(topic), "--no-refit", "--bar", "1m", "--lateness", "10m"
    first = daemons(*flags)
    broker.send(topic, records(trades[:1000]))
    eventually(lambda: first.metric("records_total") == 1000)
    second = daemons(*flags)
    eventually(lambda: shares([first, second]) == [2, 2])
    broker.send(topic, records(trades[1000:]))
    stream = volstream.Stream(refit=False, bar="1m", lateness="10m")
    stream.publish(trades)
    assert stream.get("A0").count == 13
    eventually(lambda: bits(second.client.list_assets()) == bits(stream.list_assets()))


def test_a_rolling_update_from_the_release_keeps_answering(broker, daemons):
    released, topic = export(RELEASED, ROOT / ".released_cache" / RELEASED), broker.create(4)
    flags = *broker.flags(topic), "--no-refit", "--session-timeout", 30, "--model", "sv"
    old = [daemons(*flags, env=released) for _ in range(2)]
    new, sent = [], 0

    def send_and_ask_everyone():
        nonlocal sent
        broker.send(topic, records(TICKS[sent : sent + 160]))
        sent += 160
        for daemon in (*old, *new):
            eventually(lambda d=daemon: sum(one.count for one in d.client.list_assets()) == sent)

    send_and_ask_everyone()
    while old:
        new.append(daemons(*flags))
        send_and_ask_everyone()
        assert old.pop(0).end() == 0
        send_and_ask_everyone()
    eventually(lambda: shares(new) == [2, 2])
    assert not [daemon for daemon in daemons.all if "damaged" in daemon.log.read_text()]


def test_a_subscriber_gets_everything_or_is_told_what_is_missing(broker, daemons):
    topic = broker.create(4)
    flags = *broker.flags(topic), "--no-refit", "--max-subscribers", 1, "--session-timeout", 30
    broker.send(topic, records(TICKS))
    group = [daemons(*flags) for _ in range(2)]
    eventually(lambda: shares(group) == [2, 2])
    settle(group[0], TICKS)
    streams = [daemon.client.watch() for daemon in group]
    for stream in streams:
        seen = set()
        for reply in stream:
            seen |= {one.asset for one in reply.estimates}
            if not reply.unavailable_partitions:
                break
        assert len(seen) == 20
    with pytest.raises(grpc.RpcError, match="RESOURCE_EXHAUSTED"):
        next(group[0].client.watch())
    lost = {line["partition"] for line in group[1].events("serving a partition")}
    group[1].end(signal.SIGKILL)
    assert set(eventually(lambda: next(streams[0]).unavailable_partitions)) == lost


def test_a_peers_refusal_ends_the_subscription(broker, daemons, tmp_path):
    topic, group = broker.create(2), []
    for token in ("one-" * 5, "other" * 5):
        (file := tmp_path / token).write_text(token)
        flags = *broker.flags(topic), "--no-refit", "--read-tokens-file", file
        group.append(daemons(*flags, client={"token": token}))
    with pytest.raises(grpc.RpcError, match="give all the same tokens"):
        eventually(lambda: group[0].events("released a partition"))
        for _ in zip(range(20), group[0].client.watch(), strict=False):
            pass
