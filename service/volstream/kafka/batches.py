"""From the bytes of a fetch to its committed records.

aiokafka's consumer wraps each record in Python, which costs more than filtering it, and it raises on input
that brokers accept. This uses its compiled parser alone, and only on bytes of a known size.
"""

import mmap
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cramjam
from aiokafka.codec import snappy_decode
from aiokafka.record.default_records import DefaultRecordBatch
from aiokafka.record.legacy_records import LegacyRecordBatch
from aiokafka.record.util import decode_varint

from volstream import limits
from volstream.feeds.decode import Loose, Record

# The base offset, the length of the rest, the leader's epoch and the format. In the two oldest formats the
# offset is the last one's, and there is no epoch.
_FRAME = struct.Struct(">qiib")
_FRAME_BYTES = 12
# After the frame and a checksum: attributes, the last offset less the first, two times, and the producer.
_HEADER = struct.Struct(">4xhiqqq")
_FLAGS_AT, _RECORDS_AT = 22, 61
_CODEC, _APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20
_SNAPPY = 2
_CODECS: dict[int, Any] = {1: cramjam.gzip, 3: cramjam.lz4, 4: cramjam.zstd}
_ABORT_KEY = b"\0\0\0\0"


class Unreadable(OSError):
    """A batch is damaged, or too large."""


def _decompressed(content: bytes) -> bytes:
    """The same batch without compression. Its checksum no longer holds."""
    head, packed = bytearray(content[:_RECORDS_AT]), content[_RECORDS_AT:]
    codec = head[_FLAGS_AT] & _CODEC
    head[_FLAGS_AT] &= ~_CODEC
    if codec == _SNAPPY:  # which cannot grow much more than twentyfold
        return b"".join((head, snappy_decode(packed)))
    # The others can grow a thousandfold. Pages that are not written cost nothing.
    with mmap.mmap(-1, limits.BATCH_BYTES, mmap.MAP_PRIVATE) as room:
        try:
            size = _CODECS[codec].decompress_into(packed, room)
        except cramjam.DecompressionError as error:
            raise ValueError(f"it does not decompress into {limits.BATCH_BYTES} bytes: {error}") from None
        return b"".join((head, room[:size]))


def _without_headers(content: bytes) -> Iterator[Record]:
    """The slow way through an uncompressed batch. aiokafka insists that headers' names are UTF-8."""
    base = _FRAME.unpack_from(content)[0]
    attributes, _, first_time, last_time, _ = _HEADER.unpack_from(content, _FRAME.size)
    buffer, start = bytearray(content), _RECORDS_AT

    def sized(at: int) -> tuple[bytes | None, int]:
        size, at = decode_varint(buffer, at)
        return (None, at) if size < 0 else (content[at : at + size], at + size)

    while start < len(content):
        length, start = decode_varint(buffer, start)
        if length <= 0:
            raise ValueError(f"a record's length is {length}")
        delay, at = decode_varint(buffer, start + 1)
        delta, at = decode_varint(buffer, at)
        key, at = sized(at)
        time = last_time if attributes & _APPEND_TIME else first_time + delay
        yield Loose(base + delta, sized(at)[0] or b"", 0 if time == -1 else time, key)
        start += length


class RecordBatch(NamedTuple):
    """One batch as it was fetched, not yet parsed."""

    next_offset: int
    magic: int
    """The version of its format."""
    content: bytes
    """Empty if it holds nothing for a reader: a transaction's marker, or aborted records."""
    leader_epoch: int = -1

    def _parse(self) -> tuple[list[Any], int]:
        content, is_legacy = self.content, self.magic < 2
        batch: Any = LegacyRecordBatch(content, self.magic) if is_legacy else DefaultRecordBatch(content)
        if not batch.validate_crc():
            raise ValueError("it fails its checksum")
        if not is_legacy and content[_FLAGS_AT] & _CODEC:
            batch = DefaultRecordBatch(content := _decompressed(content))
        try:
            return list(batch), len(content)
        except UnicodeDecodeError:
            return list(_without_headers(content)), len(content)

    def unpack(self, first_offset: int) -> tuple[Sequence[Record], int]:
        """Its records from `first_offset` on, and its size without compression. Raises Unreadable."""
        if not self.content:
            return [], 0
        try:
            records, size = self._parse()
        except Exception as error:  # the parsers and codecs each have errors of their own
            raise Unreadable(f"cannot read the batch before offset {self.next_offset}: {error}") from None
        if records and records[0].offset < first_offset:
            records = [record for record in records if record.offset >= first_offset]
        return records, size

    def records(self, first_offset: int) -> Sequence[Record]:
        """Those from `first_offset` on. Raises Unreadable."""
        return self.unpack(first_offset)[0]


def _ends_aborted(marker: RecordBatch) -> bool:
    """Compaction can leave a marker's batch empty."""
    return any((record.key or b"")[:4] == _ABORT_KEY for record in marker.records(0))


def split(fetched: bytes, aborted: Sequence[tuple[int, int]]) -> Iterator[RecordBatch]:
    """The whole batches of a fetch.

    `aborted` has the producer and first offset of each aborted transaction.
    """
    coming, aborting, start = sorted(aborted, key=lambda pair: -pair[1]), set[int](), 0
    while start + _FRAME.size <= len(fetched):
        offset, length, epoch, magic = _FRAME.unpack_from(fetched, start)
        if (end := start + _FRAME_BYTES + length) > len(fetched):  # a fetch may end within a batch
            return
        if end - start < (_RECORDS_AT if magic >= 2 else _FRAME.size):
            raise Unreadable(f"the batch at offset {offset} has the length {length}")
        content, start = fetched[start:end], end
        if magic < 2:
            yield RecordBatch(offset + 1, magic, content)
            continue
        attributes, delta, _, _, producer = _HEADER.unpack_from(content, _FRAME.size)
        batch = RecordBatch(offset + delta + 1, magic, content, epoch)
        while coming and coming[-1][1] < batch.next_offset:
            aborting.add(coming.pop()[0])
        if attributes & _CONTROL and producer in aborting and _ends_aborted(batch):
            aborting.discard(producer)
        if attributes & _CONTROL or (attributes & _TRANSACTIONAL and producer in aborting):
            batch = batch._replace(content=b"")
        yield batch
