"""The topics that a group needs, and their creation."""

import logging
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.admin import NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.protocol.metadata import MetadataRequest

from volstream.metrics.logs import event
from volstream.settings import Settings

# Small segments let compaction keep up, which keeps a restore short.
_COMPACTED = {
    "cleanup.policy": "compact",
    "segment.bytes": str(32 * 2**20),
    "segment.ms": "3600000",
    "min.cleanable.dirty.ratio": "0.3",
}
_BOUNDED = {"retention.bytes": str(2**30), "segment.bytes": str(128 * 2**20)}


class TopicsMissing(Exception):
    """Says which topics an administrator must provide."""


class Topics(NamedTuple):
    """The names of one group's topics."""

    input: str
    state: str
    control: str
    rejected: str
    output: str

    @staticmethod
    def of(settings: Settings) -> "Topics":
        group = settings.group_id
        return Topics(
            settings.topic, f"{group}.state", f"{group}.control", f"{group}.rejected", settings.output_topic
        )


async def partition_counts(admin: Any, names: list[str]) -> dict[str, int]:
    """Of the topics that exist. The public `describe_topics` would let the broker create the others."""
    reply = await admin._send_request(MetadataRequest(names, allow_auto_topic_creation=False))
    topics = reply.to_object()["topics"]
    if denied := [
        t["topic"] for t in topics if t["error_code"] == errors.TopicAuthorizationFailedError.errno
    ]:
        raise TopicsMissing(f"this user may not describe {', '.join(denied)}")
    return {topic["topic"]: len(topic["partitions"]) for topic in topics if topic["partitions"]}


async def create(admin: Any, wanted: dict[str, tuple[int, dict[str, str]]]) -> None:
    """`wanted` gives partitions and settings by name."""
    brokers = len((await admin.describe_cluster())["brokers"])
    new = [
        NewTopic(name, size, min(brokers, 3), topic_configs=configs)
        for name, (size, configs) in wanted.items()
    ]
    needs = []
    for name, code, *_ in (await admin.create_topics(new)).topic_errors:
        size, configs = wanted[name]
        if code == 0:
            event(logging.INFO, "created a topic", topic=name, partitions=size)
        elif code != errors.TopicAlreadyExistsError.errno:
            policy = configs.get("cleanup.policy", "delete")
            needs.append(
                f"{name} with {size} partitions and cleanup.policy={policy} "
                f"({errors.for_code(code).__name__})"
            )
    if needs:
        raise TopicsMissing(f"please create {'; '.join(needs)}")


async def ensure(admin: Any, topics: Topics, *, create_input: bool) -> int:
    """Create or widen what is missing. Gives the input's number of partitions, or 0 to ask again."""
    counts = await partition_counts(admin, [name for name in topics if name])
    if topics.input not in counts:
        if not create_input:
            raise TopicsMissing(f"the input topic {topics.input} has been deleted")
        await create(admin, {topics.input: (counts.get(topics.state, 1), {})})
        return 0
    size = counts[topics.input]
    wanted = {
        topics.state: (size, _COMPACTED),
        topics.control: (1, _COMPACTED),
        topics.rejected: (1, _BOUNDED),
        topics.output: (size, _COMPACTED),
    }
    if missing := {name: shape for name, shape in wanted.items() if name and name not in counts}:
        await create(admin, missing)
        return 0
    if counts[topics.state] < size:
        try:
            await admin.create_partitions({topics.state: NewPartitions(size)})
        except errors.InvalidPartitionsError:
            pass  # another instance was first
        except (errors.TopicAuthorizationFailedError, errors.PolicyViolationError):
            raise TopicsMissing(f"please raise {topics.state} to {size} partitions") from None
        return 0
    return size


async def check_compacted(admin: Any, topics: Topics) -> None:
    """Retention would delete the state of every asset that is quiet for a while."""
    asked = [
        ConfigResource(ConfigResourceType.TOPIC, n, {"cleanup.policy": None})
        for n in (topics.state, topics.control)
    ]
    for reply in await admin.describe_configs(asked):
        for _, _, _, name, entries in reply.resources:
            if entries and entries[0][1] != "compact":
                raise TopicsMissing(f"please set cleanup.policy=compact on {name}; it is {entries[0][1]}")
