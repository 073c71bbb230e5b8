"""What the engine is given: ticks, and commands that change an asset between two ticks."""

from collections.abc import Callable, Iterator
from typing import Any

from msgspec import Struct, field

from volstream.engine.verdicts import Suspect


class Bar(Struct, frozen=True, array_like=True, gc=False):
    """What a tick's period showed beside its return. 0 means not known.

    A field added here travels with the tick to the kernels, and is kept with it for corrections.
    """

    range: float = 0.0
    """log(high / low)."""
    realised_variance: float = 0.0
    """Of the log return, from the prices within the period."""


BAR_FIELDS = Bar.__struct_fields__


class Tick(Struct, array_like=True, gc=False):
    """One checked observation of one asset, from whichever source."""

    asset: str
    time: int | None
    """Nanoseconds since the epoch."""
    value: float
    """A finite return, NaN for a missing one, or a finite price."""
    is_price: bool
    arrival: int
    """The record's timestamp in nanoseconds, which a replay sees again."""
    source: Any = None
    """The record it came in, for the report if it is refused."""
    bar: Bar | None = None
    regressors: dict[str, float | None] | None = None
    """The user's own values, which explain the next return."""
    extremes: tuple[float, float] | None = None
    """The low and the high, as prices, for sampling into longer bars."""
    adjustment: float = 0.0
    """Is added to its return, to undo a split."""
    refused: str = ""
    """If set, this is no tick, but the reason why the decoder refused one of the asset's."""
    is_struck: bool = False
    """Whether an operator has struck it. It keeps its value, by which a second copy is known."""


class Returns(Struct):
    """Consecutive ticks as columns, where each has a time and a finite return, and nothing else.

    Most of them reach the filter without ever being a `Tick`, which would cost as much as filtering them.
    """

    assets: list[str]
    times: list[int]
    values: list[float]
    origin: Callable[[int], tuple[int, Any]]
    """Gives the `arrival` and the `source` of the tick at a place."""

    def __len__(self) -> int:
        return len(self.assets)

    def __iter__(self) -> Iterator[Tick]:
        return map(self.tick, range(len(self)))

    def tick(self, place: int) -> Tick:
        """The one at this place, whole."""
        return Tick(self.assets[place], self.times[place], self.values[place], False, *self.origin(place))


class Refusal(Exception):
    """A tick or a record that cannot be applied. Metrics are labelled with `reason`."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail

    def as_tick(self, asset: str) -> Tick:
        """The mark by which the engine learns that a decoder refused one of this asset's ticks."""
        return Tick(asset, None, 0.0, False, 0, refused=self.reason)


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


class Revision(Struct, frozen=True):
    """All the verdicts that a fit made on the ticks from one count to another."""

    first_count: int
    last_count: int
    suspects: tuple[Suspect, ...]
    last_time: int | None = None
    """Of the last of those ticks. If a correction has moved it, the counts no longer hold."""


class Fit(Struct, frozen=True):
    """The result of a refit."""

    params: dict[str, float]
    stderr: dict[str, float]
    loglik: float
    loglik_error: float
    returns: int
    """How many it rests on."""
    revision: Revision | None = None


class Adopt(Struct, frozen=True, tag="adopt"):
    """Put a fit in force, unless the asset's `version_key` has changed since the fit began."""

    asset: str
    version_key: tuple[int, int, int] = field(name="basis")
    fit: Fit


class SetParameters(Struct, frozen=True, tag="set"):
    """Put an operator's values in force, and replace the list of those that refits leave alone."""

    asset: str
    params: dict[str, float]
    pinned: tuple[str, ...]


class Reset(Struct, frozen=True, tag="reset"):
    """Forget an asset's ticks, and keep its pinned values."""

    asset: str


class Delete(Struct, frozen=True, tag="delete"):
    """Forget an asset."""

    asset: str


class Amend(Struct, frozen=True, tag="amend"):
    """Undo a split at the tick with this time, or with a ratio of 0 strike that tick."""

    asset: str
    time: int
    split_ratio: float = 0.0


class ServeBars(Struct, frozen=True, tag="bars"):
    """Serve a quiet asset's bars that are due by this time."""

    asset: str
    until: int


Command = Adopt | SetParameters | Reset | Delete | Amend | ServeBars
