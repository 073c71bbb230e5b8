"""Whether a partition's log still continues from where a shard stands, and if not, where to go on.

A fetch names only a topic and an offset. It would not notice a new topic of that name, nor a log that has
lost its tail and grown again.
"""

from typing import NamedTuple

from aiokafka import TopicPartition
from msgspec.structs import replace

from volstream.kafka.fetching import Fetcher
from volstream.store.records import Mark


class Place(NamedTuple):
    """Where to read on."""

    position: int
    mark: Mark
    """Recognises the log up to there."""
    fault: str = ""
    """Why the shard must move there, as one of the metrics' INPUT_FAULTS. Empty if it need not."""


async def _holds(fetcher: Fetcher, source: TopicPartition, mark: Mark) -> bool | None:
    """Whether the marked record is in its place. None if there is no telling, as after retention."""
    record = None if mark.digest is None else await fetcher.record_at(source, mark.offset)
    return None if record is None else Mark.of(record).digest == mark.digest


async def find_place(
    fetcher: Fetcher, source: TopicPartition, position: int, mark: Mark | None, *, may_be_copy: bool
) -> Place:
    """Compare the log with what was read of it, up to `position`.

    With `may_be_copy`, a topic with another id counts as the same if it holds the marked record, as a
    mirror on another cluster does.
    """
    topic_id = (await fetcher.describe(source)).id
    first, end = await fetcher.bounds(source)
    mark = mark or Mark(position - 1, None)

    def moved(to: int, fault: str, epoch: int = -1) -> Place:
        return Place(to, Mark(to - 1, None, topic_id, epoch), fault)

    if topic_id and topic_id == mark.topic_id:
        # A deposed leader may not know it yet, and give an old `end`. Epochs cannot mislead in that way.
        epoch, kept = await fetcher.end_of_epoch(source, mark.leader_epoch) or (-1, end)
        if kept < position:
            return moved(max(kept, first), "truncated", epoch)
    else:
        holds = await _holds(fetcher, source, mark)
        has_other_id = bool(topic_id and mark.topic_id) and not (holds and may_be_copy)
        if has_other_id or holds is False or position > end:
            return moved(first, "topic_recreated")
        mark = replace(mark, topic_id=topic_id, leader_epoch=-1)
    return moved(first, "offsets_expired") if position < first else Place(position, mark)
