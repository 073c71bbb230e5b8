"""Backing up a group's state, whether or not its daemons are running, and restoring it into a new group.

The ticks stay in the input topic. A restored daemon reads on from each snapshot's position.
"""

import asyncio
from typing import Any

import msgspec
from aiokafka import TopicPartition

from volstream.engine.snapshot import Write
from volstream.kafka import topics
from volstream.kafka.connection import REQUEST_SECONDS, Connections
from volstream.kafka.fetching import Fetcher, running_fetcher
from volstream.kafka.state import CLAIM, PRODUCER_OPTIONS, KafkaStore
from volstream.kafka.topics import Topics
from volstream.settings import Settings
from volstream.store.archive import About, Archive
from volstream.store.records import DamagedState, Inventory, seal

_Stored = dict[bytes, bytes]
_UNFINISHED = b"restoring"
"""A key that makes a daemon refuse the partition, so that a restoration that was cut short is noticed."""
_ATTEMPTS = 3


async def _committed(fetcher: Fetcher, topic: str, partition: int) -> _Stored:
    source = TopicPartition(topic, partition)
    stored = await fetcher.latest_values(source, (await fetcher.bounds(source))[1])
    stored.pop(CLAIM, None)
    return stored


def _position(stored: _Stored, topic: str) -> int:
    """That of the snapshot. Raises DamagedState unless it is whole."""
    inventory = Inventory(f"topic {topic}")
    inventory.open(dict(stored))
    return inventory.manifest.position


async def _whole_state(fetcher: Fetcher, names: Topics, partition: int) -> _Stored:
    """Compaction may remove a record while we read, in favour of one that lies past our end."""
    for _ in range(_ATTEMPTS):
        try:
            _position(stored := await _committed(fetcher, names.state, partition), names.input)
            return stored
        except DamagedState as error:
            problem = error
    raise ValueError(f"partition {partition} of {names.state} is damaged: {problem}")


async def back_up(settings: Settings, archive: Archive) -> About:
    """Each partition's latest snapshot and journal, and the baskets. It only reads."""
    connections, names = Connections(settings), Topics.of(settings)
    async with connections.admin() as admin:
        found = await topics.look_up(admin, [names.input, names.state, names.control])
    if missing := [name for name in (names.state, names.control) if name not in found]:
        raise ValueError(f"the group {settings.group_id} has no topic {missing[0]}; check --group")
    size = 0
    async with running_fetcher(connections) as fetcher:
        for partition in range(len(found[names.state].leaders)):
            stored = await _whole_state(fetcher, names, partition)
            archive.writestr(f"state/{partition}", msgspec.msgpack.encode(stored))
            size = partition + 1 if stored else size
        shared = await _committed(fetcher, names.control, 0)
    if not size:
        raise ValueError(f"{names.state} holds no state")
    kept = {key: value for key, value in shared.items() if not key.startswith(b"owner/")}
    archive.writestr("control", msgspec.msgpack.encode(kept))
    archive.describe(about := About("Kafka group", size, settings.topic))
    return about


def _member(archive: Archive, name: str) -> _Stored:
    if name not in archive.namelist():
        raise DamagedState(f"it lacks {name}")
    return msgspec.msgpack.decode(archive.read(name), type=_Stored)


async def _provide_topics(admin: Any, settings: Settings, partitions: int) -> None:
    found = await topics.look_up(admin, [settings.topic])
    if settings.topic not in found or len(found[settings.topic].leaders) < partitions:
        raise ValueError(f"the backup needs the topic {settings.topic}, with {partitions} partitions")
    async with asyncio.timeout(4 * REQUEST_SECONDS):
        while not (found := await topics.ensure(admin, settings, create_input=False)):
            await asyncio.sleep(0.1)
    await topics.check_settings(admin, Topics.of(settings), found)


async def _commit(settings: Settings, partition: int, writes: list[Write], position: int) -> None:
    group, connections = settings.group_id, Connections(settings)
    async with connections.producer(transactional_id=f"{group}.{partition}", **PRODUCER_OPTIONS) as producer:
        await KafkaStore(producer, Topics.of(settings), group, partition).commit(writes, [], position)


async def _to_restore(archive: Archive, about: About, fetcher: Fetcher, settings: Settings) -> dict[int, int]:
    """The partitions that lack their state, with its position. Raises a ValueError if the group is in use."""
    names, positions, is_begun, is_other = Topics.of(settings), {}, False, False
    for partition in range(about.partitions):
        stored = _member(archive, f"state/{partition}")
        held = await _committed(fetcher, names.state, partition)
        is_begun |= _UNFINISHED in held
        if held.keys() <= {_UNFINISHED}:
            positions[partition] = _position(stored, about.topic)
        else:
            is_other |= held != stored
    if is_other or (len(positions) < about.partitions and not is_begun):
        raise ValueError(
            f"the group {settings.group_id} has state already. Choose another --group, or stop its "
            f"daemons and delete {names.state} and {names.control}"
        )
    return positions


async def restore(archive: Archive, settings: Settings) -> About:
    """Into a group that has no state. If it is cut short, it can be run again."""
    about, connections, names = archive.about("Kafka group"), Connections(settings), Topics.of(settings)
    if about.topic != settings.topic:
        raise ValueError(f"the backup is of the topic {about.topic}, not of {settings.topic}")
    async with connections.admin() as admin:
        await _provide_topics(admin, settings, about.partitions)
    async with running_fetcher(connections) as fetcher:
        positions = await _to_restore(archive, about, fetcher, settings)
    if len(positions) == about.partitions:  # or an earlier attempt has come further than this
        async with connections.producer() as producer:
            writes = [
                (names.state, seal(_UNFINISHED, b""), _UNFINISHED, partition) for partition in positions
            ]
            writes += [(names.control, value, key, 0) for key, value in _member(archive, "control").items()]
            for write in writes:
                async with asyncio.timeout(REQUEST_SECONDS):
                    await producer.send_and_wait(*write)
    for partition, position in positions.items():
        state = _member(archive, f"state/{partition}")
        await _commit(settings, partition, [*state.items(), (_UNFINISHED, None)], position)
    return about
