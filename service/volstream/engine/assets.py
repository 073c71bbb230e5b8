"""An asset: what is its own, and a view of its rows in its group's arrays."""

import math
from dataclasses import dataclass

import msgspec
import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from volkernels.arrays import Record, Records
from volkernels.filters import outliers
from volkernels.filters.bank import Particles
from volkernels.forecast.predict import Outlook
from volkernels.models.base import LOCATION, SCALE, Model, Params
from volstream import limits
from volstream.engine import verdicts
from volstream.engine.group import Group
from volstream.engine.inputs import Fit, Refusal, Revision, Tick
from volstream.engine.rules import Rule
from volstream.engine.verdicts import Suspect as Suspect
from volstream.engine.window import Window

_LEAP = limits.LEAP_INTO_FUTURE_DAYS * 86_400 * 10**9
_REFILTERED = 400
"""Ticks filtered again under new parameters. A filter forgets its start in far fewer."""


class Version(Struct, frozen=True):
    """A set of parameters that has been in force, from the tick after `from_count`."""

    number: int
    from_count: int
    params: dict[str, float]
    fit: Fit | None = None


class Profile(Struct, frozen=True):
    """What changes only by a command."""

    model: str
    generation: int = field(name="origin")
    """Tells this life of the asset from those before a reset or a deletion."""
    version: int
    params: dict[str, float]
    pinned: tuple[str, ...]
    """By an operator."""
    configured: dict[str, float]
    """Pinned by the settings."""
    is_fitted: bool | None = None
    """Whether a fit or an operator has given the model's parameters. None in formats 1 and 2."""
    timetable: str = ""
    """The name of its calendar and zone."""


