"""The numbers of all assets with the same model, as rows of a few arrays."""

import math
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats, Ints, Records, with_rows
from volkernels.filters import feed, guard
from volkernels.filters.bank import FilterBank, regress
from volkernels.forecast.predict import Outlook, predict
from volkernels.models.base import Model
from volkernels.simd.counter import generator
from volstream.engine import health, history, ledger
from volstream.engine.assets import Asset, Profile
from volstream.engine.rules import Rule
from volstream.settings import Settings

_REPLAYED = 400
"""Ticks filtered again under new parameters. A filter forgets its start in far fewer."""


class Arrivals(NamedTuple):
    """Ticks that have been admitted."""

    slots: Ints
    times: Ints
    own_times: Ints
    """`feed.NO_TIME` for a tick that came with none."""
    returns: Floats
    carried: Floats
    """What each brings for the next tick's regressors."""


class Group:
    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.bank = model, FilterBank(model)
        self.history = history.History(settings.window, history.point_type(history.extra_fields(model)))
        self.ledger: Records = np.zeros(1, ledger.LEDGER)
        self.feeds: Records = np.zeros(1, feed.FEED)
        self.patterns: Records = np.zeros((1, *feed.PATTERN_SHAPE))
        self.memories: Records = np.zeros((1, len(model.regressors.carried) + 2))
        self._coefficients: Records = np.zeros((1, len(model.regressors.terms)))
        self.reported: Records = np.zeros(1, np.int64)
        """How urgently each asset has asked for a refit. While it waits, its ticks need not ask again."""
        self.assets: list[Asset | None] = []
        self._free: list[int] = []
        self._refit_every = settings.refit_every
        self._feed_rules = feed.Rules(settings.zero_run, settings.daily_pattern)
        self.guard_rules = guard.Rules(settings.suspect_size or math.inf, settings.level_changes)

    def add(self, name: str, rule: Rule, profile: Profile, key: int) -> Asset:
        """With a filter that has seen nothing."""
        if not self._free:
            self._free.append(len(self.assets))
            self.assets.append(None)
            self.bank.reserve(len(self.assets))
            self.history.reserve(len(self.assets))
            if (size := len(self.bank.states)) > len(self.ledger):
                arrays = self.ledger, self.feeds, self.patterns, self.memories, self._coefficients
                self.ledger, self.feeds, self.patterns, self.memories, self._coefficients = (
                    with_rows(a, size) for a in arrays
                )
                self.reported = with_rows(self.reported, size)
        slot = self._free.pop()
        self.assets[slot] = asset = Asset(name, self, slot, rule, profile)
        self.bank.states[slot] = 0
        self.bank.states["key"][slot] = self.feeds["key"][slot] = key
        self._load_parameters(asset)
        return asset

    def take_over(self, asset: Asset, profile: Profile) -> None:
        """Move an asset here from another model's group. Its filter must then run again."""
        source, old_slot = asset.group, asset.slot
        slot = self.add(asset.name, asset.rule, profile, 0).slot
        for ours, theirs in zip(self._portable_rows(), source._portable_rows(), strict=True):
            ours[slot] = theirs[old_slot]
        self.history.copy_from(slot, source.history, old_slot)
        source.remove(asset)
        asset.group, asset.slot, asset.profile, self.assets[slot] = self, slot, profile, asset

    def _portable_rows(self) -> tuple[Records, ...]:
        """Those that every model has alike."""
        return self.bank.states, self.ledger, self.feeds, self.patterns

    def _load_parameters(self, asset: Asset) -> None:
        params = asset.profile.params
        self.bank.set_parameters(asset.slot, params)
        self._coefficients[asset.slot] = self.model.regressors.coefficients(params)
        pinned = asset.pinned
        self.bank.states["free_scale"][asset.slot] = "sigma" not in pinned and not (
            "mu" in pinned and params["mu"]
        )

    def remove(self, asset: Asset) -> None:
        self.assets[asset.slot] = None
        for rows in (self.ledger, self.feeds, self.patterns, self.memories, self.reported):
            rows[asset.slot] = 0
        self.history.clear(asset.slot)
        self._free.append(asset.slot)

    def occupied(self) -> Ints:
        return np.flatnonzero(self.ledger["flags"] | self.ledger["sequence"])

    def named(self, slots: Ints) -> list[Asset]:
        return [asset for slot in slots.tolist() if (asset := self.assets[slot]) is not None]

    def advance(self, arrivals: Arrivals, now: float) -> tuple[Ints, Ints, Records]:
        """Gives the slots that the ticks touched, how urgently each wants a refit unless it has said so
        already, and each tick's estimate.
        """
        slots, times, own_times, returns, carried = arrivals
        ticks, regressors = np.empty(len(slots), feed.TICK), self.model.regressors
        feed.prepare(self.feeds, self.patterns, slots, own_times, returns, self._feed_rules, ticks)
        if regressors:
            if "lag" in regressors.carried:
                carried[:, regressors.carried.index("lag")] = ticks["lagged"]
            ticks["next_time"] = np.where(own_times == feed.NO_TIME, times, ticks["next_time"])
            design = regressors.design(times, regressors.carry(self.memories, slots, carried))
            regress(
                self.model,
                ticks,
                self._coefficients[slots],
                design,
                regressors.design(ticks["next_time"], carried),
            )
        estimates, touched = (
            self.bank.advance(slots, ticks, self.guard_rules),
            np.empty((2, len(slots)), np.int64),
        )
        points = history.points(self.model, times, returns, ticks["used"].copy(), estimates, carried)
        self.history.write(slots, estimates["count"] - 1, points)
        rows = self.ledger, self.bank.states, self.feeds
        found = ledger.post(*rows, slots, times, ticks, estimates, now, self._refit_every, touched)
        touched, urgencies = touched[:, :found]
        is_news, self.reported[touched] = urgencies > self.reported[touched], urgencies
        return touched, urgencies * is_news, estimates

    def review(self, slots: Ints) -> Ints:
        """Reassess these assets. Gives how urgently each wants a refit."""
        urgencies, self.reported[slots] = np.empty(len(slots), np.int64), health.NOT_DUE
        ledger.review(self.ledger, self.bank.states, self.feeds, slots, self._refit_every, urgencies)
        return urgencies

    def refilter(self, asset: Asset, *, learns_scale: bool) -> None:
        """Put the asset's profile in force, as if its recent ticks had been filtered under it.

        h is measured from sigma, so keeping the particles would scale volatility by the change in sigma.
        """
        state, latest, before = asset.state, asset.ledger, asset.state.copy()
        ticks = asset.window(_REPLAYED).ticks(self.model, asset.profile.params)
        self._load_parameters(asset)
        ticks["unit"][-1:], ticks["next_unit"][-1:] = latest["unit"], latest["next_unit"]
        state["count"] -= len(ticks)
        state["learns_scale"], state["learned"], state["calibration"], state["suspect"] = (
            learns_scale,
            0,
            0,
            0,
        )
        state["rise"] = state["fall"] = 0
        # The rules run again, or a refit would undo the move after a run. The verdicts stay as they are.
        rules = self.guard_rules._replace(keeps_sigma=True)
        estimates = self.bank.advance(np.full(len(ticks), asset.slot), ticks, rules)
        for name in ("scored", "learned", *(field for field, _ in guard.FIELDS if field != "forecast")):
            state[name] = before[name]
        # The latest score and pit stay those of the forecast that was made.
        for name in ("volatility", "low", "high", "next_volatility", "ess") if len(ticks) else ():
            latest[name] = estimates[name][-1]
        latest["sequence"] += 1
        self.review(np.array([asset.slot]))

    def outlook(self, asset: Asset, horizon: int) -> Outlook:
        slot, regressors = asset.slot, self.model.regressors
        times, (units, shifts, scales) = np.full(horizon, asset.ledger["next_time"]), Outlook.plain(horizon)
        if horizon > 1 and self.feeds["gaps"][slot]:
            feed.look_ahead(self.feeds, self.patterns, slot, self._feed_rules, times, units)
        units[0] = asset.ledger["next_unit"]
        if regressors:
            carried = regressors.ahead(self.memories[slot, :-2], horizon)
            shifts, scales = regressors.effects(self._coefficients[slot], regressors.design(times, carried))
        return Outlook(units, shifts, scales)

    def mark_silent(self, now: float, least_seconds: float) -> Ints:
        """Flag assets that have been quiet that long, and for five times their usual gap."""
        slots = self.occupied()
        silence, flags = now - self.ledger["heard"][slots], self.ledger["flags"][slots]
        quiet = (silence > least_seconds) & (flags & health.SILENT == 0) & (self.ledger["count"][slots] > 0)
        silent = slots[quiet & (silence > 5 * self.feeds["usual_gap"][slots])]
        self.ledger["flags"][silent] |= health.SILENT
        return np.asarray(silent)


def compile_kernels(model: Model, settings: Settings) -> None:
    """Take a throwaway asset through a tick and a forecast. It takes seconds when nothing is cached."""
    group = Group(model, settings)
    asset = group.add("", Rule(model, {}, 0.0), Profile(model.name, 0, 0, model.typical(), (), {}), 0)
    first, carried = np.zeros(1, np.int64), np.ones((1, len(model.regressors.carried)))
    group.advance(Arrivals(first, first, first, np.ones(1), carried), 0.0)
    group.review(first)
    law = predict(model, asset.params, group.bank.particles(0), group.outlook(asset, 1), generator(0))
    law.cdf(np.ones(1))
