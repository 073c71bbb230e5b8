"""An asset: what is its own, and a view of its rows in its group's arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from msgspec import Struct
from msgspec.structs import replace

from volkernels.arrays import Record, Records
from volkernels.filters.guard import WITNESSES
from volkernels.models.base import LOCATION, SCALE, Model, Params
from volstream import limits
from volstream.engine import verdicts
from volstream.engine.inputs import Fit, Revision
from volstream.engine.rules import Rule
from volstream.engine.verdicts import Suspect as Suspect
from volstream.engine.window import Window

if TYPE_CHECKING:
    from volstream.engine.group import Group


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
    suspects: tuple[Suspect, ...] = ()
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
    def basis(self) -> tuple[int, int, int]:
        """Changes whenever a fit that is under way becomes outdated."""
        return self.profile.origin, self.profile.version, int(self.state["level_since"])

    @property
    def pinned(self) -> tuple[str, ...]:
        profile = self.profile
        return tuple(n for n in self.group.model.names if n in profile.pinned or n in profile.configured)

    @property
    def has_free_parameters(self) -> bool:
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
        first = max(count - min(limit or window, window), int(self.ledger["first"]))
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
        self.ledger["retracted_at"] = min(
            self.ledger["retracted_at"],
            max((s.count + WITNESSES for s in merged if s.verdict in verdicts.RETRACTED), default=0),
        )

    def window(self, limit: int = 0) -> Window:
        """The latest `limit` ticks, or all that are kept."""
        points = self.history(limit)
        return Window(points, self.count - len(points) + 1, int(self.ledger["next_time"]), self.suspects)
