"""One partition's engine, made durable. This file is the whole commit order.

The input log is the record of ticks, and the journal is the record of everything else that changes
an estimate. A snapshot only shortens the replay of both.

A change (new parameters, a reset, a deletion)
    1. hold ingestion at its position P
    2. commit the journal entry (P, commands)
    3. execute the commands, and let ingestion go on

A snapshot
    1. hold ingestion at its position P, and copy the changed assets and the unsaved rejections
    2. encode them while ingestion goes on
    3. commit them at once with the manifest for P, deleting the journal entries that they reflect

A restart
    1. load the snapshot, and read the input from its position
    2. execute each journal entry when the input reaches the entry's position
    3. accept no change until the input is as far as it was at the start, since ticks up to there may
       have been served already
"""

import asyncio
import contextlib
import time
from bisect import bisect
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Protocol

import msgspec
from msgspec import Struct

from volstream import limits
from volstream.engine import snapshot
from volstream.engine.engine import Engine, Outcome, compile_kernels
from volstream.engine.inputs import Command, Returns, Tick
from volstream.errors import Unavailable
from volstream.feeds.columns import as_returns
from volstream.feeds.decode import PassedOver, Record, Rejection, decode, reject_tick
from volstream.feeds.feed import Feed
from volstream.store.records import (
    Inventory,
    Manifest,
    Mark,
    NotCommitted,
    Store,
    StoreLost,
    older_formats,
    seal,
)
from volstream.timeslices import Pacer, give_way, has_callers

_SLICE_BYTES = 6 * 1024
"""Input applied between two turns of the event loop: a millisecond or two of work."""
_SLICES_WITHOUT_CALLERS, _SLICES_WHEN_BEHIND = 80, 4
"""Taken as one, which costs less."""
_BEHIND_BYTES = 8 * _SLICE_BYTES


class Entry(Struct):
    """Of the journal: commands that took effect when the input was at `position`."""

    position: int
    commands: list[Command]


@dataclass
class Batch:
    """What some input records did."""

    records: Sequence[Record]
    ticks: list[Tick] | Returns
    outcome: Outcome
    rejections: list[Rejection]
    seconds: float
    passed: list[PassedOver] = field(default_factory=list)


class Observer(Protocol):
    """Is told of each batch of input, and of each other change."""

    def ingested(self, shard: "Shard", batch: Batch) -> None: ...

    def changed(self, shard: "Shard", outcome: Outcome) -> None: ...


def _journal_key(number: int) -> bytes:
    return b"j/%012d" % number


def slices(records: Sequence[Record]) -> Iterator[Sequence[Record]]:
    """Records in parts that each hold up the event loop only briefly."""
    starts, first = [0, *accumulate([len(record.value or b"") + 16 for record in records])], 0
    while first < len(records):
        joined = _SLICES_WHEN_BEHIND if starts[-1] > _BEHIND_BYTES else 1
        end = bisect(
            starts, starts[first] + _SLICE_BYTES * (joined if has_callers() else _SLICES_WITHOUT_CALLERS)
        )
        yield records[first:end]
        first = end