@dataclass(slots=True, eq=False)
class Asset:
    """One asset. Its numbers are in row `slot` of its group's arrays, and the rest is here."""

    name: str
    group: Group
    slot: int
    rule: Rule
    profile: Profile
    versions: tuple[bytes, ...] = ()
    """Encoded, since thousands of assets hold many each and they are seldom read."""
    suspects: tuple[Suspect, ...] = ()
    last_time: int | None = None
    last_price: float | None = None
    refit_error: str = ""

    @property
    def state(self) -> Record:
        """Its filter's row, as a view."""
        return self.group.bank.states[self.slot]

    @property
    def latest(self) -> Record:
        """Its row of what is served, as a view."""
        return self.group.latest[self.slot]

    @property
    def count(self) -> int:
        """Ticks applied, missing returns included."""
        return int(self.group.bank.states["count"][self.slot])

    @property
    def version_key(self) -> tuple[int, int, int]:
        """Changes whenever a fit that is under way becomes outdated."""
        return self.profile.generation, self.profile.version, int(self.state["level_since"])

    @property
    def pinned(self) -> tuple[str, ...]:
        """The parameters that refits leave alone, whoever pinned them."""
        profile = self.profile
        return tuple(n for n in self.group.model.names if n in profile.pinned or n in profile.configured)

    @property
    def has_free_parameters(self) -> bool:
        """Whether a refit would have anything to estimate."""
        profile = self.profile
        return not (profile.pinned or profile.configured) or len(self.pinned) < len(self.group.model.names)

    @property
    def params(self) -> Params:
        """While the filter learns the scale, sigma is its running estimate, and what has units follows it."""
        row, given = self.group.bank.rows.constants[self.slot].tolist(), self.profile.params
        if (row[LOCATION], row[SCALE]) == (given["mu"], given["sigma"]):
            return given
        scaled = given | self.group.model.rescale(
            {n: given[n] for n in self.group.model.names if n in given}, row[SCALE] / given["sigma"]
        )
        return (
            scaled
            | {"mu": row[LOCATION], "sigma": row[SCALE]}
            | {name: given[name] for name in self.pinned if name in given}
        )

    def params_for(self, model: Model) -> Params:
        """Those in force if the model is the asset's. Else typical ones, with its scale and its pins."""
        params = self.params
        if model.name == self.group.model.name:
            return params
        kept = {name: params[name] for name in ("mu", "sigma", *self.pinned) if name in model.names}
        return model.rescale(model.typical(), params["sigma"]) | kept

    def history(self, limit: int = 0) -> Records:
        """The latest `limit` points, or all that are kept."""
        window, count = self.group.history.window, self.count
        first = max(count - min(limit or window, window), int(self.latest["first"]))
        return self.group.history.read(self.slot, first, count)

    @property
    def model_to_fit(self) -> Model:
        """The rule's, unless an operator has pinned values of the one that the asset is allowed to keep."""
        keeps = self.profile.pinned and self.rule.allows(self.group.model)
        return self.group.model if keeps else self.rule.model

    def note_verdict(self, estimate: Record, time: int, value: float) -> Suspect:
        """Gives the suspect that the estimate's verdict is about."""
        judged = verdicts.with_verdict(self.suspects, estimate, time, value)
        self.suspects = tuple(judged[-limits.SUSPECTS :])
        return self.suspects[-1]

    def revise_verdicts(self, revision: Revision) -> None:
        """Take a fit's verdicts in place of those that the filter made on the same ticks."""
        kept = [s for s in self.suspects if not revision.first_count <= s.count <= revision.last_count]
        exact = {s.count: s.value for s in self.suspects}  # the history holds single precision
        revised = [replace(s, value=exact.get(s.count, s.value)) for s in revision.suspects]
        merged = sorted([*kept, *revised], key=lambda suspect: suspect.count)
        self.suspects, state = tuple(merged[-limits.SUSPECTS :]), self.state
        state["level_since"] = max((s.count - 1 for s in merged if s.verdict == "new_level"), default=0)
        if not state["level_since"]:
            state["learned"] = state["scored"]
        self.latest["retracted_at"] = min(
            self.latest["retracted_at"],
            max((s.count + outliers.WITNESSES for s in merged if s.verdict in verdicts.RETRACTED), default=0),
        )

    def window(self, limit: int = 0) -> Window:
        """The latest `limit` ticks, or all that are kept."""
        points = self.history(limit)
        return Window(points, self.count - len(points) + 1, int(self.latest["next_time"]), self.suspects)

    def last_version_number(self) -> int:
        """It differs from the profile's only after a change of model, when that is 0 again."""
        return msgspec.msgpack.decode(self.versions[-1], type=Version).number if self.versions else 0

    def particles(self) -> Particles:
        """A copy of the filter's law of the next state."""
        return self.group.bank.particles(self.slot)

    def outlook(self, horizon: int) -> Outlook:
        """What the clock and the regressors say of the next `horizon` ticks."""
        return self.group.outlook(self.slot, horizon)

    def admit(self, tick: Tick) -> float:
        """Gives the tick's log return. Raises a Refusal if it does not come in order."""
        time, last = tick.time, self.last_time
        if tick.is_price and tick.value <= 0:
            raise Refusal("bad_price", f"a price must be positive, not {tick.value}")
        if time is not None:
            if last is not None:
                if time <= last:
                    reason = "duplicate" if time == last else "late"
                    raise Refusal(reason, f"the asset's last tick has the time {last}")
                # Accepting a mistyped year would make every later tick late.
                if time - last > _LEAP and time - tick.arrival > _LEAP:
                    raise Refusal("future", f"the time is over {limits.LEAP_INTO_FUTURE_DAYS} days ahead")
            self.last_time = time
        if tick.is_price:
            previous, self.last_price = self.last_price, tick.value
            return math.nan if previous is None else math.log(tick.value) - math.log(previous)
        if self.last_price is not None and not math.isnan(tick.value):
            self.last_price = None  # a later price would count this return a second time
        return tick.value

    def review(self) -> None:
        """Bring the flags up to date, after a change that was no tick."""
        has_typical_values = self.has_free_parameters and not self.profile.is_fitted
        self.latest["awaits_fit"] = self.group.has_refits and has_typical_values
        self.latest["periods_per_year"] = self.rule.periods_per_year
        self.group.review(np.array([self.slot]))

    def load_parameters(self) -> None:
        """Hand the profile's parameters to the filter, which then starts again."""
        params, pinned = self.profile.params, self.pinned
        has_fixed_scale = "sigma" in pinned or ("mu" in pinned and params["mu"] != 0)
        self.group.set_parameters(self.slot, params, free_scale=not has_fixed_scale)

    def refilter(self, *, learns_scale: bool) -> None:
        """Put the profile in force, as if the recent ticks had been filtered under it.

        h is measured from sigma, so keeping the particles would scale volatility by the change in sigma.
        """
        group, state, served, before = self.group, self.state, self.latest, self.state.copy()
        ticks = self.window(_REFILTERED).ticks(group.model, self.profile.params)
        ticks["seasonal"][-1:], ticks["next_seasonal"][-1:] = served["seasonal"], served["next_seasonal"]
        self.load_parameters()
        state["count"] -= len(ticks)
        state["learns_scale"] = learns_scale
        for name in ("learned", "calibration", "suspect", "rise", "fall", "median_size"):
            state[name] = 0
        # The rules run again, or a refit would undo the move after a run. The verdicts stay as they are.
        rules = group.outlier_rules._replace(keeps_sigma=True)
        estimates = group.bank.advance(np.full(len(ticks), self.slot), ticks, rules)
        for name in ("scored", "learned", *(name for name, _ in outliers.FIELDS if name != "forecast")):
            state[name] = before[name]
        if len(ticks):  # the latest score and pit stay those of the forecast that was made
            for name in ("volatility", "low", "high", "next_volatility", "ess"):
                served[name] = estimates[name][-1]
        served["sequence"] += 1
        self.review()
