"""Topics that are deleted, made again or wrongly set lose nothing in silence."""

import pytest
from confluent_kafka.admin import (
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    ResourceType,
)

from tests.support.processes import eventually
from tests.support.ticks import bits, market, records, settle, undisturbed
from volstream.kafka import topics
from volstream.kafka.connection import Connections
from volstream.settings import Settings

TICKS = market(20, 40)


def set_config(broker, topic, key, value):
    entry = ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET)
    resource = ConfigResource(ResourceType.TOPIC, topic, incremental_configs=[entry])
    broker.admin.incremental_alter_configs([resource])[resource].result()


def running(broker, daemons, partitions=1):
    topic = broker.create(partitions)
    broker.send(topic, records(TICKS[:400]))
    daemon = daemons(*broker.flags(topic), "--no-refit")
    settle(daemon, TICKS[:400])
    eventually(lambda: broker.committed(f"volstream-{topic}", topic) == 400)
    return topic, daemon


def test_a_deleted_input_stays_deleted_and_is_not_read_with_fewer_partitions(broker, daemons):
    topic, daemon = running(broker, daemons, 4)
    broker.delete(topic)
    eventually(lambda: "has been deleted" in daemon.get("/readyz")[1])
    assert topic not in broker.admin.list_topics(timeout=5).topics
    broker.create(name=topic)
    staying = {one.asset for one in daemon.client.list_assets() if one.partition == 0}
    broker.send(topic, records(first := [tick for tick in TICKS[400:] if tick["asset"] in staying]))
    eventually(lambda: f"raise {topic} from 1 to 4 partitions" in daemon.get("/readyz")[1])
    assert bits(daemon.client.list_assets()) == undisturbed(TICKS[:400])

    daemon.end()
    daemon = daemons.start(*broker.flags(topic), "--no-refit")
    eventually(lambda: f"raise {topic} from 1 to 4 partitions" in daemon.get("/readyz")[1])
    assert daemon.metric("ticks_total") == 0
    broker.admin.create_partitions([NewPartitions(topic, 4)])[topic].result()
    eventually(lambda: len(broker.admin.list_topics(timeout=5).topics[topic].partitions) == 4)
    broker.send(topic, records([tick for tick in TICKS[400:] if tick not in first]))
    settle(daemon.ready(), TICKS)


def test_a_state_topic_that_is_deleted_under_a_daemon_takes_no_partial_snapshot(broker, daemons):
    topic, daemon = running(broker, daemons)
    broker.delete(f"volstream-{topic}.state")
    broker.send(topic, records(TICKS[400:401]))
    eventually(lambda: "is empty, yet the group had read" in daemon.get("/readyz")[1], 90)
    assert daemon.metric("input_faults_total", kind="state_lost")
    assert {record.key() for record in broker.read(f"volstream-{topic}.state")} == {b"owner"}
    assert broker.committed(f"volstream-{topic}", topic) == 400


def test_a_control_topic_that_is_deleted_is_filled_again(broker, daemons):
    topic, daemon = running(broker, daemons)
    daemon.client.put_basket("pair", ["A0", "A1"])
    broker.delete(control := f"volstream-{topic}.control")
    eventually(lambda: daemon.metric("input_faults_total", kind="state_lost"))
    eventually(lambda: {record.key() for record in broker.read(control)} == {b"owner/0", b"basket/pair"})
    daemon.ready().client.put_basket("other", ["A2"])


def test_a_compacted_topic_of_rejections_does_not_stop_snapshots(broker, daemons):
    topic = broker.create()
    rejected = broker.create(name=f"volstream-{topic}.rejected", config={"cleanup.policy": "compact"})
    daemon = daemons(*broker.flags(topic), "--no-refit")
    broker.send(topic, [b"no key, and no tick", *records(TICKS)])
    eventually(lambda: broker.committed(f"volstream-{topic}", topic) == len(TICKS) + 1)
    assert [record.value() for record in broker.read(rejected)] == [b"no key, and no tick"]
    assert "since it is compacted" in daemon.events("settings are risky")[0]["reason"]


def test_refused_snapshots_are_explained_and_their_age_outlives_reloads(broker, daemons):
    topic, daemon = running(broker, daemons)
    set_config(broker, rejected := f"volstream-{topic}.rejected", "max.message.bytes", "100")
    eventually(lambda: broker.settings(rejected)["max.message.bytes"] == "100")
    broker.send(topic, [b"?" * 1000, *records(TICKS[400:])])
    eventually(lambda: len(daemon.events("cannot serve")) >= 4)  # a second apart
    reason = daemon.events("cannot serve")[0]["reason"]
    assert "MessageSizeTooLarge" in reason and f"writing to {rejected}" in reason
    assert daemon.metric("snapshot_age_seconds") > 3 and daemon.metric("snapshots_total", result="failed")
    set_config(broker, rejected, "max.message.bytes", "1000000")
    eventually(lambda: broker.committed(f"volstream-{topic}", topic) == len(TICKS) + 1)
    settle(daemon.ready(), TICKS)


async def ensured(broker, topic, **settings):
    settings = Settings(kafka=broker.address, topic=topic, **settings)
    async with Connections(settings).admin() as admin:
        await topics.ensure(admin, settings, create_input=False)
    return topics.Topics.of(settings)


async def test_topics_are_made_within_confluent_clouds_limits(broker):
    names = await ensured(broker, broker.create())
    for name, policy in ((names.state, "compact"), (names.control, "compact"), (names.rejected, "delete")):
        chosen = eventually(lambda name=name: broker.settings(name))
        assert chosen.pop("cleanup.policy") == policy
        assert 50 * 2**20 <= int(chosen.pop("segment.bytes")) <= 2**30
        assert int(chosen.pop("segment.ms", 14_400_000)) >= 14_400_000
        assert chosen.keys() <= {"retention.bytes"}


async def test_tuning_that_the_cluster_refuses_is_left_out_with_its_explanation(broker, monkeypatch, caplog):
    monkeypatch.setattr(topics, "_BOUNDED", topics._BOUNDED._replace(tuning={"segment.bytes": "1"}))
    names = await ensured(broker, broker.create())
    assert eventually(lambda: broker.settings(names.rejected)) == {"cleanup.policy": "delete"}
    (warning,) = [record for record in caplog.records if "without its tuning" in record.message]
    assert "Value must be at least" in warning.fields["reason"]


async def test_replicas_that_were_asked_for_are_not_lowered(broker):
    with pytest.raises(topics.TopicsMissing, match=r"replication factor of 3 cannot be reached"):
        await ensured(broker, broker.create(), kafka_replicas=3)
