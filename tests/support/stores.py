"""Shards on a store in memory."""

import asyncio
import json
import random
from collections import Counter

import msgspec

from volstream.embedded.sqlite import LogRecord
from volstream.engine.engine import Engine
from volstream.settings import Settings
from volstream.store import shard as shard_module
from volstream.store.records import NotCommitted, StoreLost
from volstream.store.shard import Shard

SETTINGS = Settings(window=500)


class FaultyStore:
    """Fails before a commit, or after it without saying that it happened."""

    def __init__(self, rng, fates, risk=0.5):
        self.rng, self.fates, self.risk = rng, fates, risk
        self.records, self.rejections, self.journal = {}, [], []

    async def commit(self, writes, rejections, position):
        entries = [value for key, value in writes if key.startswith(b"j/") and value]
        fate = (
            self.rng.choice(["full", "lost before", "lost after"])
            if self.rng.random() < self.risk
            else "done"
        )
        self.fates["change" if entries else "snapshot", fate] += 1
        await asyncio.sleep(0)
        if fate in ("done", "lost after"):
            self.records = {key: value for key, value in (self.records | dict(writes)).items() if value}
            self.rejections += rejections
            self.journal += [msgspec.msgpack.decode(e[5:], type=shard_module.Entry) for e in entries]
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
            key = name, asset.last_time, asset.profile.generation
            assert self.seen.setdefault(key, asset.latest["volatility"]) == asset.latest["volatility"]

    def changed(self, shard, outcome):
        pass


def saved_state(ticks, settings=SETTINGS, step=700):
    async def save():
        store = FaultyStore(random.Random(0), Counter(), risk=0)
        shard = Shard(Engine(settings), store, "input", Served())
        await shard.restore({}, 0)
        earlier = []
        for first in range(0, len(ticks), step):
            await shard.ingest(
                [LogRecord(first, 1, json.dumps(ticks[first : first + step]).encode())], first + 1
            )
            await shard.checkpoint()
            earlier.append(store.records)
        return shard.engine, earlier

    return asyncio.run(save())


def restored(records, settings=SETTINGS):
    store = FaultyStore(random.Random(0), Counter(), risk=0)
    shard = Shard(Engine(settings), store, "input", Served())
    asyncio.run(shard.restore(dict(records), 0))
    return shard.engine
