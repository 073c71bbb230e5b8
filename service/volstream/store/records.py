"""The stored format: sealed key-value records, and a manifest that vouches for the whole set.

A sealed value is one byte of format version, the CRC-32 of key and value, and the value.
"""

import struct
import zlib
from collections.abc import Iterable
from typing import Protocol

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from volstream.engine.engine import Engine
from volstream.engine.snapshot import Capture, Write
from volstream.errors import Failure
from volstream.feeds.decode import Record, Rejection

FORMAT = 3
"""What is written. Every earlier format is still read."""
MANIFEST = b"manifest"
_HEADER = struct.Struct("<BI")


class DamagedState(Exception):
    """What is stored is not whole, or not what it should be."""


class NotCommitted(Failure):
    """Nothing was written, and a later commit may succeed."""

    code = "RESOURCE_EXHAUSTED"


class StoreLost(Failure):
    """The commit's outcome is unknown, or another writer has taken over. The state must be loaded anew."""

    code = "UNAVAILABLE"


class Store(Protocol):
    """Where a partition's snapshots and journal are kept."""

    async def commit(self, writes: list[Write], rejections: list[Rejection], position: int) -> None:
        """All or nothing. `position` is that of the snapshot that the store then holds."""


class Mark(Struct, frozen=True, omit_defaults=True):
    """Recognises an input record, to tell whether its log is still the same log."""

    offset: int
    digest: int | None
    """None if no record is known."""
    topic_id: bytes = b""
    leader_epoch: int = -1
    """With Kafka: of the last batch that was read."""

    @staticmethod
    def of(record: Record) -> "Mark":
        """That of a record, in no particular log."""
        return Mark(record.offset, zlib.crc32(record.value or b"", (record.timestamp or 0) & 0xFFFFFFFF))


class Manifest(Struct, frozen=True):
    """Says which input a snapshot reflects, and which records belong to it."""

    source: str
    """Names the input: a topic, or the identity of an embedded log."""
    position: int = 0
    """The offset of the first input record that the snapshot does not reflect."""
    last_record: Mark | None = None
    generations: int = msgspec.field(default=0, name="origins")
    records: int = 0
    checksum: int = 0
    """The sum of all other records' CRCs."""


def _checksum(version: int, key: bytes, value: bytes | memoryview) -> int:
    """Starting from the version lets no damaged record pass for one of another format."""
    return zlib.crc32(value, zlib.crc32(key, version - 1))


def seal(key: bytes, value: bytes, version: int = FORMAT) -> bytes:
    """The value as it is stored."""
    return _HEADER.pack(version, _checksum(version, key, value)) + value


def unseal(key: bytes, sealed: bytes) -> memoryview:
    """The inverse of `seal`. Raises DamagedState."""
    if not isinstance(sealed, bytes) or not isinstance(key, bytes) or len(sealed) < _HEADER.size:
        raise DamagedState(f"the record {key!r} is cut short")
    version, crc = _HEADER.unpack_from(sealed)
    if not 1 <= version <= FORMAT:
        raise DamagedState(f"the record {key!r} has format {version}, and this release reads 1 to {FORMAT}")
    value = memoryview(sealed)[_HEADER.size :]
    if _checksum(version, key, value) != crc:
        raise DamagedState(f"the record {key!r} fails its checksum")
    return value


def older_formats(stored: dict[bytes, bytes]) -> dict[bytes, int]:
    """The format of each record that is in an earlier one."""
    present = bytes([FORMAT])
    return {k: v[0] for k, v in stored.items() if isinstance(v, bytes) and v and v[:1] != present}


def _crc(sealed: bytes) -> int:
    return int(_HEADER.unpack_from(sealed)[1])


class Inventory:
    """What a store holds: its manifest, and the CRC of each record."""

    def __init__(self, source: str) -> None:
        self.manifest = Manifest(source)
        self._crcs: dict[bytes, int] = {}

    def open(self, stored: dict[bytes, bytes]) -> dict[bytes, memoryview]:
        """Check a store's whole content, and give the values. Empties `stored`."""
        if not stored:
            return {}
        if MANIFEST not in stored:
            raise DamagedState("the manifest is missing")
        manifest = msgspec.msgpack.decode(unseal(MANIFEST, stored.pop(MANIFEST)), type=Manifest)
        if manifest.source != self.manifest.source:
            sources = f"{manifest.source}, not to {self.manifest.source}"
            raise DamagedState(f"it belongs to the input {sources}. It may be whole, and the settings wrong")
        values = {key: unseal(key, sealed) for key, sealed in stored.items()}
        self.manifest, self._crcs = manifest, {key: _crc(sealed) for key, sealed in stored.items()}
        stored.clear()
        if len(values) != manifest.records:
            raise DamagedState(f"it holds {len(values)} records, and its manifest lists {manifest.records}")
        if sum(self._crcs.values()) != manifest.checksum:
            raise DamagedState("its records do not belong to one snapshot")
        return values

    async def commit(
        self, store: Store, sealed: Iterable[Write], rejections: list[Rejection], manifest: Manifest
    ) -> None:
        """Write records, each key once, with a manifest that counts them in."""
        writes = list(sealed)
        crcs = {key: None if value is None else _crc(value) for key, value in writes}
        replaced = [self._crcs[key] for key in crcs if key in self._crcs]
        added = [crc for crc in crcs.values() if crc is not None]
        manifest = replace(
            manifest,
            records=self.manifest.records + len(added) - len(replaced),
            checksum=self.manifest.checksum + sum(added) - sum(replaced),
        )
        writes.append((MANIFEST, seal(MANIFEST, msgspec.msgpack.encode(manifest))))
        await store.commit(writes, rejections, manifest.position)
        self.manifest = manifest
        for key, crc in crcs.items():
            if crc is None:
                self._crcs.pop(key, None)
            else:
                self._crcs[key] = crc


def whole_snapshot(engine: Engine, source: str, position: int) -> list[Write]:
    """All an engine's records, sealed and with their manifest, for a store that holds nothing else."""
    unsaved, engine.unsaved = engine.unsaved, set(engine.assets)
    tables, engine.unsaved_timetables = engine.unsaved_timetables, set(filter(None, engine.timetables))
    writes = [(key, seal(key, value)) for key, value in Capture(engine, {}).writes() if value is not None]
    engine.unsaved, engine.unsaved_timetables = unsaved, tables
    checksum = sum(_crc(sealed) for _, sealed in writes)
    manifest = Manifest(source, position, None, engine.generations, len(writes), checksum)
    return [*writes, (MANIFEST, seal(MANIFEST, msgspec.msgpack.encode(manifest)))]
