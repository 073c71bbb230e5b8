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
from volkernels.models import get_model
from volkernels.models.base import LOCATION, SCALE, Model, Params
from volstream import limits
from volstream.engine import health, verdicts
from volstream.engine.bars import Sampler
from volstream.engine.corrections import KeptTicks, LastTick
from volstream.engine.group import Group
from volstream.engine.inputs import Fit, Revision, Tick
from volstream.engine.rules import Rule
from volstream.engine.verdicts import Suspect as Suspect
from volstream.engine.window import Window
from volstream.settings import MEASURED_MODEL

_MEASURES_TO_BEGIN, _MEASURES_TO_STAY = 0.4, 0.15
"""Shares of the recent ticks."""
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
    usual_gap: int = 0
    """Nanoseconds between its ticks, on the long side. It serves only to tell a leap."""
    last_tick: LastTick | None = None
    """Only while that tick may have to be taken back."""
    parked: Tick | None = None
    """A leap that has been taken back."""
    kept: KeptTicks | None = None
    """Only with `corrections`."""
    epoch: int = 0
    """Rises with each change that outdates its checkpoints' filters."""
    sampler: Sampler | None = None
    sampled_at: float = 0.0
    """When its last price arrived here, in seconds. It is not stored."""
    refusals: int = 0
    """Each refused tick adds 1, and each accepted one takes 1 off."""
    refusal_reason: str = ""
    negative_price_shown: int = 0
    """For how many more ticks a refused price below 0 is warned of."""
    history_cuts: int = 0
    """How often points that a snapshot may have put in a chunk were rewritten. It is not stored."""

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
        """The rule's, or the measured one while enough ticks bring a measure.

        An asset keeps a model of which an operator has pinned values, if it is allowed to.
        """
        rule, model = self.rule, self.group.model
        if self.profile.pinned and rule.allows(model):
            return model
        enough = _MEASURES_TO_STAY if model.has_measure else _MEASURES_TO_BEGIN
        is_measured = self.group.feeds["measure_share"][self.slot] > enough
        return get_model(MEASURED_MODEL) if is_measured and rule.is_default and rule.measures else rule.model

    def note_verdict(self, estimate: Record, time: int, value: float) -> Suspect:
        """Gives the suspect that the estimate's verdict is about."""
        judged = verdicts.with_verdict(self.suspects, estimate, time, value)
        self.suspects = tuple(judged[-limits.SUSPECTS :])
        return self.suspects[-1]

    def revise_verdicts(self, revision: Revision) -> None:
        """Take a fit's verdicts in place of those that the filter made on the same ticks."""
        if self.latest["revision"] and not self._still_holds(revision):
            return
        kept = [s for s in self.suspects if not revision.first_count <= s.count <= revision.last_count]
        exact = {s.count: s.value for s in self.suspects}  # the history holds single precision
        revised = [replace(s, value=exact.get(s.count, s.value)) for s in revision.suspects]
        self._set_suspects(sorted([*kept, *revised], key=lambda suspect: suspect.count))

    def _still_holds(self, revision: Revision) -> bool:
        """Whether the ticks that it speaks of are where and what they were, despite corrections."""
        points = self.history()
        by_count = dict(enumerate(points[["time", "return"]].tolist(), self.count - len(points) + 1))
        return by_count.get(revision.last_count, (None,))[0] == revision.last_time and all(
            by_count.get(s.count, (s.time, s.value)) == (s.time, s.value) for s in revision.suspects
        )

    def drop_suspects(self, counts: list[int]) -> None:
        """These ticks have other values now, so the verdicts on them are void."""
        self._set_suspects([suspect for suspect in self.suspects if suspect.count not in counts])
        if self.state["suspect"] in counts:
            self.state["suspect"] = 0
        self.state["rise"] = self.state["fall"] = 0

    def _set_suspects(self, suspects: list[Suspect]) -> None:
        self.suspects, state = tuple(suspects[-limits.SUSPECTS :]), self.state
        state["level_since"] = max((s.count - 1 for s in suspects if s.verdict == "new_level"), default=0)
        if not state["level_since"]:
            state["learned"] = state["scored"]
        retractions = (s.count + outliers.WITNESSES for s in suspects if s.verdict in verdicts.RETRACTED)
        self.latest["retracted_at"] = min(self.latest["retracted_at"], max(retractions, default=0))

    def forget_doubts(self) -> None:
        """Close what the rules for outliers have under way, for a filter that starts again."""
        self.suspects = tuple(suspect for suspect in self.suspects if suspect.verdict != "pending")
        for name in ("suspect", "rise", "fall", "median_size"):
            self.state[name] = 0

    def cut_history(self, end: int) -> None:
        """Drop the points from number `end` on. Others must take their place before anything reads them."""
        self.history_cuts += self.group.history.cut(self.slot, end)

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

    def return_of(self, tick: Tick) -> float:
        """The tick's own, or the one that its price implies. Call it once for each tick, in order."""
        if tick.is_struck:
            return math.nan
        if not tick.is_price:
            if self.last_price is not None and not math.isnan(tick.value):
                self.last_price = None  # a later price would count this return a second time
            return tick.value + tick.adjustment
        previous, self.last_price = self.last_price, tick.value
        if previous is None:
            return math.nan
        if self.rule.differences:
            return min(max(tick.value - previous, -limits.LARGEST_RETURN), limits.LARGEST_RETURN)
        return math.log(tick.value) - math.log(previous) + tick.adjustment if previous > 0 else math.nan

    def feed_flags(self) -> int:
        """Those that its refused ticks give."""
        return health.of_refusals(self.refusals, self.refusal_reason, self.negative_price_shown)

    def review(self) -> None:
        """Bring the flags up to date, after a change that was no tick."""
        has_typical_values = self.has_free_parameters and not self.profile.is_fitted
        self.latest["awaits_fit"] = self.group.has_refits and has_typical_values
        self.latest["feed_flags"] = self.feed_flags()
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
