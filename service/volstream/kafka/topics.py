"""The topics that a group needs: their creation, and the check of their settings."""

import asyncio
import logging
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.admin import NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResourceType
from aiokafka.protocol.admin import DescribeConfigsRequest

from volstream.kafka.connection import REQUEST_SECONDS, ask_any_broker, describe
from volstream.kafka.protocol import DescribeTopics, TopicInfo
from volstream.metrics.logs import event
from volstream.settings import Settings

_REPLICAS = 3
_REFUSALS = (errors.InvalidConfigurationError, errors.PolicyViolationError, errors.InvalidRequestError)
_LARGEST_BATCH = 1_000_000
"""In bytes. What the daemon writes fits Kafka's default, which is a little more."""


class Shape(NamedTuple):
    """How a topic should be made."""

    partitions: int
    needed: dict[str, str]
    tuning: dict[str, str]
    """Settings to do without, if the cluster refuses them."""


def _compacted(partitions: int) -> Shape:
    # Small segments let compaction keep up, which keeps a restore short. Confluent Cloud allows these.
    tuning = {"segment.bytes": str(50 * 2**20), "segment.ms": str(4 * 3_600_000)}
    return Shape(partitions, {"cleanup.policy": "compact"}, tuning)


_BOUNDED = Shape(
    1, {"cleanup.policy": "delete"}, {"retention.bytes": str(2**30), "segment.bytes": str(128 * 2**20)}
)


class TopicsMissing(Exception):
    """Says what an administrator must provide or correct."""


class Topics(NamedTuple):
    """The names of one group's topics."""

    input: str
    state: str
    control: str
    rejected: str
    output: str

    @staticmethod
    def of(settings: Settings) -> "Topics":
        """Those that the settings lead to."""
        group = settings.group_id
        return Topics(
            settings.topic, f"{group}.state", f"{group}.control", f"{group}.rejected", settings.output_topic
        )


async def look_up(admin: Any, names: list[str]) -> dict[str, TopicInfo]:
    """Those of the topics that exist."""
    found = DescribeTopics.read(await ask_any_broker(admin, DescribeTopics(names)))
    refusal = errors.TopicAuthorizationFailedError.errno
    if denied := [name for name, topic in found.items() if topic.error_code == refusal]:
        raise TopicsMissing(f"this user may not describe {', '.join(denied)}")
    return {name: topic for name, topic in found.items() if topic.leaders}


async def _create(admin: Any, name: str, shape: Shape, replicas: int, fewest: int) -> str:
    """Gives what to ask of an administrator, or nothing if the topic now exists.

    The cluster is asked for `replicas`, and then for fewer. It counts the brokers that are down too, which a
    client cannot see.
    """
    tuning = shape.tuning
    while True:
        configs = shape.needed | tuning
        if replicas >= _REPLICAS:
            configs["min.insync.replicas"] = "2"
        async with asyncio.timeout(REQUEST_SECONDS):
            reply = await admin.create_topics([NewTopic(name, shape.partitions, replicas, None, configs)])
        ((_, code, *explanation),) = reply.topic_errors
        error = errors.for_code(code)(*filter(None, explanation))
        if not code:
            event(logging.INFO, "created a topic", topic=name, partitions=shape.partitions, replicas=replicas)
        if not code or isinstance(error, errors.TopicAlreadyExistsError):
            return ""
        if isinstance(error, errors.InvalidReplicationFactorError) and replicas > fewest:
            replicas -= 1
        elif isinstance(error, _REFUSALS) and tuning:
            event(logging.WARNING, "creating a topic without its tuning", topic=name, reason=describe(error))
            tuning = {}
        else:
            policy = shape.needed.get("cleanup.policy", "delete")
            return (
                f"{name} with {shape.partitions} partitions and cleanup.policy={policy} ({describe(error)})"
            )


async def _create_all(admin: Any, shapes: dict[str, Shape], settings: Settings, fewest: int) -> None:
    replicas = settings.kafka_replicas or _REPLICAS, settings.kafka_replicas or fewest
    needs = [await _create(admin, name, shape, *replicas) for name, shape in shapes.items()]
    if any(needs):
        raise TopicsMissing(f"please create {'; '.join(filter(None, needs))}")


async def ensure(admin: Any, settings: Settings, *, create_input: bool) -> dict[str, TopicInfo]:
    """Create or widen what is missing. Gives all the group's topics, or none to ask again."""
    topics = Topics.of(settings)
    found = await look_up(admin, [name for name in topics if name])
    if topics.input not in found:
        if not create_input:
            raise TopicsMissing(f"the input topic {topics.input} has been deleted")
        size = len(found[topics.state].leaders) if topics.state in found else 1
        await _create_all(admin, {topics.input: Shape(size, {}, {})}, settings, fewest=1)
        return {}
    size = len(found[topics.input].leaders)
    wanted = {
        topics.state: _compacted(size),
        topics.control: _compacted(1),
        topics.rejected: _BOUNDED,
        topics.output: _compacted(size),
    }
    if missing := {name: shape for name, shape in wanted.items() if name and name not in found}:
        await _create_all(admin, missing, settings, fewest=min(found[topics.input].replicas, _REPLICAS))
        return {}
    if len(found[topics.state].leaders) < size:
        try:
            async with asyncio.timeout(REQUEST_SECONDS):
                await admin.create_partitions({topics.state: NewPartitions(size)})
        except errors.InvalidPartitionsError:
            pass  # another instance was first
        except (errors.TopicAuthorizationFailedError, errors.PolicyViolationError) as error:
            raise TopicsMissing(
                f"please raise {topics.state} to {size} partitions ({describe(error)})"
            ) from None
        return {}
    return found


async def _configs(admin: Any, names: list[str]) -> dict[str, dict[str, str]]:
    asked = [(ConfigResourceType.TOPIC, name, None) for name in names]
    configs = {}
    for code, explanation, _, name, entries in (
        await ask_any_broker(admin, DescribeConfigsRequest(asked, False))
    ).resources:
        if code == errors.TopicAuthorizationFailedError.errno:
            raise TopicsMissing(f"please allow DescribeConfigs on {name}, to check that it keeps its records")
        if code:
            raise errors.for_code(code)(f"describing {name}: {explanation}")
        configs[name] = {key: value for key, value, *_ in entries if value is not None}
    return configs


async def check_settings(admin: Any, topics: Topics, found: dict[str, TopicInfo]) -> set[str]:
    """Raise TopicsMissing for a setting that would lose state. Gives the risks of the others, in words."""
    configs, risks = await _configs(admin, [topics.state, topics.control, topics.rejected]), set()
    for name in (topics.state, topics.control):
        config = configs[name]
        # Retention would delete the state of every asset that is quiet for a while.
        if (policy := config.get("cleanup.policy", "compact")) != "compact":
            raise TopicsMissing(f"please set cleanup.policy=compact on {name}; it is {policy}")
        if config.get("unclean.leader.election.enable") == "true":
            risks.add(f"{name} may lose commits, since unclean.leader.election.enable is true")
        if found[name].replicas >= _REPLICAS and config.get("min.insync.replicas") == "1":
            risks.add(f"{name} may lose commits with one broker, since min.insync.replicas is 1")
    if "compact" in configs[topics.rejected].get("cleanup.policy", ""):
        risks.add(f"{topics.rejected} keeps only the latest record of each key, since it is compacted")
    for name, config in configs.items():
        if (most := int(config.get("max.message.bytes", _LARGEST_BATCH))) < _LARGEST_BATCH:
            risks.add(f"{name} may refuse snapshots, since max.message.bytes is only {most}")
    return risks
