"""Three brokers that replicate. `scripts/benchmark faults` is the long version of the run."""

import pytest
from confluent_kafka.admin import AdminClient

from tests.support.cluster import Cluster
from tests.support.faults import Run
from tests.support.processes import eventually
from volstream.kafka import topics
from volstream.kafka.connection import Connections
from volstream.settings import Settings

SEED, FAULTS = 1, 8


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running


@pytest.mark.timeout(900)
def test_faults_lose_nothing_and_change_no_bit(cluster, daemons):
    report = Run(cluster, daemons, SEED).inject(FAULTS)
    assert (report.lost, report.doubled, report.differing, report.false_alarms) == (0, 0, [], [])
    assert report.journal["Adopt"] and report.journal["ServeBars"]
    assert sum(map(len, report.recoveries.values())) == FAULTS


async def test_topics_get_three_replicas_though_a_broker_is_down(cluster):
    cluster.brokers[2].kill()
    eventually(lambda: len(cluster.admin.list_topics(timeout=3).brokers) == 2)
    settings = Settings(kafka=cluster.address, topic="late")
    async with Connections(settings).admin() as admin:
        while not (found := await topics.ensure(admin, settings, create_input=True)):
            pass
    assert [topic.replicas for topic in found.values()] == [3] * 4
    survivor = cluster.brokers[0]
    survivor.admin = AdminClient(survivor.config)  # the old one may wait for the dead broker for ever
    assert eventually(lambda: survivor.settings("volstream-late.state"))["min.insync.replicas"] == "2"
