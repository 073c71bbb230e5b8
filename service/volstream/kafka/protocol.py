"""Two requests that aiokafka lacks, which tell whether a partition's log is still the one that was read.

A topic's id changes when it is created again. A leader's epoch says where two replicas' logs parted.
"""

from io import BytesIO
from typing import Any, NamedTuple

from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest_v4
from aiokafka.protocol.types import (
    Array,
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    String,
    TaggedFields,
)

_NO_ID = bytes(16)
_TEXT, _TAGS = CompactString("utf-8"), ("tags", TaggedFields)


class _Uuid:
    """A field of 16 bytes."""

    @staticmethod
    def encode(value: bytes) -> bytes:
        return value

    @staticmethod
    def decode(data: BytesIO) -> bytes:
        return data.read(len(_NO_ID))


class _MetadataReply(Response):  # type: ignore[misc]
    """Version 10 is the first with topics' ids."""

    API_KEY, API_VERSION = 3, 10
    _PARTITIONS = CompactArray(
        ("error_code", Int16),
        *((name, Int32) for name in ("partition", "leader", "leader_epoch")),
        *((name, CompactArray(Int32)) for name in ("replicas", "isr", "offline")),
        _TAGS,
    )
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", CompactArray(("id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS)),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        (
            "topics",
            CompactArray(
                ("error_code", Int16),
                ("topic", _TEXT),
                ("id", _Uuid),
                ("is_internal", Boolean),
                ("partitions", _PARTITIONS),
                ("operations", Int32),
                _TAGS,
            ),
        ),
        ("operations", Int32),
        _TAGS,
    )


class _Metadata(RequestStruct):  # type: ignore[misc]
    """The request that `_MetadataReply` answers."""

    API_KEY, API_VERSION, RESPONSE_TYPE, FLEXIBLE_VERSION = 3, 10, _MetadataReply, True
    SCHEMA = Schema(
        ("topics", CompactArray(("id", _Uuid), ("topic", _TEXT), _TAGS)),
        *((name, Boolean) for name in ("may_create", "with_cluster_operations", "with_topic_operations")),
        _TAGS,
    )


class TopicInfo(NamedTuple):
    """What a broker knows of a topic. One that does not exist has no leaders."""

    error_code: int
    id: bytes
    """Empty if the broker is older than Kafka 2.8."""
    leaders: dict[int, tuple[int, int]]
    """By partition: the broker, and its epoch or -1."""
    replicas: int


class DescribeTopics(Request[MetadataRequest_v4 | _Metadata]):  # type: ignore[misc]
    """Asks about topics, and never lets the broker create them."""

    API_KEY = 3

    def __init__(self, names: list[str]) -> None:
        self._names = names

    def build(self, version: Any) -> Any:
        """The request in the version that aiokafka has agreed on with the broker."""
        if version is _Metadata:
            return _Metadata([(_NO_ID, name, {}) for name in self._names], False, False, False, {})
        return version(self._names, False)

    @staticmethod
    def read(reply: Any) -> dict[str, TopicInfo]:
        """The reply, by topic."""
        found, has_ids = {}, isinstance(reply, _MetadataReply)
        for topic in reply.topics:
            if has_ids:
                code, name, identity, _, listed, *_ = topic
                rows = [row[1:5] for row in listed]
            else:
                (code, name, _, listed), identity = topic, _NO_ID
                rows = [(number, leader, -1, replicas) for _, number, leader, replicas, _ in listed]
            leaders = {number: (leader, epoch) for number, leader, epoch, _ in rows}
            copies = min((len(replicas) for *_, replicas in rows), default=0)
            found[name] = TopicInfo(code, b"" if identity == _NO_ID else identity, leaders, copies)
        return found


class _EpochEndReply(Response):  # type: ignore[misc]
    """The latest epoch that is not after the one asked for, and the offset after its last record."""

    API_KEY, API_VERSION = 23, 3
    _PARTITIONS = Array(("error_code", Int16), ("partition", Int32), ("epoch", Int32), ("end", Int64))
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("topics", Array(("topic", String("utf-8")), ("partitions", _PARTITIONS))),
    )


class _EpochEnd(RequestStruct):  # type: ignore[misc]
    """Kafka's OffsetForLeaderEpoch."""

    API_KEY, API_VERSION, RESPONSE_TYPE = 23, 3, _EpochEndReply
    _PARTITIONS = Array(("partition", Int32), ("current_epoch", Int32), ("epoch", Int32))
    SCHEMA = Schema(
        ("replica_id", Int32), ("topics", Array(("topic", String("utf-8")), ("partitions", _PARTITIONS)))
    )


class FindEpochEnd(Request[_EpochEnd]):  # type: ignore[misc]
    """Asks the leader of the epoch `current` how much its log holds of the epoch `earlier`."""

    API_KEY = 23

    def __init__(self, topic: str, partition: int, current: int, earlier: int) -> None:
        self._topics = [(topic, [(partition, current, earlier)])]

    def build(self, version: Any) -> Any:
        """The request, as a consumer makes it."""
        return version(-1, self._topics)
