"""Assets, and the groups that hold the numbers of all assets with the same model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from volkernels.arrays import Floats, Ints, Record, Records
from volkernels.filters.bank import FilterBank
from volkernels.filters.stream import ESTIMATE
from volkernels.models.base import SCALE, Model, Params
from volstream.engine import health, history, refits
from volstream.engine.inputs import Fit
from volstream.engine.rules import Rule

LEDGER = np.dtype(
    [
        *ESTIMATE.descr,  # the latest
        ("time", "<i8"),
        ("heard", "<f8"),  # seconds since the epoch when the latest tick was applied
        ("sequence", "<i8"),
        ("flags", "<i8"),
        ("first", "<i8"),  # no tick before this one is in the history, whatever the window
        ("refit_at", "<i8"),  # scored ticks at the latest refit, adopted or not
        ("surprised_at", "<i8"),
        ("failed_refits", "<i8"),
    ]
)
_REPLAYED = 500
"""Ticks filtered again under new parameters. A filter forgets its start in far fewer."""


class Version(Struct, frozen=True):
    number: int
    from_count: int
    params: dict[str, float]
    fit: Fit | None = None


class Profile(Struct, frozen=True):
    """What changes only by a command."""

    model: str
    origin: int
    """Tells this life of the asset from those before a reset or a deletion."""
    version: int
    params: dict[str, float]
    pinned: tuple[str, ...]
    """By an operator."""
    configured: dict[str, float]
    """Pinned by the settings."""


@dataclass(slots=True, eq=False)
class Asset:
    name: str
    group: Group
    slot: int
    rule: Rule
    profile: Profile
    versions: tuple[bytes, ...] = ()
    """Encoded, since thousands of assets hold many each and they are seldom read."""
    last_time: int | None = None
    last_price: float | None = None
    refit_error: str = ""

    @property
    def state(self) -> Record:
        return self.group.bank.states[self.slot]

    @property
    def ledger(self) -> Record:
        return self.group.ledger[self.slot]

    @property
    def count(self) -> int:
        return int(self.group.bank.states["count"][self.slot])

    @property
    def pinned(self) -> tuple[str, ...]:
        return tuple(
            n for n in self.group.model.names if n in self.profile.pinned or n in self.profile.configured
        )

    @property
    def has_free_parameters(self) -> bool:
        profile = self.profile
        return not (profile.pinned or profile.configured) or len(self.pinned) < len(self.group.model.names)

    @property
    def params(self) -> Params:
        # Until it is fitted or set, sigma is the filter's running estimate.
        return self.profile.params | {"sigma": float(self.group.bank.constants[self.slot, SCALE])}

    def history(self, limit: int = 0) -> Records:
        """The latest `limit` points, or all that are kept."""
        window, count = self.group.history.window, self.count
        first = max(count - min(limit or window, window), int(self.ledger["first"]))
        return self.group.history.read(self.slot, first, count)


class Group:
    def __init__(self, model: Model, window: int) -> None:
        self.model = model
        self.bank = FilterBank(model)
        self.history = history.History(window)
        self.ledger = np.zeros(1, LEDGER)
        self.assets: list[Asset | None] = []
        self._free: list[int] = []

    def add(self, name: str, rule: Rule, profile: Profile) -> Asset:
        if not self._free:
            self._free.append(len(self.assets))
            self.assets.append(None)
            self.bank.reserve(len(self.assets))
            self.history.reserve(len(self.assets))
            if extra := len(self.bank.states) - len(self.ledger):
                self.ledger = np.concatenate([self.ledger, np.zeros(extra, LEDGER)])
        slot = self._free.pop()
        self.assets[slot] = asset = Asset(name, self, slot, rule, profile)
        return asset

    def remove(self, asset: Asset) -> None:
        self.assets[asset.slot] = None
        self.ledger[asset.slot] = 0
        self._free.append(asset.slot)

    def occupied(self) -> Ints:
        return np.flatnonzero(self.ledger["flags"] | self.ledger["sequence"])

    def named(self, slots: Ints) -> list[Asset]:
        return [asset for slot in slots.tolist() if (asset := self.assets[slot]) is not None]

    def start_filter(self, asset: Asset, key: int, *, learns_scale: bool) -> None:
        self.bank.reset(
            asset.slot, asset.profile.params, key, learns_scale=learns_scale, zero_limit=health.ZERO_RUN
        )

    def advance(self, slots: Ints, times: Ints, returns: Floats, now: float) -> tuple[Ints, Records]:
        """Apply ticks. Gives the slots that they touched, and each tick's estimate."""
        estimates = self.bank.advance(slots, returns)
        touched, last_reversed, ticks = np.unique(slots[::-1], return_index=True, return_counts=True)
        last = len(slots) - 1 - last_reversed

        counts, points = estimates["count"], history.points(times, returns, estimates)
        if ticks.max() > self.history.window:
            kept = counts > self.bank.states["count"][slots] - self.history.window
            self.history.write(slots[kept], counts[kept] - 1, points[kept])
        else:
            self.history.write(slots, counts - 1, points)

        ledger, states, latest = (
            self.ledger.take(touched),
            self.bank.states.take(touched),
            estimates.take(last),
        )
        for name in ESTIMATE.names or ():
            ledger[name] = latest[name]
        ledger["time"], ledger["heard"] = times[last], now
        ledger["sequence"] += ticks
        ledger["flags"] = health.assess(states, ledger)
        self.ledger.put(touched, ledger)
        surprised = slots[refits.surprising(estimates)]
        self.ledger["surprised_at"][surprised] = self.bank.states["scored"][surprised]
        return touched, estimates

    def refilter(self, asset: Asset, *, learns_scale: bool) -> None:
        """Put the asset's profile in force, as if its recent ticks had been filtered under it.

        h is measured from sigma, so keeping the particles would scale volatility by the change in sigma.
        """
        returns = asset.history(_REPLAYED)["return"].astype(float)
        before = asset.state.copy()
        self.start_filter(asset, int(before["key"]), learns_scale=learns_scale)
        state, ledger = asset.state, asset.ledger
        state["count"] = before["count"] - len(returns)
        estimates = self.bank.advance(np.full(len(returns), asset.slot), returns)
        state["scored"], state["zero_run"] = before["scored"], before["zero_run"]
        # The latest score and pit stay those of the forecast that was made.
        for name in ("volatility", "low", "high", "next_volatility", "ess") if len(returns) else ():
            ledger[name] = estimates[name][-1]
        ledger["sequence"] += 1
        self.reassess(asset)

    def reassess(self, asset: Asset) -> None:
        row = slice(asset.slot, asset.slot + 1)
        flags = self.ledger["flags"][row]
        flags[:] = flags & health.SILENT | health.assess(self.bank.states[row], self.ledger[row])

    def mark_silent(self, now: float, least_seconds: float) -> Ints:
        """Flag assets that have been quiet that long, and for five times their usual gap."""
        slots = self.occupied()
        silence, flags = now - self.ledger["heard"][slots], self.ledger["flags"][slots]
        quiet = (silence > least_seconds) & (flags & health.SILENT == 0) & (self.ledger["count"][slots] > 0)
        slots, silence = slots[quiet], silence[quiet]
        counts = self.ledger["count"][slots]
        gaps = np.minimum(counts - 1 - self.ledger["first"][slots], 20)
        earlier = self.history.gather(slots, counts - 1 - gaps)["time"]
        usual = (self.ledger["time"][slots] / 1e9 - earlier / 1e9) / np.maximum(gaps, 1)
        silent = slots[silence > 5 * usual]
        self.ledger["flags"][silent] |= health.SILENT
        return np.asarray(silent)
