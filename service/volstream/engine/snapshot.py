"""An engine's state as key-value records, so that a snapshot writes only what has changed.

    a/NAME          the asset: its filter, its latest estimate, and the ticks since the last multiple of STEP
    p/NAME          its profile and parameter versions
    h/CHUNK/NAME    ticks from CHUNK * CHUNK_TICKS on, rewritten every STEP ticks until it is full
    k/FIRST/NAME    with `corrections`, a segment of the ticks as they came, from number FIRST on
    t/NAME          a timetable

The first two are MessagePack maps, and a chunk is what `chunks.pack` gives. Rows of numbers are laid out as
their NumPy types define them, so a change to one of those types is a new stored format: see `migration`.
"""

import operator
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import cramjam
import msgspec
import numpy as np
from msgspec import Struct, field

from volkernels.arrays import Records, joined
from volkernels.models import get_model
from volstream.engine import history, migration, timetables
from volstream.engine.assets import Asset, Profile, Suspect
from volstream.engine.bars import Sampler
from volstream.engine.chunks import CHUNK_TICKS, pack, unpack
from volstream.engine.corrections import LastTick, Segment
from volstream.engine.engine import Engine
from volstream.engine.group import Group, as_bytes
from volstream.engine.history import STEP
from volstream.engine.inputs import Tick

_ASSETS_PER_COPY = 64

Write = tuple[bytes, bytes | None]
"""A key and its value; None deletes it."""


class _Order(Struct, omit_defaults=True):
    """What the asset's fields of these names hold."""

    usual_gap: int = 0
    last_tick: LastTick | None = None
    parked: Tick | None = None
    epoch: int = 0
    sampler: Sampler | None = None
    refusals: int = 0
    refusal_reason: str = ""
    negative_price_shown: int = 0


_order_of = operator.attrgetter(*_Order.__struct_fields__)


class _Head(Struct):
    """The record of an asset that every tick changes."""

    rows: bytes
    """Of the filter's state, the latest estimate and the feed, then the filter's location and scale."""
    log_weights: bytes
    hidden: bytes
    clock: bytes = field(name="pattern")
    """Compressed."""
    memory: bytes
    extra_fields: tuple[str, ...]
    """Of the history's points."""
    tail: bytes
    suspects: tuple[Suspect, ...]
    last_time: int | None
    last_price: float | None
    refit_error: str
    order: bytes = b"\x80"
    """An _Order."""
    segments: tuple[int, ...] = ()
    kept_tail: bytes = b""


class _Parameters(Struct):
    profile: Profile
    versions: tuple[bytes, ...]


