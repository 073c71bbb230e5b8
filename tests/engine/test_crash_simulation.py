"""The commit order of store/shard.py, with a crash wherever the event loop or the store allows one."""

import asyncio
import json
import random
from collections import Counter

import pytest

from tests.support.stores import SETTINGS, FaultyStore, Served
from tests.support.ticks import fingerprint, market
from volstream import timeslices
from volstream.embedded.sqlite import LogRecord
from volstream.engine import snapshot
from volstream.engine.engine import Engine
from volstream.engine.inputs import Adopt, Delete, Fit, Reset, SetParameters
from volstream.errors import Unavailable
from volstream.feeds.decode import decode
from volstream.store import shard as shard_module
from volstream.store.records import NotCommitted, StoreLost
from volstream.store.shard import Shard


def log_of(ticks, rng):
    values = []
    for tick in ticks:
        values.append(json.dumps(tick).encode())
        if rng.random() < 0.03:
            values.append(rng.choice([b"{broken", values[-1], rng.choice(values)]))
    offsets = sorted(rng.sample(range(2 * len(values)), len(values)))  # transactions leave gaps
    return [LogRecord(offset, 1, value) for offset, value in zip(offsets, values, strict=True)]


def some_command(engine, rng):
    asset = engine.assets[rng.choice(sorted(engine.assets))]
    params = asset.params | {"phi": rng.uniform(0.8, 0.99), "sigma": 0.01}
    adopt = Adopt(asset.name, asset.version_key, Fit(params, {}, 0.0, 0.0, 0))
    others = [SetParameters(asset.name, {"nu": 6.0}, ("nu",)), Reset(asset.name), Delete(asset.name)]
    return rng.choices([adopt, *others], [20, 4, 1, 1])[0]


async def run_partition(log, store, rng):
    served, available = Served(), 0
    while True:
        shard = Shard(Engine(SETTINGS), store, "input", served)
        await shard.restore(dict(store.records), log[available - 1].offset + 1 if available else 0)
        if not store.records:
            try:
                await shard.jump(0)
            except (NotCommitted, StoreLost):
                continue

        async def read(shard=shard):
            nonlocal available
            while part := [record for record in log if record.offset >= shard.position][: rng.randint(1, 30)]:
                available = max(available, log.index(part[-1]) + 1)
                await shard.ingest(part, part[-1].offset + 1)

        async def meddle(act):
            while True:
                for _ in range(rng.randint(1, 8)):
                    await asyncio.sleep(0)
                try:
                    await act()
                except (NotCommitted, Unavailable):
                    continue

        async def change(shard=shard):
            if shard.engine.assets:
                await shard.change([some_command(shard.engine, rng)])

        async def crash():
            for _ in range(rng.randint(1, 150)):
                await asyncio.sleep(0)

        before = asyncio.all_tasks()
        work = [
            asyncio.create_task(job) for job in (read(), meddle(shard.checkpoint), meddle(change), crash())
        ]
        done, _ = await asyncio.wait(work, return_when=asyncio.FIRST_COMPLETED)
        ours = asyncio.all_tasks() - before
        for task in ours:
            task.cancel()
        for error in await asyncio.gather(*ours, *done, return_exceptions=True):
            if isinstance(error, Exception) and not isinstance(error, StoreLost | NotCommitted | Unavailable):
                raise error
        if work[0] in done and not work[0].exception():
            break
    store.risk = 0
    shard = Shard(Engine(SETTINGS), store, "input", served)
    await shard.restore(dict(store.records), log[-1].offset + 1)
    await shard.ingest([record for record in log if record.offset >= shard.position], log[-1].offset + 1)
    await shard.checkpoint()
    return shard.engine


def without_faults(log, journal):
    engine, entries, rejected = Engine(SETTINGS), list(journal), []
    for record in [*log, LogRecord(2**62, 1, b"[]")]:
        while entries and entries[0].position <= record.offset:
            for command in entries.pop(0).commands:
                engine.execute(command)
        ticks, rejections = decode([record])
        if engine.apply(ticks, 0.0).refused or rejections:
            rejected.append(record.offset)
    return engine, rejected


@pytest.mark.parametrize("seed", range(8))
async def test_crashes_at_every_step_change_no_bit(seed, monkeypatch):
    # Every step yields once, whatever the clock says, so the seed alone decides the order.
    monkeypatch.setattr(timeslices, "_LONGEST_SLICE", -1.0)
    monkeypatch.setattr(timeslices, "_SHORTEST_SLICE", -1.0)
    monkeypatch.setattr(timeslices, "_TURNS_OF_A_CALL", 1)
    monkeypatch.setattr(snapshot, "_ASSETS_PER_COPY", 1)
    monkeypatch.setattr(shard_module, "_SLICE_BYTES", 1500)
    monkeypatch.setattr(shard_module, "_SLICES_WITHOUT_CALLERS", 1)
    rng, fates, ticks = random.Random(seed), Counter(), market(4, 1200, seed)
    for partition in (("A0", "A1", "A2"), ("A3",)):
        log, store = log_of([t for t in ticks if t["asset"] in partition], rng), FaultyStore(rng, fates)
        survived = await run_partition(log, store, rng)
        expected, rejected = without_faults(log, store.journal)
        assert fingerprint(survived) == fingerprint(expected)
        assert sorted(rejection.offset for rejection in store.rejections) == rejected
        assert not [key for key in store.records if key.startswith(b"j/")]
    assert len(fates) == 8, fates
