"""The state of one input partition. The same ticks and commands, in the same order, give the same bits."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from volkernels.arrays import Floats, Ints, Records
from volkernels.filters.feed import NO_TIME
from volkernels.models.base import Model, Params
from volkernels.simd.counter import stream_key
from volstream import limits
from volstream.engine import health, refits
from volstream.engine.assets import Asset, Profile, Suspect, Version
from volstream.engine.group import Arrivals, Group
from volstream.engine.inputs import Adopt, Command, Delete, Extras, Fit, Refusal, Reset, SetParameters, Tick
from volstream.engine.places import Places
from volstream.engine.rules import Rules
from volstream.settings import Settings

_LEAP = limits.LEAP_INTO_FUTURE_DAYS * 86_400 * 10**9


@dataclass
class Outcome:
    """What a batch or a command did."""

    estimates: list[Records] = field(default_factory=list)
    """One row for each accepted tick."""
    refused: list[tuple[Tick, Refusal]] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    created: list[str] = field(default_factory=list)
    deleted: bool = False
    """Whether the change was a deletion."""
    suspects: list[tuple[Asset, Suspect]] = field(default_factory=list)
    due: list[tuple[Asset, bool]] = field(default_factory=list)
    """Assets that have come to want a refit, and whether urgently."""


class Engine:
    def __init__(self, settings: Settings, partition: int = 0) -> None:
        self.settings, self.partition = settings, partition
        self.rules = Rules(settings)
        self.assets: dict[str, Asset] = {}
        self.places = Places(self.assets)
        self.groups: dict[str, Group] = {}
        self.origins = 0
        self.unsaved: set[str] = set()
        """Assets changed or deleted since a snapshot last took this set."""

    def group(self, model: Model) -> Group:
        if model.name not in self.groups:
            self.groups[model.name] = Group(model, self.settings)
        return self.groups[model.name]

    def apply(self, ticks: Iterable[Tick], now: float) -> Outcome:
        """`now`, in seconds, serves only to tell later which assets have gone silent."""
        outcome = Outcome()
        batches: defaultdict[Group, list[Any]] = defaultdict(list)
        for tick in ticks:
            try:
                asset = self.assets.get(tick.asset) or self._discover(tick, outcome)
                batches[asset.group] += _admit(asset, tick)
            except Refusal as refusal:
                outcome.refused.append((tick, refusal.with_traceback(None)))
        for group, admitted in batches.items():
            if admitted:
                self._advance(group, _arrivals(group, admitted), now, outcome)
        self.unsaved.update(outcome.changed)
        return outcome

    def _advance(self, group: Group, arrivals: Arrivals, now: float, outcome: Outcome) -> None:
        touched, urgencies, estimates = group.advance(arrivals, now)
        outcome.estimates.append(estimates)
        outcome.changed += [asset.name for asset in group.named(touched)]
        outcome.due += self._wanting(group, touched, urgencies)
        judged = np.flatnonzero(estimates["verdict"])
        for k, asset in zip(judged.tolist(), group.named(arrivals.slots[judged]), strict=True):
            outcome.suspects.append(
                (asset, asset.note_verdict(estimates[k], arrivals.times.item(k), arrivals.returns.item(k)))
            )

    def _discover(self, tick: Tick, outcome: Outcome) -> Asset:
        try:
            limits.check_name(tick.asset)
        except ValueError as error:
            raise Refusal("bad_asset", str(error)) from None
        if len(self.assets) >= self.settings.max_assets:
            raise Refusal(
                "too_many_assets", f"the partition has max_assets = {self.settings.max_assets} already"
            )
        outcome.created.append(tick.asset)
        return self._create(tick.asset, {})

    def _create(self, name: str, pinned: Params, model: Model | None = None) -> Asset:
        rule = self.rules.for_asset(name)
        model, known = model or rule.model, pinned | rule.fixed
        self.origins += 1
        self.places.forget()
        profile = Profile(model.name, self.origins, 0, model.typical() | known, tuple(pinned), rule.fixed)
        key = stream_key(self.settings.seed, name)
        self.assets[name] = asset = self.group(model).add(name, rule, profile, key)
        asset.state["learns_scale"] = "sigma" not in known
        ledger = asset.ledger
        ledger["flags"], ledger["log_score"], ledger["pit"] = health.WARMING, math.nan, math.nan
        return asset

    def _wanting(self, group: Group, slots: Ints, urgencies: Ints) -> list[tuple[Asset, bool]]:
        if not self.settings.refit:
            return []
        wanted = np.flatnonzero(urgencies)
        pairs = zip(group.named(slots[wanted]), urgencies[wanted].tolist(), strict=True)
        return [(asset, urgency == health.URGENT) for asset, urgency in pairs if asset.has_free_parameters]

    def due(self, group: Group, slots: Ints) -> list[tuple[Asset, bool]]:
        """Reassess these assets. Gives those that want a refit, and whether urgently."""
        return self._wanting(group, slots, group.review(slots))

    def ask_again(self) -> None:
        """Each asset that still waits for a refit says so at its next tick."""
        for group in self.groups.values():
            group.reported[:] = health.NOT_DUE

    def refit_job(self, asset: Asset) -> refits.RefitJob:
        return refits.RefitJob.of(asset, asset.window())

    def note_refit(self, asset: Asset, scored: int, error: str) -> Outcome:
        """Record the end of a refit that started after this many scored ticks. No estimate depends on it."""
        ledger = asset.ledger
        ledger["refit_at"], ledger["failed_refits"] = scored, ledger["failed_refits"] + 1 if error else 0
        asset.refit_error = error
        self.unsaved.add(asset.name)
        return Outcome(
            changed=[asset.name] if error else [], due=self.due(asset.group, np.array([asset.slot]))
        )

    def execute(self, command: Command) -> Outcome:
        """A command that no longer applies does nothing."""
        asset = self.assets.get(command.asset)
        if asset is None:
            return Outcome()
        match command:
            case Adopt(basis=basis, fit=fit):
                if basis != asset.basis:
                    return Outcome()
                if fit.revision is not None:
                    asset.revise_verdicts(fit.revision)
                self.change(asset, fit.params, replace(fit, revision=None))
            case SetParameters(params=params, pinned=pinned):
                asset.profile = replace(asset.profile, pinned=pinned)
                self.change(asset, params)
            case Reset():
                pins = {name: asset.params[name] for name in asset.profile.pinned}
                sequence, model = int(asset.ledger["sequence"]), asset.model_to_fit
                asset.group.remove(asset)
                self._create(asset.name, pins, model).ledger["sequence"] = sequence + 1
            case Delete():
                asset.group.remove(asset)
                del self.assets[asset.name]
                self.places.forget()
        self.unsaved.add(asset.name)
        return Outcome(changed=[asset.name], deleted=isinstance(command, Delete))

    def change(
        self, asset: Asset, params: Params, fit: Fit | None = None, model: Model | None = None
    ) -> None:
        """Put a new parameter version in force. Another allowed model's whole set moves the asset there."""
        model = model or asset.rule.model_of(params) or asset.group.model
        given = params | asset.profile.configured
        learns_scale = bool(asset.state["learns_scale"]) and "sigma" not in (*given, *asset.pinned)
        merged = asset.params_for(model) | given
        params = {name: merged[name] for name in model.names}
        profile = replace(asset.profile, model=model.name, version=asset.profile.version + 1, params=params)
        if model.name != asset.group.model.name:
            self.group(model).take_over(asset, profile)
            self.places.forget()
        asset.profile = profile
        version = msgspec.msgpack.encode(Version(asset.profile.version, asset.count, params, fit))
        asset.versions = (*asset.versions, version)[-limits.PARAMETER_VERSIONS :]
        asset.group.refilter(asset, learns_scale=learns_scale)
        self.unsaved.add(asset.name)

    def mark_silent(self, now: float) -> Outcome:
        silent = (g.named(g.mark_silent(now, self.settings.stale_after)) for g in self.groups.values())
        return Outcome(changed=[asset.name for assets in silent for asset in assets])