class Saved(NamedTuple):
    """What the store holds of an asset."""

    profile: Profile | None
    first_chunk: int
    chunked: int
    """Ticks before this one are in chunks."""
    history_cuts: int = 0
    segments: tuple[Segment, ...] = ()

    def chunks(self) -> range:
        return range(self.first_chunk, -(-self.chunked // CHUNK_TICKS))


_NOTHING = Saved(None, 0, 0)


def _chunk_key(chunk: int, name: str) -> bytes:
    return f"h/{chunk}/{name}".encode()


def _segment_key(first: int, name: str) -> bytes:
    return f"k/{first}/{name}".encode()


def _segment_writes(name: str, before: tuple[Segment, ...], after: tuple[Segment, ...]) -> Iterator[Write]:
    stored = {segment.first: segment for segment in before}
    for segment in after:
        if stored.pop(segment.first, None) is not segment:
            yield _segment_key(segment.first, name), msgspec.msgpack.encode(segment)
    yield from ((_segment_key(first, name), None) for first in stored)


def _has_same_points(stored: Profile | None, present: Profile) -> bool:
    """Whether stored chunks still hold. A new life has other ticks, and a new model may have other fields."""
    return stored is not None and (stored.generation, stored.model) == (present.generation, present.model)


def _fixed_rows(group: Group) -> list[Records]:
    return [
        as_bytes(group.bank.states),
        as_bytes(group.latest),
        as_bytes(group.feeds),
        as_bytes(group.bank.rows.constants)[:, :16],
    ]


def _segments(asset: Asset) -> tuple[Segment, ...]:
    return tuple(asset.kept.segments) if asset.kept else ()


def _own_fields(asset: Asset) -> tuple[Any, ...]:
    """The last fields of its head, as copies that no later tick changes."""
    order = msgspec.msgpack.encode(_Order(*_order_of(asset)))
    own = asset.suspects, asset.last_time, asset.last_price, asset.refit_error, order
    if not (segments := _segments(asset)) or asset.kept is None:
        return own
    return *own, tuple(one.first for one in segments), segments[-1].holding(asset.kept.tail).packed


class Capture:
    """A copy of the changed assets, taken in bulk. Encoding it can then take its time."""

    def __init__(self, engine: Engine, saved: Mapping[str, Saved], *, in_steps: bool = False) -> None:
        """With `in_steps`, apply no tick or command until `copy_more` has given False."""
        self.names, engine.unsaved = engine.unsaved, set()
        self.saved: dict[str, Saved | None] = {}
        """What the store will hold of each changed asset, once `writes` has run and been committed."""
        self.timetables, engine.unsaved_timetables = engine.unsaved_timetables, set()
        self._tables = {name: engine.timetables[name] for name in self.timetables}
        self._before = saved
        self._deleted = [name for name in self.names if name not in engine.assets]
        present = [engine.assets[name] for name in self.names if name in engine.assets]
        self._uncopied = [(g, [a for a in present if a.group is g]) for g in engine.groups.values()]
        self._copies: deque[Iterator[Write]] = deque()
        while not in_steps and self.copy_more():
            pass

    def copy_more(self) -> bool:
        """Says whether any asset was left to copy."""
        for group, assets in self._uncopied:
            if assets:
                self._copies.append(self._copy(group, assets[-_ASSETS_PER_COPY:]))
                del assets[-_ASSETS_PER_COPY:]
                return True
        return False

    def _copy(self, group: Group, assets: list[Asset]) -> Iterator[Write]:
        slots = np.array([asset.slot for asset in assets], np.int64)
        counts, sizes, filters = (
            group.latest["count"][slots],
            group.bank.states["size"][slots].tolist(),
            group.bank.rows,
        )
        group.latest["first"][slots] = firsts = np.maximum(
            group.latest["first"][slots], counts - group.history.window
        )
        rows = np.hstack([part[slots] for part in _fixed_rows(group)])
        log_weights, hidden_means, matrices = (
            filters.log_weights[slots],
            filters.hidden_means[slots],
            filters.matrices[slots],
        )
        memories, clocks = group.regressor_memories[slots], as_bytes(group.clocks)[slots]
        extra_fields = history.extra_fields(group.model)
        chunked, tail_sizes = counts // STEP * STEP, (counts % STEP).tolist()
        tails = group.history.gather(np.repeat(slots, STEP), (chunked[:, None] + np.arange(STEP)).ravel())
        details = []
        for asset, first, end in zip(assets, firsts.tolist(), chunked.tolist(), strict=True):
            before = self._before.get(asset.name, _NOTHING)
            is_intact = (
                _has_same_points(before.profile, asset.profile) and before.history_cuts == asset.history_cuts
            )
            done = before.chunked if is_intact else 0
            whole, part = {}, None
            if done < end:
                unsaved = range(max(done, first) // CHUNK_TICKS, end // CHUNK_TICKS)
                whole = {number: group.history.chunks[asset.slot][number] for number in unsaved}
                part = group.history.unfinished(asset.slot, end) if end % CHUNK_TICKS else None
            after = Saved(asset.profile, first // CHUNK_TICKS, end, asset.history_cuts, _segments(asset))
            mutable = _own_fields(asset)
            details.append((asset.name, after, asset.versions, mutable, whole, part))

        def writes() -> Iterator[Write]:
            for k, (name, after, versions, mutable, whole, part) in enumerate(details):
                hidden = (
                    b""
                    if group.model.dimension == 1
                    else matrices[k].tobytes() + hidden_means[k, :, : sizes[k]].tobytes()
                )
                head = _Head(
                    rows[k].tobytes(),
                    log_weights[k, : sizes[k]].tobytes(),
                    hidden,
                    bytes(cramjam.lz4.compress_block(clocks[k].tobytes(), store_size=True)),
                    memories[k].tobytes(),
                    extra_fields,
                    tails[k * STEP : k * STEP + tail_sizes[k]].tobytes(),
                    *mutable,
                )
                yield f"a/{name}".encode(), msgspec.msgpack.encode(head)
                before, self.saved[name] = self._before.get(name, _NOTHING), after
                if after.profile is not before.profile and after.profile is not None:
                    yield f"p/{name}".encode(), msgspec.msgpack.encode(_Parameters(after.profile, versions))
                yield from ((_chunk_key(c, name), None) for c in before.chunks() if c not in after.chunks())
                yield from ((_chunk_key(number, name), packed) for number, packed in whole.items())
                yield from _segment_writes(name, before.segments, after.segments)
                if part is not None:
                    yield _chunk_key(after.chunked // CHUNK_TICKS, name), pack(part)

        return writes()

    def writes(self) -> Iterator[Write]:
        """The records to put or delete."""
        for name, table in self._tables.items():
            yield f"t/{name}".encode(), timetables.encode(table)
        for name in self._deleted:
            self.saved[name] = None
            if name in self._before:
                yield from ((f"{kind}/{name}".encode(), None) for kind in "ap")
                yield from ((_chunk_key(chunk, name), None) for chunk in self._before[name].chunks())
                yield from _segment_writes(name, self._before[name].segments, ())
        while self._copies:  # frees each copy once its records are made
            yield from self._copies.popleft()


def _restore_filter(asset: Asset, head: _Head) -> None:
    group, slot, packed = asset.group, asset.slot, np.frombuffer(head.rows, np.uint8)
    for part in _fixed_rows(group):
        part[slot], packed = packed[: part.shape[1]], packed[part.shape[1] :]
    filters, size = group.bank.rows, len(head.log_weights) // 4
    filters.log_weights[slot, :size] = np.frombuffer(head.log_weights, "<f4")
    means = filters.hidden_means[slot, :, :size]
    cut = filters.matrices[slot].nbytes if len(means) else 0
    if (len(head.hidden), len(head.memory)) != (cut + means.nbytes, group.regressor_memories[slot].nbytes):
        # Formats 1 and 2 could save an asset halfway through a change of model. Its filter starts again.
        asset.state["size"] = 0
        return
    group.regressor_memories[slot] = np.frombuffer(head.memory)
    if head.hidden:
        filters.matrices[slot].flat = np.frombuffer(head.hidden[:cut])
        means[:] = np.frombuffer(head.hidden[cut:], "<f4").reshape(means.shape)


def _restore_order(asset: Asset, head: _Head, segments: tuple[Segment, ...]) -> None:
    """Kept ticks and open bars are dropped if the settings no longer call for them."""
    order = msgspec.msgpack.decode(head.order, type=_Order)
    for name in order.__struct_fields__:
        setattr(asset, name, getattr(order, name))
    if asset.sampler is not None and asset.sampler.length != asset.rule.bar:
        asset.sampler = None
    if asset.kept is not None and segments:
        asset.kept.segments = list(segments)
        asset.kept.tail = msgspec.structs.replace(segments[-1], packed=head.kept_tail).ticks()


def restore_timetables(engine: Engine, records: Mapping[bytes, memoryview]) -> None:
    """Put the stored ones in force. Call it before any asset is restored."""
    for key, encoded in records.items():
        if key.startswith(b"t/"):
            engine.timetables[key[2:].decode()] = timetables.decode(encoded)
            engine.unsaved_timetables.discard(key[2:].decode())


def asset_names(records: Mapping[bytes, Any]) -> list[str]:
    """Of the assets that these records hold."""
    return [key[2:].decode() for key in records if key.startswith(b"a/")]


def restore_asset(
    engine: Engine, name: str, records: dict[bytes, memoryview], older: Mapping[bytes, int]
) -> Saved:
    """Takes the asset's records out of `records`, so that memory is freed as the engine fills.

    `older` gives the format of each record that is not in the present one.
    """
    head = msgspec.msgpack.decode(records.pop(head_key := f"a/{name}".encode()), type=_Head)
    stored = msgspec.msgpack.decode(records.pop(f"p/{name}".encode()), type=_Parameters)
    if stored.profile.is_fitted is None:
        stored.profile = migration.profile_from_format_2(stored.profile, stored.versions)
    asset = engine.add(name, get_model(stored.profile.model), stored.profile)
    group = asset.group
    asset.versions, asset.suspects, asset.refit_error = stored.versions, head.suspects, head.refit_error
    asset.last_time, asset.last_price = head.last_time, head.last_price
    if head_key in older:
        types = group.bank.states.dtype, group.latest.dtype, group.feeds.dtype
        migration.clock_from_format_2(head.rows, head.clock, group.clocks[asset.slot])
        head.rows = migration.rows_from_format_2(head.rows, types)
    else:
        clock = bytes(cramjam.lz4.decompress_block(head.clock))
        as_bytes(group.clocks)[asset.slot] = np.frombuffer(clock, np.uint8)
    _restore_filter(asset, head)
    encoded = (records.pop(_segment_key(first, name)) for first in head.segments)
    segments = tuple(msgspec.msgpack.decode(one, type=Segment) for one in encoded)
    _restore_order(asset, head, segments)
    engine.sampling.watch(asset)
    asset.review()

    first_chunk = int(asset.latest["first"]) // CHUNK_TICKS
    saved = Saved(stored.profile, first_chunk, asset.count // STEP * STEP, 0, segments)
    dtype, wanted, chunks = history.point_type(head.extra_fields), group.history.dtype, {}
    for number in saved.chunks():
        chunk = bytes(records.pop(key := _chunk_key(number, name)))
        if older.get(key) == 1:
            size = min(saved.chunked - number * CHUNK_TICKS, CHUNK_TICKS)
            chunk = migration.chunk_from_format_1(chunk, size, dtype)
        chunks[number] = chunk if dtype == wanted else pack(migration.points_as(unpack(chunk, dtype), wanted))
    unfinished = migration.points_as(np.frombuffer(head.tail, dtype), wanted)
    if saved.chunked % CHUNK_TICKS:
        unfinished = joined([unpack(chunks.pop(saved.chunked // CHUNK_TICKS), wanted), unfinished])
    group.history.load(asset.slot, chunks, asset.count, unfinished)
    # With other fields, every chunk must be written again.
    return saved if dtype == wanted else saved._replace(profile=None)
