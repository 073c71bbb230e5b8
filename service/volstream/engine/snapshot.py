"""An engine's state as key-value records, so that a snapshot writes only what has changed.

    a/NAME          the asset: its filter, its ledger, and the ticks since the last multiple of STEP
    p/NAME          its profile and parameter versions
    h/CHUNK/NAME    ticks from CHUNK * CHUNK_TICKS on, rewritten every STEP ticks until it is full

Values are MessagePack maps, in which rows of numbers are named fields, so fields can be added.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from volkernels.arrays import Record, Records
from volkernels.filters.stream import STATE
from volkernels.models.base import SCALE
from volstream.engine.assets import LEDGER, Asset, Group, Profile
from volstream.engine.engine import Engine, Outcome
from volstream.engine.history import POINT

CHUNK_TICKS, STEP = 250, 25

Write = tuple[bytes, bytes | None]
"""A key and its value; None deletes it."""


class _Head(Struct):
    state: dict[str, int | float]
    ledger: dict[str, int | float]
    scale: float
    log_weights: bytes
    tail: bytes
    last_time: int | None
    last_price: float | None
    refit_error: str


class _Parameters(Struct):
    profile: Profile
    versions: tuple[bytes, ...]


class Saved(NamedTuple):
    """What the store holds of an asset."""

    profile: Profile | None
    first_chunk: int
    chunked: int
    """Ticks before this one are in chunks."""

    def chunks(self) -> range:
        return range(self.first_chunk, -(-self.chunked // CHUNK_TICKS))


_NOTHING = Saved(None, 0, 0)


def _chunk_key(chunk: int, name: str) -> bytes:
    return f"h/{chunk}/{name}".encode()


def _fields(dtype: np.dtype[Any], values: tuple[Any, ...]) -> dict[str, Any]:
    return dict(zip(dtype.names or (), values, strict=True))


class Capture:
    """A copy of the changed assets, taken at once and in bulk. Encoding it can then take its time."""

    def __init__(self, engine: Engine, saved: Mapping[str, Saved]) -> None:
        self.names, engine.unsaved = engine.unsaved, set()
        self.saved: dict[str, Saved | None] = {}
        """What the store will hold of each changed asset, once `writes` has run and been committed."""
        self._before = saved
        self._deleted = [name for name in self.names if name not in engine.assets]
        present = [engine.assets[name] for name in self.names if name in engine.assets]
        self._copies = [self._copy(g, [a for a in present if a.group is g]) for g in engine.groups.values()]

    def _copy(self, group: Group, assets: list[Asset]) -> Iterator[Write]:
        slots = np.array([asset.slot for asset in assets], np.int64)
        states, ledger = group.bank.states.take(slots), group.ledger.take(slots)
        scales, log_weights = group.bank.constants[slots, SCALE].tolist(), group.bank.log_weights[slots]
        ledger["first"] = np.maximum(ledger["first"], states["count"] - group.history.window)
        chunked = states["count"] // STEP * STEP
        tails = group.history.gather(np.repeat(slots, STEP), (chunked[:, None] + np.arange(STEP)).ravel())
        details = []
        for asset, first, end in zip(assets, ledger["first"].tolist(), chunked.tolist(), strict=True):
            before = self._before.get(asset.name, _NOTHING)
            same_life = before.profile is not None and before.profile.origin == asset.profile.origin
            done = before.chunked if same_life else 0
            start = max(done // CHUNK_TICKS * CHUNK_TICKS, first) if done < end else end
            points = group.history.read(asset.slot, start, end) if start < end else None
            mutable = asset.last_time, asset.last_price, asset.refit_error
            details.append(
                (asset.name, Saved(asset.profile, first // CHUNK_TICKS, end), asset.versions, mutable, points)
            )

        def writes() -> Iterator[Write]:
            for k, (name, after, versions, mutable, points) in enumerate(details):
                state = _fields(STATE, states[k].item())
                weights = log_weights[k, : state["size"]].tobytes()
                tail = tails[k * STEP : k * STEP + state["count"] % STEP].tobytes()
                head = _Head(state, _fields(LEDGER, ledger[k].item()), scales[k], weights, tail, *mutable)
                yield f"a/{name}".encode(), msgspec.msgpack.encode(head)
                before, self.saved[name] = self._before.get(name, _NOTHING), after
                if after.profile is not before.profile and after.profile is not None:
                    yield f"p/{name}".encode(), msgspec.msgpack.encode(_Parameters(after.profile, versions))
                yield from ((_chunk_key(c, name), None) for c in before.chunks() if c not in after.chunks())
                if points is not None:
                    yield from _chunks(name, points, after.chunked)

        return writes()

    def writes(self) -> Iterator[Write]:
        for name in self._deleted:
            self.saved[name] = None
            if name in self._before:
                yield from ((f"{kind}/{name}".encode(), None) for kind in "ap")
                yield from ((_chunk_key(chunk, name), None) for chunk in self._before[name].chunks())
        for copy in self._copies:
            yield from copy


def _chunks(name: str, points: Records, end: int) -> Iterator[Write]:
    """A chunk may lack its oldest ticks, which left the window before they could be saved."""
    start = end - len(points)
    for chunk in range(start // CHUNK_TICKS, -(-end // CHUNK_TICKS)):
        yield (
            _chunk_key(chunk, name),
            points[max(chunk * CHUNK_TICKS - start, 0) : (chunk + 1) * CHUNK_TICKS - start].tobytes(),
        )


def _fill(row: Record, fields: dict[str, int | float]) -> None:
    for name, value in fields.items():
        row[name] = value


def asset_names(records: Mapping[bytes, Any]) -> list[str]:
    return [key[2:].decode() for key in records if key.startswith(b"a/")]


def restore_asset(engine: Engine, name: str, records: dict[bytes, memoryview]) -> Saved:
    """Takes the asset's records out of `records`, so that memory is freed as the engine fills."""
    head = msgspec.msgpack.decode(records.pop(f"a/{name}".encode()), type=_Head)
    stored = msgspec.msgpack.decode(records.pop(f"p/{name}".encode()), type=_Parameters)
    rule = engine.rules.for_asset(name)
    group = engine.group(rule.model)
    engine.assets[name] = asset = group.add(name, rule, stored.profile)
    asset.versions, asset.refit_error = stored.versions, head.refit_error
    asset.last_time, asset.last_price = head.last_time, head.last_price
    params = rule.model.typical() | stored.profile.params | {"sigma": head.scale}
    group.bank.reset(asset.slot, {key: params[key] for key in rule.model.names}, 0)
    _fill(asset.state, head.state)
    _fill(asset.ledger, head.ledger)
    weights = np.frombuffer(head.log_weights, "<f4")
    group.bank.log_weights[asset.slot, : len(weights)] = weights

    count = asset.count
    saved = Saved(stored.profile, int(head.ledger["first"]) // CHUNK_TICKS, count // STEP * STEP)
    parts = [records.pop(_chunk_key(chunk, name)) for chunk in saved.chunks()]
    kept = min(count - int(head.ledger["first"]), group.history.window)
    points = np.frombuffer(b"".join([*parts, head.tail]), POINT)
    group.history.restore(asset.slot, count - kept, points[len(points) - kept :])
    return saved


def settings_changed(asset: Asset) -> bool:
    return (asset.profile.model, asset.profile.configured) != (asset.rule.model.name, asset.rule.fixed)


def apply_changed_settings(engine: Engine, asset: Asset) -> Outcome:
    """Bring a restored asset in line with the model and the pinned values now in the settings."""
    model, fixed = asset.rule.model, asset.rule.fixed
    pinned = tuple(name for name in asset.profile.pinned if name in model.names)
    asset.profile = replace(asset.profile, model=model.name, configured=fixed, pinned=pinned)
    engine.change(asset, {})
    asset.ledger["refit_at"] = 0
    return Outcome(changed=[asset.name], due=engine.due(asset.group, np.array([asset.slot])))
