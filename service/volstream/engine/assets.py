"""An asset: what is its own, and a view of its rows in its group's arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from msgspec import Struct

from volkernels.arrays import Floats, Record, Records
from volkernels.filters import guard
from volkernels.models.base import LOCATION, SCALE, Params
from volstream import limits
from volstream.engine.history import carried_field
from volstream.engine.inputs import Fit
from volstream.engine.rules import Rule

if TYPE_CHECKING:
    from volstream.engine.group import Group

VERDICTS = {
    guard.SUSPECTED: "pending",
    guard.CONFIRMED: "confirmed",
    guard.ISOLATED: "isolated",
    guard.REVERSED: "reversed",
    guard.NEW_LEVEL: "new_level",
}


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


class Suspect(Struct, frozen=True):
    count: int
    time: int
    value: float
    verdict: str


class Window(NamedTuple):
    """An asset's recent ticks, as its model should see them."""

    points: Records
    returns: Floats
    design: Floats | None
    """A row of regressors for each return, and one for the next."""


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

    def history(self, limit: int = 0) -> Records:
        """The latest `limit` points, or all that are kept."""
        window, count = self.group.history.window, self.count
        first = max(count - min(limit or window, window), int(self.ledger["first"]))
        return self.group.history.read(self.slot, first, count)

    def note_verdict(self, estimate: Record, time: int, value: float) -> Suspect:
        verdict, count = VERDICTS[estimate["verdict"]], int(estimate["count"])
        judged = [Suspect(s.count, s.time, s.value, verdict) for s in self.suspects if s.verdict == "pending"]
        if verdict in ("pending", "reversed", "new_level"):
            judged.append(Suspect(count, time, value, verdict))
        settled = [suspect for suspect in self.suspects if suspect.verdict != "pending"]
        self.suspects = (*settled, *judged)[-limits.SUSPECTS :]
        return judged[-1]

    def window(self, limit: int = 0, *, with_pending: bool = True) -> Window:
        """Since the latest change of level, and with retracted ticks as missing."""
        points, regressors = self.history(limit and limit + 1), self.group.model.regressors
        first, returns, design = self.count - len(points), points["used"].astype(float), None
        for suspect in self.suspects:
            dropped = suspect.verdict in ("isolated", "reversed") or (
                suspect.verdict == "pending" and not with_pending
            )
            if dropped and suspect.count > first:
                returns[suspect.count - 1 - first] = np.nan
        if regressors:
            carried = np.zeros((len(points) + 1, len(regressors.carried)))
            for index, column in enumerate(regressors.carried):
                carried[1:, index] = points[carried_field(column)]
                if column == "lag":
                    carried[1:, index][np.isnan(returns)] = 0
            design = regressors.design(np.append(points["time"], self.ledger["next_time"]), carried)
        # The oldest point's regressors came with a tick that has left the window.
        skipped = max(
            int(self.state["level_since"]) - first,
            int(first > 0 and (bool(regressors) or len(points) > limit > 0)),
        )
        return Window(points[skipped:], returns[skipped:], None if design is None else design[skipped:])
