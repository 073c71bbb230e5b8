"""What the engine is given: ticks, and commands that change an asset between two ticks."""

from typing import Any

from msgspec import Struct

from volstream.engine.verdicts import Suspect

Extras = dict[str, float | None]
"""Values for the next tick's regressors: the user's own, and "range", which is log(high / low)."""


class Tick(Struct, gc=False):
    asset: str
    time: int | None
    """Nanoseconds since the epoch."""
    value: float
    """A finite return, NaN for a missing one, or a positive price."""
    is_price: bool
    arrival: int
    """The record's timestamp in nanoseconds, which a replay sees again."""
    source: Any = None
    """The record it came in, for the report if it is refused."""
    extras: Extras | None = None


class Refusal(Exception):
    """A tick or a record that cannot be applied. Metrics are labelled with `reason`."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail


REASONS = (
    "malformed",
    "too_large",
    "bad_asset",
    "bad_time",
    "bad_value",
    "not_finite",
    "out_of_range",
    "bad_price",
    "duplicate",
    "late",
    "future",
    "too_many_assets",
)


class Fit(Struct, frozen=True):
    params: dict[str, float]
    stderr: dict[str, float]
    loglik: float
    loglik_error: float
    returns: int
    revision: "Revision | None" = None


class Revision(Struct, frozen=True):
    """All the verdicts that a fit made on the ticks from one count to another."""

    first_count: int
    last_count: int
    suspects: tuple[Suspect, ...]


class Adopt(Struct, frozen=True, tag="adopt"):
    """Ignored unless the asset still has the basis that the fit started from."""

    asset: str
    basis: tuple[int, int, int]
    fit: Fit


class SetParameters(Struct, frozen=True, tag="set"):
    asset: str
    params: dict[str, float]
    pinned: tuple[str, ...]


class Reset(Struct, frozen=True, tag="reset"):
    asset: str


class Delete(Struct, frozen=True, tag="delete"):
    asset: str


Command = Adopt | SetParameters | Reset | Delete
