"""Topics that an earlier release wrote must open whole."""

import gzip

import msgspec
import pytest

from tests.support.formats import assert_serves, kafka_flags, topic_names, topics_fixture
from volstream.store.records import FORMAT

KEPT = {"retention.ms": "-1"}


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_the_topics_of_each_format_open_whole_and_are_saved_whole(broker, daemons, version):
    stored = msgspec.msgpack.decode(gzip.decompress(topics_fixture(version).read_bytes()))
    for name, config in zip(topic_names(version), [KEPT, *[{"cleanup.policy": "compact"}] * 2], strict=True):
        broker.send(broker.create(name=name, config=config), stored["topics"][name])
    for _ in range(2):
        daemon = daemons(*kafka_flags(broker, version))
        assert_serves(daemon.client, stored["served"], version)
        daemon.end()
