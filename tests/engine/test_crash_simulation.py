"""The commit order of store/shard.py, with a crash wherever the event loop or the store allows one."""

import asyncio
import json
import random
from collections import Counter

import pytest

from tests.support.ticks import fingerprint, market
from volstream.engine.engine import Engine
from volstream.engine.inputs import Adopt, Delete, Fit, Reset, SetParameters
from volstream.errors import Unavailable
from volstream.settings import Settings
from volstream.store import shard as shard_module
from volstream.store.records import DamagedState, NotCommitted, StoreLost
from volstream.store.shard import Shard
from volstream.store.sqlite import LogRecord
from volstream.ticks.decode import decode

SETTINGS = Settings(window=500)


class FaultyStore:
    """Fails before a commit, or after it without saying that it happened."""

    def __init__(self, rng, fates, risk=0.5):
        self.rng, self.fates, self.risk = rng, fates, risk
        self.records, self.rejections, self.journal = {}, [], []

    async def commit(self, writes, rejections, position):
        entries = [value for key, value in writes if key.startswith(b"j/") and value]
        fate = self.rng.choice(["full", "lost before", "lost after"]) if self.rng.random() < self.risk else "done"
        self.fates["change" if entries else "snapshot", fate] += 1
        await asyncio.sleep(0)
        if fate in ("done", "lost after"):
            self.records = {key: value for key, value in (self.records | dict(writes)).items() if value}
            self.rejections += rejections
            self.journal += [shard_module.msgspec.msgpack.decode(e[5:], type=shard_module.Entry) for e in entries]
        await asyncio.sleep(0)
        if fate != "done":
            raise NotCommitted if fate == "full" else StoreLost


class Served:
    """Whatever was once served for an asset's tick must be served for it again."""

    def __init__(self):
        self.seen = {}

    def ingested(self, shard, batch):
        for name in batch.outcome.changed:
            asset = shard.engine.assets[name]
            key = name, asset.last_time, asset.profile.origin
            assert self.seen.setdefault(key, asset.ledger["volatility"]) == asset.ledger["volatility"]

    def changed(self, shard, outcome):
        pass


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
    adopt = Adopt(asset.name, asset.basis, Fit(params, {}, 0.0, 0.0, 0))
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
        work = [asyncio.create_task(job) for job in (read(), meddle(shard.checkpoint), meddle(change), crash())]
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
def test_crashes_at_every_step_change_no_bit(seed, monkeypatch):
    monkeypatch.setattr(shard_module, "_WRITES_PER_TURN", 2)
    monkeypatch.setattr(shard_module, "_SLICE_BYTES", 1500)
    rng, fates, ticks = random.Random(seed), Counter(), market(4, 800, seed)
    for partition in (("A0", "A1", "A2"), ("A3",)):
        log, store = log_of([t for t in ticks if t["asset"] in partition], rng), FaultyStore(rng, fates)
        survived = asyncio.run(run_partition(log, store, rng))
        expected, rejected = without_faults(log, store.journal)
        assert fingerprint(survived) == fingerprint(expected)
        assert sorted(rejection.offset for rejection in store.rejections) == rejected
        assert not [key for key in store.records if key.startswith(b"j/")]
    assert len(fates) == 8, fates


def saved_state(ticks, settings=SETTINGS, step=700):
    async def save():
        store = FaultyStore(random.Random(0), Counter(), risk=0)
        shard = Shard(Engine(settings), store, "input", Served())
        await shard.restore({}, 0)
        earlier = []
        for first in range(0, len(ticks), step):
            await shard.ingest([LogRecord(first, 1, json.dumps(ticks[first : first + step]).encode())], first + 1)
            await shard.checkpoint()
            earlier.append(store.records)
        return shard.engine, earlier

    return asyncio.run(save())


def restored(records, settings=SETTINGS):
    shard = Shard(Engine(settings), None, "input", Served())
    asyncio.run(shard.restore(dict(records), 0))
    return shard.engine


@pytest.mark.parametrize("step", [7, 260, 1300])
def test_the_stored_state_stays_bounded_and_whole(step):
    engine, states = saved_state(market(1, 3000), step=step)
    assert fingerprint(restored(states[-1])) == fingerprint(engine)
    assert len(states[-1]) <= 6


def test_any_missing_altered_or_older_record_is_noticed():
    _, (*_, older, latest) = saved_state(market(2, 800))
    for key, value in latest.items():
        damaged = [{k: v for k, v in latest.items() if k != key}, latest | {key: value[:-1] + bytes([value[-1] ^ 1])}]
        damaged += [latest | {key: older[key]}] if older.get(key, value) != value else []
        for records in damaged:
            with pytest.raises(DamagedState):
                restored(records)


@pytest.mark.parametrize("window", [500, 3000])
def test_the_window_may_change_between_runs(window):
    engine, states = saved_state(market(1, 1500), Settings(window=1000))
    history = restored(states[-1], Settings(window=window)).assets["A0"].history()
    assert history.tobytes() == engine.assets["A0"].history(window).tobytes()


def test_a_changed_model_keeps_the_history_and_the_scale():
    engine, states = saved_state(market(1, 700))
    before, after = engine.assets["A0"], restored(states[-1], Settings(model="sv", fix={"phi": 0.9})).assets["A0"]
    assert (after.profile.model, after.params["phi"], after.count) == ("sv", 0.9, 700)
    assert after.ledger["volatility"] == pytest.approx(before.ledger["volatility"], rel=0.4)
