"""No record, header or batch ends the daemon or stalls a partition."""

import json

import pytest
from aiokafka import TopicPartition
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder, _DefaultRecordBatchBuilderPy
from confluent_kafka import Producer

from tests.support.processes import eventually
from tests.support.ticks import market, records, settle
from volstream import limits
from volstream.kafka import batches
from volstream.kafka.connection import Connections
from volstream.kafka.fetching import Fetched, Reader
from volstream.settings import Settings

TICKS = market(2, 100)
CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}


class Latin1(str):
    """A header's name that aiokafka's Python builder writes as it is."""

    def encode(self, *_):
        return super().encode("latin-1")


def built(ticks, codec=0, headers=(), builder=DefaultRecordBatchBuilder):
    batch = builder(2, codec, False, -1, -1, -1, 2**30)
    for offset, record in enumerate(records(ticks)):
        batch.append(offset, 10**12 + offset, record["key"].encode(), record["value"].encode(), list(headers))
    return bytes(batch.build())


def with_latin1_header(ticks, codec):
    return built(ticks, codec, [(Latin1("clé"), b"x"), ("none", None)], _DefaultRecordBatchBuilderPy)


async def produce(broker, topic, batch):
    async with Connections(Settings(kafka=broker.address)).client() as client:
        reply = await client.send(1, ProduceRequest(None, -1, 10_000, [(topic, [(0, batch)])]))
    assert reply.topics[0][1][0][1] == 0


@pytest.mark.parametrize("codec", CODECS.values(), ids=CODECS)
def test_the_slow_parser_gives_what_the_fast_one_does(codec):
    def read(content):
        (batch,) = batches.split(content, [])
        return [(one.offset, one.timestamp, one.key, one.value) for one in batch.records(3)]

    assert read(with_latin1_header(TICKS, codec)) == read(built(TICKS, codec)) == read(built(TICKS))
    assert len(read(built(TICKS))) == len(TICKS) - 3


@pytest.mark.parametrize("codec", ["gzip", "lz4", "zstd"])
def test_a_batch_cannot_decompress_past_the_limit(codec, monkeypatch):
    (batch,) = batches.split(built(TICKS, CODECS[codec]), [])
    monkeypatch.setattr(limits, "BATCH_BYTES", 4096)
    with pytest.raises(batches.Unreadable, match="does not decompress into 4096 bytes"):
        batch.records(0)


async def test_a_batch_that_was_damaged_on_the_way_is_fetched_again():
    reader, whole = Reader(TopicPartition("ticks", 0), 0), built(TICKS)
    for content, count in ((whole[:-5] + b"?" + whole[-4:], 0), (whole, len(TICKS))):
        assert reader.fetch_offset == 0
        reader.receive(Fetched(0, len(TICKS), len(TICKS), list(batches.split(content, []))))
        assert len(await reader.read()) == count
    assert not reader.unreadable


async def test_headers_of_any_bytes_and_a_damaged_batch_harm_no_other_tick(broker, daemons):
    topic = broker.create()
    for index, codec in enumerate(CODECS.values()):
        await produce(broker, topic, with_latin1_header(TICKS[30 * index : 30 * index + 30], codec))
    await produce(broker, topic, built([{"asset": "DOOMED", "return": 0.01}]))
    with broker.segment(topic).open("r+b") as segment:
        segment.seek(segment.read().index(b"DOOMED"))
        segment.write(b"?")
    broker.send(topic, records(TICKS[150:]))
    for _ in range(2):
        daemon = daemons(*broker.flags(topic), "--no-refit")
        settle(daemon, TICKS)
        assert daemon.end() == 0
    assert "fails its checksum" in daemons.all[0].events("rejected a batch")[0]["reason"]
    (letter,) = broker.read(f"volstream-{topic}.rejected")
    assert (
        letter.value().startswith(b"cannot read the batch before offset 151") and b"OOMED" in letter.value()
    )


def test_records_behind_an_open_transaction_count_as_lag(broker, daemons):
    topic = broker.create()
    daemon = daemons(*broker.flags(topic), "--no-refit")
    producer = Producer(broker.config | {"transactional.id": topic})
    producer.init_transactions()
    producer.begin_transaction()
    producer.produce(topic, **records(TICKS)[0])
    producer.flush()
    broker.send(topic, records(TICKS[1:]))
    eventually(lambda: daemon.metric("lag_records") == len(TICKS))
    assert daemon.metric("ticks_total") == 0
    producer.commit_transaction()
    settle(daemon, TICKS)
    eventually(lambda: daemon.metric("lag_records") == 0)


def test_a_marker_that_compaction_has_emptied_is_passed(broker, daemons):
    compacted = {"cleanup.policy": "compact", "delete.retention.ms": "0", "min.cleanable.dirty.ratio": "0"}
    topic = broker.create(config=compacted | {"segment.ms": "100"})
    producer = Producer(broker.config | {"transactional.id": topic})
    producer.init_transactions()
    producer.begin_transaction()
    producer.produce(topic, key="filler", value="[]")
    producer.flush()
    # A successor aborts that. The marker is then all that the log has of the new epoch, so its batch is kept.
    Producer(broker.config | {"transactional.id": topic}).init_transactions()

    def has_empty_marker():
        broker.send(topic, [{"key": "filler", "value": "[]"}])
        content = broker.segment(topic).read_bytes()
        return content[22] & 0x20 and content[57:61] == bytes(4)  # a control batch, of no records

    eventually(has_empty_marker, pause=0.2)
    broker.send(topic, [{"key": str(index), "value": json.dumps(tick)} for index, tick in enumerate(TICKS)])
    daemon = daemons(*broker.flags(topic), "--no-refit")
    settle(daemon, TICKS)
    assert not daemon.events("cannot serve")
