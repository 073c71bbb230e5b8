"""From the bytes of a fetch to its committed records.

aiokafka's consumer wraps each record in Python, which costs more than filtering it, and it raises on input
that brokers accept. This uses its compiled parser alone.
"""

import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from aiokafka.record.default_records import DefaultRecordBatch
from aiokafka.record.legacy_records import LegacyRecordBatch

from volstream.feeds.decode import Record

# The base offset, the length of the rest, the leader's epoch and the format. In the two oldest formats the
# offset is the last one's.
_FRAME = struct.Struct(">qiib")
_FRAME_BYTES = 12
# After the frame and a checksum: attributes, the last offset less the first, two times, and the producer.
_HEADER = struct.Struct(">4xhiqqq")
_TRANSACTIONAL, _CONTROL = 0x10, 0x20
_ABORT_KEY = b"\0\0\0\0"


class RecordBatch(NamedTuple):
    """One batch as it was fetched, not yet parsed."""

    next_offset: int
    magic: int
    """The version of its format."""
    content: bytes
    """Empty if it holds nothing for a reader: a transaction's marker, or aborted records."""

    def records(self, first_offset: int) -> Sequence[Record]:
        """Those from `first_offset` on."""
        if not self.content:
            return []
        batch: Any = (
            DefaultRecordBatch(self.content)
            if self.magic >= 2
            else LegacyRecordBatch(self.content, self.magic)
        )
        if not batch.validate_crc():
            raise OSError(f"the batch before offset {self.next_offset} fails its checksum")
        records = list(batch)
        if records and records[0].offset < first_offset:
            return [record for record in records if record.offset >= first_offset]
        return records


def _ends_aborted(marker: bytes) -> bool:
    """Compaction can leave a marker's batch empty."""
    return any(record.key[:4] == _ABORT_KEY for record in DefaultRecordBatch(marker))


def split(fetched: bytes, aborted: Sequence[tuple[int, int]]) -> Iterator[RecordBatch]:
    """The whole batches of a fetch.

    `aborted` has the producer and first offset of each aborted transaction.
    """
    coming, aborting, start = sorted(aborted, key=lambda pair: -pair[1]), set[int](), 0
    while start + _FRAME.size <= len(fetched):
        offset, length, _, magic = _FRAME.unpack_from(fetched, start)
        if (end := start + _FRAME_BYTES + length) > len(fetched):  # a fetch may end within a batch
            return
        content, start = fetched[start:end], end
        if magic >= 2:
            attributes, delta, _, _, producer = _HEADER.unpack_from(content, _FRAME.size)
            offset += delta
            while coming and coming[-1][1] <= offset:
                aborting.add(coming.pop()[0])
            if attributes & _CONTROL and producer in aborting and _ends_aborted(content):
                aborting.discard(producer)
            if attributes & _CONTROL or (attributes & _TRANSACTIONAL and producer in aborting):
                content = b""
        yield RecordBatch(offset + 1, magic, content)