class Shard:
    """One partition's engine with its position in the input, and the store that makes both durable.

    `source` names the input, and `observer` is told of all that happens to the engine.
    """

    def __init__(self, engine: Engine, store: Store, source: str, observer: Observer) -> None:
        self.engine, self.partition = engine, engine.partition
        self.feed = Feed.of(engine.settings)
        self.position = 0
        self.last_record: Mark | None = None
        self.saved_at = time.monotonic()
        """When the store was last known to be up to date."""
        self.lost: StoreLost | None = None
        """Once lost, a shard can still be read but takes no more changes."""
        self._store, self._observer, self._inventory = store, observer, Inventory(source)
        self._saved: dict[str, snapshot.Saved] = {}
        self._rejections: list[Rejection] = []
        self._rejected_bytes = self._unsaved_ticks = 0
        self._to_replay: deque[tuple[int, Entry]] = deque()
        self._executed: list[int] = []
        self._next_entry = 0
        self._replay_until: int | None = 0
        self._backlog_end, self._has_unsaved_settings = 0, False
        self._writing, self._ingesting = asyncio.Lock(), asyncio.Lock()

    @property
    def saved_position(self) -> int:
        return self._inventory.manifest.position

    @property
    def replaying(self) -> bool:
        return self._replay_until is not None

    @property
    def catching_up(self) -> bool:
        """Whether input that was waiting at the start is still unread. A fit would see only part of it."""
        return self.replaying or self.position < self._backlog_end

    @property
    def must_save(self) -> bool:
        """Whether so much is unsaved that ingestion should wait for a snapshot."""
        return (
            self._has_unsaved_settings
            or self._unsaved_ticks > limits.UNSAVED_TICKS
            or len(self._rejections) > limits.UNSAVED_REJECTIONS
            or self._rejected_bytes > limits.UNSAVED_REJECTION_BYTES
        )

    def _check_not_lost(self) -> None:
        # A change whose commit went unconfirmed may be in the journal, so no later tick may be applied.
        if self.lost:
            raise type(self.lost)(*self.lost.args)

    async def restore(self, stored: dict[bytes, bytes], input_end: int) -> None:
        is_new, outdated = not stored, older_formats(stored)
        values = await asyncio.to_thread(self._inventory.open, stored)
        manifest = self._inventory.manifest
        self.position, self.last_record = manifest.position, manifest.last_record
        self.engine.generations = manifest.generations
        snapshot.restore_timetables(self.engine, values)
        pacer = Pacer()
        for name in snapshot.asset_names(values):
            self._saved[name] = snapshot.restore_asset(self.engine, name, values, outdated)
            await pacer.step()
        for key in sorted(key for key in values if key.startswith(b"j/")):
            self._next_entry = int(key[2:]) + 1
            self._to_replay.append((int(key[2:]), msgspec.msgpack.decode(values[key], type=Entry)))
        for group in list(self.engine.groups.values()):  # a stored model may be one that no rule names
            await asyncio.to_thread(compile_kernels, group.model)
        self._replay_until, self._backlog_end = 0 if is_new else input_end, input_end
        await self.ingest([], self.position)

    async def ingest(self, records: Sequence[Record], end: int) -> list[Batch]:
        """Apply records. `end` is the offset to read next, which may lie past gaps in the offsets."""
        batches = []
        for part in slices(records):
            batches += await self.ingest_slice(part)
            await give_way()
        async with self._ingesting:
            self._check_not_lost()
            self.position = max(self.position, end)
            self._replay(self.position)
            if self._replay_until is not None and self.position >= self._replay_until and not self._to_replay:
                await self._apply_changed_settings()
                self._replay_until = None
        if self._has_unsaved_settings:  # or a replay would apply the next ticks under the former ones
            with contextlib.suppress(NotCommitted):
                await self.checkpoint(force=True)
        return batches

    async def ingest_slice(self, part: Sequence[Record]) -> list[Batch]:
        """Apply one of `slices`. A caller that has more should `give_way` first."""
        batches = []
        async with self._ingesting:
            self._check_not_lost()
            while part:
                self._replay(part[0].offset)
                cut = len(part)
                if self._to_replay:
                    cut = sum(record.offset < self._to_replay[0][1].position for record in part)
                batches.append(self._apply(part[:cut]))
                part = part[cut:]
        return batches

    def _apply(self, records: Sequence[Record]) -> Batch:
        started = time.perf_counter()
        passed: list[PassedOver] = []
        ticks: list[Tick] | Returns | None = as_returns(records, self.feed)
        rejections: list[Rejection] = []
        if ticks is None:
            ticks, rejections = decode(records, self.feed, passed, marks_refusals=True)
        outcome = self.engine.apply(ticks, time.time())
        if rejections:
            ticks = [tick for tick in ticks if not tick.refused]
        rejections += [reject_tick(tick, refusal) for tick, refusal in outcome.refused + outcome.set_aside]
        self.position, self.last_record = records[-1].offset + 1, Mark.of(records[-1])
        self._unsaved_ticks += len(ticks)
        self._rejections += rejections
        self._rejected_bytes += sum(len(rejection.payload) for rejection in rejections)
        batch = Batch(records, ticks, outcome, rejections, time.perf_counter() - started, passed)
        self._observer.ingested(self, batch)
        return batch

    def _replay(self, offset: int) -> None:
        while self._to_replay and self._to_replay[0][1].position <= offset:
            self._execute(*self._to_replay.popleft())

    def _execute(self, number: int, entry: Entry) -> None:
        for command in entry.commands:
            self._observer.changed(self, self.engine.execute(command))
        self._executed.append(number)

    async def _apply_changed_settings(self) -> None:
        self.engine.update_timetables()
        self._has_unsaved_settings |= bool(self.engine.unsaved_timetables)
        for asset in self.engine.outdated():
            self._has_unsaved_settings = True
            self._observer.changed(self, self.engine.follow_settings(asset))
            await asyncio.sleep(0)

    async def jump(self, position: int, mark: Mark | None = None, backlog_end: int = 0) -> None:
        """Go on from another place in the input. The assets stay."""
        async with self._ingesting:
            self._replay(2**63)
            self.position, self.last_record, self._backlog_end = position, mark, backlog_end
            self._replay_until = 0 if self.replaying else None
        await self.ingest([], position)
        await self.checkpoint(force=True)

    async def _commit(
        self, writes: list[snapshot.Write], rejections: list[Rejection], manifest: Manifest
    ) -> None:
        self._check_not_lost()
        try:
            await self._inventory.commit(self._store, writes, rejections, manifest)
        except (StoreLost, asyncio.CancelledError) as error:
            self.lost = error if isinstance(error, StoreLost) else StoreLost("a commit was interrupted")
            raise

    async def change(self, commands: list[Command]) -> list[Outcome]:
        """Returns what each command did, once they are durable and in force."""
        # A caller that goes away must not leave a committed entry unexecuted.
        return await asyncio.shield(self._change(commands))

    async def _change(self, commands: list[Command]) -> list[Outcome]:
        if self.replaying:
            raise Unavailable(f"partition {self.partition} is replaying its input")
        if self._has_unsaved_settings:  # or a replay would execute the commands under the former settings
            await self.checkpoint()
        async with self._writing, self._ingesting:
            entry, key, outcomes = Entry(self.position, commands), _journal_key(self._next_entry), []
            await self._commit(
                [(key, seal(key, msgspec.msgpack.encode(entry)))], [], self._inventory.manifest
            )
            for command in commands:
                outcomes.append(self.engine.execute(command))
                self._observer.changed(self, outcomes[-1])
                await give_way()
            self._executed.append(self._next_entry)
            self._next_entry += 1
        return outcomes

    async def checkpoint(self, *, force: bool = False) -> bool:
        """Take a snapshot, if anything has changed or if forced. Says whether it did."""
        async with self._writing:
            started, before = time.monotonic(), self._inventory.manifest
            if not (force or self.engine.unsaved or self._executed or self.position != before.position):
                if not self.catching_up:  # or reloading would hide that every snapshot of the backlog fails
                    self.saved_at = started
                return False
            names, tables, pacer = set[str](), set[str](), Pacer()
            try:
                async with self._ingesting:
                    capture = snapshot.Capture(self.engine, self._saved, in_steps=True)
                    names, tables, has_settings = (
                        capture.names,
                        capture.timetables,
                        self._has_unsaved_settings,
                    )
                    while capture.copy_more():
                        await pacer.step()
                    manifest = Manifest(
                        before.source, self.position, self.last_record, self.engine.generations
                    )
                    rejections, executed, ticks = self._rejections[:], self._executed[:], self._unsaved_ticks
                writes: list[snapshot.Write] = [(_journal_key(number), None) for number in executed]
                for key, value in capture.writes():
                    writes.append((key, None if value is None else seal(key, value)))
                    await pacer.step()
                await self._commit(writes, rejections, manifest)
            except BaseException:
                self.engine.unsaved |= names
                self.engine.unsaved_timetables |= tables
                raise
            for name, saved in capture.saved.items():
                if saved is None:
                    self._saved.pop(name, None)
                else:
                    self._saved[name] = saved
            del self._rejections[: len(rejections)], self._executed[: len(executed)]
            self._rejected_bytes -= sum(len(rejection.payload) for rejection in rejections)
            self._unsaved_ticks -= ticks
            self._has_unsaved_settings &= not has_settings
            self.saved_at = started
            return True
