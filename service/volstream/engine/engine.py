"""The state of one input partition. The same ticks and commands, in the same order, give the same bits."""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor

import msgspec
import numpy as np
from msgspec.structs import replace

from volkernels.forecast.predict import predict
from volkernels.models.base import Model, Params
from volkernels.simd.counter import generator, stream_key
from volstream import limits
from volstream.engine import amendments, timetables
from volstream.engine.assets import Asset, Profile, Version
from volstream.engine.corrections import KeptTicks
from volstream.engine.group import Group
from volstream.engine.inputs import (
    Adopt,
    Amend,
    Command,
    Delete,
    Fit,
    Refusal,
    Reset,
    Returns,
    ServeBars,
    SetParameters,
    Tick,
)
from volstream.engine.intake import Intake, bad_price
from volstream.engine.outcome import Outcome as Outcome
from volstream.engine.rules import AssetRules
from volstream.engine.sampling import Sampling
from volstream.engine.slots import SlotCache
from volstream.settings import Settings


class Engine:
    """Applies ticks and commands to the assets of one partition. It knows no clock, transport or storage.

    >>> engine = Engine(Settings())
    >>> engine.apply([Tick("A", None, 0.01, False, 0)], now=0.0).changed
    ['A']
    >>> engine.assets["A"].count
    1
    """

    def __init__(self, settings: Settings, partition: int = 0, helper: Executor | None = None) -> None:
        """`helper` is a thread that shares the filtering of large batches."""
        self.settings, self.partition, self._helper = settings, partition, helper
        self.rules = AssetRules(settings)
        self.assets: dict[str, Asset] = {}
        self.slots, self.sampling = SlotCache(self.assets), Sampling()
        self.groups: dict[tuple[str, str], Group] = {}
        """By the names of their model and their timetable."""
        self.timetables = {rule.timetable: timetables.installed(rule.timetable) for rule in self.rules.all()}
        self.unsaved_timetables = set(filter(None, self.timetables))
        self.generations = 0
        """How many assets have ever been created or reset here."""
        self.unsaved: set[str] = set()
        """Assets changed or deleted since a snapshot last took this set."""

    def group(self, model: Model, timetable: str) -> Group:
        """The one for this model and the timetable of this name. It is made if there is none."""
        if (key := (model.name, timetable)) not in self.groups:
            self.groups[key] = Group(model, self.timetables[timetable], self.settings, self._helper)
        return self.groups[key]

    def update_timetables(self) -> None:
        """Put the installed calendars and zones in the place of stored ones that differ."""
        for name in {rule.timetable for rule in self.rules.all()}:
            installed = timetables.installed(name)
            if not all(map(np.array_equal, installed, self.timetables[name])):
                self.timetables[name] = installed
                self.unsaved_timetables.add(name)
        for (_, name), group in self.groups.items():
            group.timetable = self.timetables[name]

    def everything(self) -> Outcome:
        """An outcome in which every asset is new, for those who have not heard of them yet."""
        touched = [(group, group.occupied()) for group in self.groups.values()]
        return Outcome(changed=list(self.assets), touched=touched, created=list(self.assets))

    def apply(self, ticks: Iterable[Tick], now: float, factors: Mapping[str, float] | None = None) -> Outcome:
        """`now`, in seconds since the epoch, serves only to tell later which assets have gone silent.

        With `factors`, each asset's return is scored as if its forecast had been that many times as wide.
        """
        intake, assets, unsaved = Intake(self.assets, now, factors), self.assets, self.unsaved
        for tick in intake.take_ordinary(ticks) if type(ticks) is Returns else ticks:
            try:
                if tick.refused:
                    raise Refusal(tick.refused, "")
                asset = assets.get(tick.asset) or self._discover(tick, intake.outcome)
                if tick.is_price and asset.rule.bar:
                    self.sampling.take(asset, tick, intake, now)
                    unsaved.add(tick.asset)
                else:
                    intake.take(asset, tick)
            except Refusal as refusal:
                intake.refuse(tick, refusal)
        outcome = intake.finish()
        unsaved.update(outcome.changed, outcome.unsaved)
        return outcome

    def overdue_bars(self, now: float) -> list[Command]:
        """What would serve the bars of the assets that have gone quiet. `now` is in seconds."""
        return [ServeBars(asset.name, deadline) for asset, deadline in self.sampling.overdue(now)]

    def _discover(self, tick: Tick, outcome: Outcome) -> Asset:
        name = tick.asset
        if tick.is_price and tick.value <= 0 and not self.rules.for_asset(name).differences:
            raise bad_price(tick)
        try:
            limits.check_name(name)
        except ValueError as error:
            raise Refusal("bad_asset", str(error)) from None
        if len(self.assets) >= (most := self.settings.max_assets):
            raise Refusal("too_many_assets", f"the partition has max_assets = {most} already")
        outcome.created.append(name)
        return self._create(name, {})

    def _create(self, name: str, pinned: Params, model: Model | None = None) -> Asset:
        rule = self.rules.for_asset(name)
        model, known = model or rule.model, pinned | rule.fixed
        self.generations += 1
        profile = Profile(
            model.name,
            self.generations,
            0,
            model.typical() | known,
            tuple(pinned),
            rule.fixed,
            False,
            rule.timetable,
        )
        asset = self.add(name, model, profile)
        asset.state["learns_scale"] = "sigma" not in known
        asset.latest["log_score"] = asset.latest["pit"] = math.nan
        asset.review()
        return asset

    def add(self, name: str, model: Model, profile: Profile) -> Asset:
        """Make an asset that has seen nothing."""
        group = self.group(model, profile.timetable)
        slot = group.add(name, stream_key(self.settings.seed, name))
        self.assets[name] = asset = Asset(name, group, slot, self.rules.for_asset(name), profile)
        asset.kept = KeptTicks() if asset.rule.corrections else None
        asset.load_parameters()
        self.slots.forget()
        return asset

    def note_refit(self, asset: Asset, scored: int, error: str) -> Outcome:
        """Record the end of a refit that began after `scored` returns. Only warnings depend on it."""
        served, flags = asset.latest, int(asset.latest["flags"])
        served["refit_at"] = scored
        served["failed_refits"] = served["failed_refits"] + 1 if error else 0
        asset.refit_error = error
        asset.review()
        self.unsaved.add(asset.name)
        outcome = Outcome.of_change(asset)
        if served["flags"] == flags:
            outcome.changed.clear()
        return outcome

    def execute(self, command: Command) -> Outcome:
        """A command that no longer applies does nothing."""
        asset = self.assets.get(command.asset)
        if asset is None:
            return Outcome()
        match command:
            case Adopt(version_key=version_key, fit=fit):
                if version_key != asset.version_key:
                    return Outcome()
                if fit.revision is not None:
                    asset.revise_verdicts(fit.revision)
                self.change(asset, fit.params, replace(fit, revision=None))
            case SetParameters(params=params, pinned=pinned):
                asset.profile = replace(asset.profile, pinned=pinned)
                self.change(asset, params)
            case Reset():
                pins = {name: asset.params[name] for name in asset.profile.pinned}
                sequence = int(asset.latest["sequence"])
                model = asset.model_to_fit if pins else asset.rule.model
                self._remove(asset)
                self._create(asset.name, pins, model).latest["sequence"] = sequence + 1
            case Delete():
                self._remove(asset)
            case Amend():
                if not amendments.apply(asset, command):
                    return Outcome()
                self.unsaved.add(asset.name)
                return Outcome.of_change(asset)
            case ServeBars(until=until):
                intake = Intake(self.assets, asset.sampled_at or float(asset.latest["heard"]))
                self.sampling.serve_early(asset, until, intake)
                self.unsaved.add(asset.name)
                return intake.finish()
        self.unsaved.add(asset.name)
        return Outcome(changed=[asset.name], deleted=isinstance(command, Delete))

    def _remove(self, asset: Asset) -> None:
        asset.group.remove(asset.slot)
        self.sampling.forget(asset)
        del self.assets[asset.name]
        self.slots.forget()

    def change(self, asset: Asset, params: Params, fit: Fit | None = None) -> None:
        """Put a new parameter version in force. Another allowed model's whole set moves the asset there."""
        model = asset.rule.model_of(params) or asset.group.model
        is_whole = {*params, *asset.pinned}.issuperset(model.names)
        number = (asset.profile.version or asset.last_version_number()) + 1
        self._put_in_force(asset, model, params, number, is_fitted=is_whole or bool(asset.profile.is_fitted))
        version = msgspec.msgpack.encode(Version(number, asset.count, asset.profile.params, fit))
        asset.versions = (*asset.versions, version)[-limits.PARAMETER_VERSIONS :]

    def _put_in_force(
        self, asset: Asset, model: Model, params: Params, number: int, *, is_fitted: bool
    ) -> None:
        given = params | asset.profile.configured
        learns_scale = bool(asset.state["learns_scale"]) and "sigma" not in (*given, *asset.pinned)
        merged = asset.params_for(model) | given
        self._move(asset, model)
        params = {name: merged[name] for name in model.names}
        asset.profile = replace(
            asset.profile, model=model.name, version=number, params=params, is_fitted=is_fitted
        )
        asset.epoch += 1
        asset.refilter(learns_scale=learns_scale)
        self.unsaved.add(asset.name)

    def _move(self, asset: Asset, model: Model) -> None:
        """To the group of this model and of its profile's timetable. Its filter must then run again."""
        if (group := self.group(model, asset.profile.timetable)) is not asset.group:
            asset.group, asset.slot = group, group.take_over(asset.group, asset.slot)
            self.slots.forget()

    def outdated(self) -> list[Asset]:
        """The restored assets to which the settings now give another model, timetable or pinned values."""
        return [
            asset
            for asset in self.assets.values()
            if not asset.rule.allows(asset.group.model)
            or (asset.profile.configured, asset.profile.timetable) != (asset.rule.fixed, asset.rule.timetable)
        ]

    def follow_settings(self, asset: Asset) -> Outcome:
        """Bring an outdated asset in line. Under another model it is unfitted, with typical parameters."""
        rule, former = asset.rule, asset.profile
        asset.profile = replace(former, timetable=rule.timetable)
        if former.timetable != rule.timetable:  # the checkpoints' clocks are those of other hours
            asset.last_tick, asset.kept = None, asset.kept and KeptTicks()
        if rule.allows(asset.group.model) and former.configured == rule.fixed:
            is_fitted = bool(former.is_fitted)
            self._put_in_force(asset, asset.group.model, {}, former.version, is_fitted=is_fitted)
            return Outcome.of_change(asset)
        pinned = tuple(name for name in former.pinned if name in rule.model.names)
        asset.profile = replace(asset.profile, configured=rule.fixed, pinned=pinned)
        if rule.model.name == former.model:
            self.change(asset, {})
        else:
            self._put_in_force(asset, rule.model, {}, 0, is_fitted=False)
        asset.latest["refit_at"] = 0
        outcome = Outcome.of_change(asset)
        outcome.former_model = former.model
        return outcome

    def mark_silent(self, now: float) -> Outcome:
        """Flag the assets from which nothing has come for too long before `now`, in seconds."""
        outcome = Outcome()
        for group in self.groups.values():
            outcome.changed += group.named(group.mark_silent(now, self.settings.stale_after))
        return outcome


def compile_kernels(model: Model) -> Engine:
    """Take a throwaway asset through a tick and a forecast. It takes seconds when nothing is cached."""
    engine = Engine(Settings(model=model.name))
    engine.apply([Tick("A", 0, 1.0, False, 0)], 0.0)
    asset = engine.assets["A"]
    asset.review()
    engine.apply([Tick("A", 10**9, 1.0, False, 0)], 0.0)
    asset.outlook(2)
    engine.mark_silent(1e9)
    predict(model, asset.params, asset.particles(), asset.outlook(1), generator(0)).cdf(np.ones(1))
    return engine
