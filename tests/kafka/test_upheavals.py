"""What happens to the broker and its topics."""

import json
import os
import signal
import time

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from tests.support.processes import Broker, eventually
from tests.support.ticks import bits, market, records, settle, undisturbed
from volstream.kafka.connection import Connections
from volstream.kafka.fetching import _GAP_SECONDS
from volstream.kafka.state import Fenced, KafkaStore
from volstream.kafka.topics import Topics
from volstream.settings import Settings

TICKS = market(4, 300)


def test_the_broker_is_down_at_the_start_and_later_loses_its_tail(tmp_path, daemons):
    broker = Broker(tmp_path / "kafka")
    daemon = daemons.start(*broker.flags("ticks"), "--no-refit")
    eventually(lambda: daemon.events("Kafka trouble"))
    assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0], daemon.metric("broker_up")) == (200, 503, 0)
    with broker:
        daemon.ready()
        # Without times, a tick that was read twice would count twice.
        ticks = [{"asset": tick["asset"], "return": tick["return"]} for tick in TICKS]
        broker.send("ticks", records(ticks[:599]))
        kept = broker.segment("ticks").stat().st_size
        broker.send("ticks", records(ticks[599:600]))
        eventually(lambda: broker.committed("volstream-ticks", "ticks") == 600)
        broker.kill()
        os.truncate(broker.segment("ticks"), kept)
        eventually(lambda: daemon.metric("broker_up") == 0)
        assert "broker" in daemon.get("/readyz")[1]
        assert bits(daemon.client.list_assets()) == undisturbed(ticks[:600])
        daemon.process.send_signal(signal.SIGSTOP)  # so that it finds the log longer than before
        broker.start()
        broker.send("ticks", records(ticks[600:]))
        daemon.process.send_signal(signal.SIGCONT)
        settle(daemon, ticks)
        assert daemon.metric("input_faults_total", kind="truncated") == 1
        assert daemon.events("has lost records")[0]["lost"] == 1
        assert daemon.ready().metric("broker_up") == 1
    assert daemon.end() == 0


async def test_a_former_owner_is_fenced_by_the_broker(broker):
    topic = broker.create()
    settings = Settings(kafka=broker.address, topic=topic)
    topics, connections = Topics.of(settings), Connections(settings)
    broker.create(name=topics.state)

    async with connections.producer(transactional_id=topic) as producer:
        former = KafkaStore(producer, topics, "group", 0)
        await former.commit([(b"k", b"old")], [], 1)
        async with connections.producer(transactional_id=topic) as successor:
            await KafkaStore(successor, topics, "group", 0).commit([(b"k", b"new")], [], 2)
        with pytest.raises(Fenced):
            await former.commit([(b"k", b"stale")], [], 3)
    eventually(lambda: [record.value() for record in broker.read(topics.state)] == [b"old", b"new"])


def started_with(broker, daemons, ticks, partitions=1):
    topic = broker.create(partitions)
    flags = *broker.flags(topic), "--no-refit"
    broker.send(topic, records(ticks))
    daemon = daemons(*flags)
    settle(daemon, ticks)
    return topic, flags, daemon


def test_expired_offsets_are_counted_and_the_rest_is_applied(broker, daemons):
    topic, flags, daemon = started_with(broker, daemons, TICKS[:400])
    daemon.end()
    broker.send(topic, records(TICKS[400:]))
    for deleted in broker.admin.delete_records([TopicPartition(topic, 0, 800)]).values():
        deleted.result()
    daemon = daemons(*flags)
    settle(daemon, TICKS[:400] + TICKS[800:])
    assert daemon.metric("expired_records_total") == daemon.events("input expired")[0]["lost"] == 400


@pytest.mark.parametrize(("running", "later"), [(True, 100), (False, 100), (False, 800)])
def test_a_recreated_topic_is_read_from_its_start(broker, daemons, running, later):
    topic, flags, daemon = started_with(broker, daemons, TICKS[:400])
    if not running:
        daemon.end()
    broker.admin.delete_topics([topic])[topic].result()
    eventually(lambda: topic in broker.admin.list_topics(timeout=5).topics or broker.create(name=topic))
    broker.send(topic, records(TICKS[400 : 400 + later]))
    daemon = daemon if running else daemons(*flags)
    settle(daemon, TICKS[: 400 + later])
    assert daemon.metric("input_faults_total", kind="topic_recreated") == 1


@pytest.mark.parametrize("change", ["recreated", "trimmed", "none"])
def test_the_topic_is_identified_again_after_a_silence(broker, daemons, change):
    """A frozen daemon never sees the topic short, and keeps its partition, so only this check can tell."""
    broker.send(topic := broker.create(), records(TICKS[:400]))
    daemon = daemons(*broker.flags(topic), "--no-refit", "--session-timeout", 60, "--snapshot-interval", 600)
    settle(daemon, TICKS[:400])
    daemon.process.send_signal(signal.SIGSTOP)
    frozen_at = time.monotonic()
    time.sleep(0.5)  # its last fetch ends
    if change == "recreated":
        broker.admin.delete_topics([topic])[topic].result()
        eventually(lambda: topic in broker.admin.list_topics(timeout=5).topics or broker.create(name=topic))
    elif change == "trimmed":
        (trimming,) = broker.admin.delete_records([TopicPartition(topic, 0, 400)]).values()
        trimming.result()
    broker.send(topic, records(TICKS[400:1000]))
    time.sleep(max(frozen_at + _GAP_SECONDS + 0.1 - time.monotonic(), 0))
    daemon.process.send_signal(signal.SIGCONT)
    settle(daemon, TICKS[:1000])
    assert daemon.metric("input_faults_total") == (change == "recreated")
    assert len(daemon.events("serving a partition")) == 1


def test_added_partitions_are_served_and_a_split_asset_is_flagged_until_one_copy_goes(broker, daemons):
    topic, flags, first = started_with(broker, daemons, TICKS)
    second = daemons(*flags)
    broker.admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
    eventually(lambda: first.metric("partitions") == second.metric("partitions") == 1)
    assert first.metric("input_faults_total", kind="partitions_added") == 1
    broker.send(topic, [{"partition": 1, "value": json.dumps({"asset": "A0", "return": 0.01})}])
    for daemon in (first, second):
        (split,) = eventually(lambda daemon=daemon: daemon.client.list_assets("degraded", "split"))
        assert (split.asset, daemon.client.get("A0").partition) == ("A0", 1)
        assert daemon.metric("asset_warnings", warning="split") == 1
    first.client.delete_asset("A0", partition=1)
    eventually(lambda: not second.client.get("A0").warnings)
    settle(second, TICKS)


def test_lost_state_is_not_replaced_by_an_empty_one(broker, daemons):
    topic, flags, daemon = started_with(broker, daemons, TICKS)
    daemon.end()
    state = f"volstream-{topic}.state"
    broker.admin.delete_topics([state])[state].result()
    daemon = daemons.start(*flags)
    eventually(lambda: "is empty, yet the group had read" in daemon.get("/readyz")[1])
    assert daemon.metric("ticks_total") == 0


def test_a_state_topic_that_would_expire_is_refused(broker, daemons):
    topic = broker.create()
    broker.create(name=f"volstream-{topic}.state")
    daemon = daemons.start(*broker.flags(topic), "--no-refit")
    eventually(lambda: f"cleanup.policy=compact on volstream-{topic}.state" in daemon.get("/readyz")[1])
