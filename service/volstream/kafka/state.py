"""One partition's state, in the same partition of the compacted state topic.

Its producer's transactional id belongs to the partition, not to the instance. Starting that producer
fences every earlier owner, however long it has been paused, so the state is loaded after that.
"""

import asyncio
from collections.abc import Awaitable, Iterator, Sequence
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import InvalidProducerEpoch, ProducerFenced

from volstream.engine.snapshot import Write
from volstream.feeds.decode import Rejection
from volstream.kafka.connection import REQUEST_SECONDS, describe
from volstream.kafka.fetching import Fetcher
from volstream.kafka.topics import Topics
from volstream.store.records import StoreLost, seal
from volstream.timeslices import Pacer

COMMITTED_BY = "volstream"
"""The metadata of the offsets that are committed with a snapshot."""
CLAIM = b"owner"
"""The key of a record that only marks a place in the topic, and is no part of the state."""
_STALLED_SECONDS = 2 * REQUEST_SECONDS
PRODUCER_OPTIONS = {
    # One batch travels at a time, and each takes several turns of a busy event loop.
    "max_batch_size": 512 * 1024,
    # No reader waits this long for a dead owner, because its successor aborts the transaction.
    "transaction_timeout_ms": 300_000,
}


class Fenced(StoreLost):
    """Another instance has taken the partition."""


class StateVanished(StoreLost):
    """The state topic has lost records that this owner wrote."""


class _Message(NamedTuple):
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] = ()


_Messages = dict[TopicPartition, Sequence[_Message]]


class KafkaStore:
    """The `Store` of one partition. Each commit is a transaction of `producer`."""

    def __init__(self, producer: Any, topics: Topics, group: str, partition: int) -> None:
        self._producer, self._topics, self._group, self._partition = producer, topics, group, partition
        self._state = TopicPartition(topics.state, partition)
        self._position: int | None = None
        self._last_written = -1

    def _batches(self, messages: Sequence[_Message]) -> Iterator[Any]:
        """Whole batches spare a future for each record. An empty one takes a record of any size."""
        batch = self._producer.create_batch()
        for key, value, headers in messages:
            while batch.append(timestamp=None, key=key, value=value, headers=list(headers)) is None:
                yield batch
                batch = self._producer.create_batch()
        if messages:
            yield batch

    async def _transact(self, messages: _Messages, position: int | None = None) -> list[Any]:
        """Gives where each batch was written."""
        sent, loop, pacer = [], asyncio.get_running_loop(), Pacer()
        try:
            async with asyncio.timeout(_STALLED_SECONDS) as deadline:
                await self._producer.begin_transaction()
                for (topic, partition), listed in messages.items():
                    for batch in self._batches(listed):
                        # This waits until the batch before has left.
                        future = await self._producer.send_batch(batch, topic, partition=partition)
                        sent.append((topic, future))
                        future.add_done_callback(lambda done: done.cancelled() or done.exception())
                        deadline.reschedule(loop.time() + _STALLED_SECONDS)
                        await pacer.step()
                # aiokafka would commit a transaction in which a record had failed. And only a record's own
                # error says that the producer has been fenced.
                written = [await self._written(topic, future) for topic, future in sent]
                if position is not None:
                    offsets = {TopicPartition(self._topics.input, self._partition): (position, COMMITTED_BY)}
                    await self._producer.send_offsets_to_transaction(offsets, self._group)
                await self._producer.commit_transaction()
                return written
        except StoreLost:
            raise
        except Exception as error:
            causes = error, error.__cause__, error.__context__
            fenced = any(isinstance(cause, ProducerFenced | InvalidProducerEpoch) for cause in causes)
            where = "".join(f", {note}" for note in getattr(error, "__notes__", [])[:1])
            raise (Fenced if fenced else StoreLost)(describe(error) + where) from error

    async def _written(self, topic: str, sending: Awaitable[Any]) -> Any:
        """Where a batch went. A snapshot holds only changes, so it must follow all the earlier ones."""
        try:
            written = await sending
        except Exception as error:
            error.add_note(f"writing to {topic}")
            raise
        if topic == self._topics.state and written.offset >= 0:  # a batch that was sent again may have none
            if written.offset <= self._last_written:
                raise StateVanished(f"{topic} has been deleted or truncated since the last commit")
            self._last_written = written.offset
        return written

    async def claim(self, announcement: Write) -> int:
        """Tell the group who owns the partition. Gives an offset that lies after all earlier state."""
        marker, control = _Message(CLAIM, seal(CLAIM, b"")), TopicPartition(self._topics.control, 0)
        written, _ = await self._transact({self._state: [marker], control: [_Message(*announcement)]})
        if written.offset < 0:
            raise StoreLost("the broker did not say where the claim was written")
        return int(written.offset)

    async def load(self, fetcher: Fetcher, until: int) -> dict[bytes, bytes]:
        """The latest value of each key, up to the offset that `claim` gave."""
        stored = await fetcher.latest_values(self._state, until + 1)
        stored.pop(CLAIM, None)
        return stored

    def _dead_letter(self, rejection: Rejection) -> _Message:
        about = {
            "reason": rejection.reason,
            "detail": rejection.detail,
            "topic": self._topics.input,
            "partition": self._partition,
            "offset": rejection.offset,
            "timestamp": rejection.timestamp,
        }
        headers = [(name, str(value).encode(errors="backslashreplace")) for name, value in about.items()]
        # A compacted topic refuses a record without a key, and with it the whole snapshot.
        key = rejection.key or b"%d/%d" % (self._partition, rejection.offset)
        return _Message(key, rejection.payload, headers)

    async def commit(self, writes: list[Write], rejections: list[Rejection], position: int) -> None:
        """All or nothing, with the group's offset for the partition."""
        messages: _Messages = {
            self._state: [_Message(*write) for write in writes],
            TopicPartition(self._topics.rejected, 0): [*map(self._dead_letter, rejections)],
        }
        await self._transact(messages, position if position != self._position else None)
        self._position = position