def _carried(group: Group, extras: Sequence[Extras | None]) -> Floats:
    columns = group.model.regressors.carried
    carried = np.full((len(extras), len(columns)), np.nan)
    for index, column in enumerate(columns):
        if column != "lag":
            carried[:, index] = [given.get(column) if given else None for given in extras]
    return carried


def _arrivals(group: Group, admitted: list[Any]) -> Arrivals:
    """`admitted` holds the results of `_admit` end to end, which leaves no tuples for the collector."""
    slots, times, own_times = (np.fromiter(admitted[field::5], np.int64) for field in range(3))
    return Arrivals(
        slots, times, own_times, np.fromiter(admitted[3::5], float), _carried(group, admitted[4::5])
    )


def _admit(asset: Asset, tick: Tick) -> tuple[int, int, int, float, Extras | None]:
    """The fields of `Arrivals`, if the tick comes in order."""
    time, last = tick.time, asset.last_time
    if time is None:
        time, own_time = tick.arrival, NO_TIME
    else:
        if last is not None:
            if time <= last:
                raise Refusal(
                    "duplicate" if time == last else "late", f"the asset's last tick has the time {last}"
                )
            # Accepting a mistyped year would make every later tick late.
            if time - last > _LEAP and time - tick.arrival > _LEAP:
                raise Refusal("future", f"the time is over {limits.LEAP_INTO_FUTURE_DAYS} days ahead")
        asset.last_time = own_time = time
    value = tick.value
    if tick.is_price:
        previous, asset.last_price = asset.last_price, value
        value = math.nan if previous is None else math.log(value) - math.log(previous)
    elif value == value:
        asset.last_price = None  # a later price would count this return a second time
    return asset.slot, time, own_time, value, tick.extras
