"""A basket as it stands: its state, which follows from histories, with its members' present forecasts.

A refit changes a member's forecast and leaves its history alone, so the two are kept apart.
"""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats, Ints
from volkernels.factors.market import Outlook
from volstream.baskets.state import BasketState
from volstream.engine.columns import Columns

_KEPT_HORIZONS = 16
LookAhead = Callable[[Sequence[str], Ints, str | Ints], Awaitable[Floats]]
"""From names, their partitions, and a duration or each one's ticks, to a row of `engine.outlooks.Ahead` for
each. A row is NaN if its asset's owner does not answer."""


class Members(NamedTuple):
    """What is served for each member now."""

    flags: Ints
    """-1 for a member that is not known."""
    partitions: Ints
    times: Ints
    """Of the latest ticks."""
    next_volatility: Floats
    """NaN if an older peer holds the member."""
    next_sizes: Floats
    """The clock's, which `next_volatility` includes."""
    yearly_volatility: Floats
    """0 where the clock does not know it."""

    @staticmethod
    def of(columns: Columns, size: int) -> "Members":
        """From a fetch of the ticks of `size` members."""
        flags, partitions, times = np.full((3, size), -1)
        members = Members(flags, partitions, times, np.zeros(size), np.ones(size), np.zeros(size))
        names = "flags", "partition", "time", "next_volatility", "next_seasonal", "yearly_volatility"
        for values, name in zip(members, names, strict=True):
            values[columns.copies["index"]] = columns.copies[name]
        members.next_sizes[members.next_sizes == 0] = 1  # before an asset's first tick
        return members

    def equals(self, other: "Members") -> bool:
        """Whether nothing differs."""
        return all(ours.tobytes() == theirs.tobytes() for ours, theirs in zip(self, other, strict=True))


class Horizon(NamedTuple):
    """The members' returns from now to some time."""

    periods: float
    volatilities: Floats
    """Standard deviations; 0 for a member that is left out."""
    lengths: Floats
    """As in `Outlook`."""
    unclocked: Ints
    """The members whose clocks could not be asked, so that all their ticks have the size of the next."""


@dataclass(frozen=True)
class View:
    """What a reply is made from. Its `state` is another object whenever any number has changed."""

    state: BasketState
    members: Members
    next_period: Horizon
    provisional: bool = False
    """Whether an estimate is due that will revise the state."""
    _horizons: dict[int | str, Horizon] = field(default_factory=dict)

    @property
    def flags(self) -> Ints:
        """Of each member; -1 if it is not known."""
        return self.members.flags

    async def horizon(self, names: Sequence[str], wanted: int | str, look_ahead: LookAhead) -> Horizon:
        """See `find_horizon`. A few are remembered, since asking every member's clock is slow."""
        if wanted == 1:
            return self.next_period
        if (found := self._horizons.get(wanted)) is None:
            found = await find_horizon(self.state, self.members, names, wanted, look_ahead)
            if len(self._horizons) < _KEPT_HORIZONS and not len(found.unclocked):
                self._horizons[wanted] = found
        return found


async def find_horizon(
    state: BasketState, members: Members, names: Sequence[str], wanted: int | str, look_ahead: LookAhead
) -> Horizon:
    """`wanted` is a number of the basket's periods, or a duration or "close" for each member's own clock."""
    market = state.portfolio.market
    rates = market.ticks_per_period() * (members.flags >= 0)
    ticks = rates * (wanted if isinstance(wanted, int) else 1)
    outlook = Outlook.plain(ticks.copy())
    asked = unclocked = np.flatnonzero(ticks > (1 if isinstance(wanted, int) else 0))
    periods = float(wanted) if isinstance(wanted, int) else 1.0
    if len(asked):
        how_far = np.ceil(ticks[asked]).astype(np.int64) if isinstance(wanted, int) else wanted
        rows = await look_ahead([names[k] for k in asked.tolist()], members.partitions[asked], how_far)
        answered = ~np.isnan(rows[:, 0])
        asked, unclocked, (counts, lengths, lasting) = asked[answered], asked[~answered], rows[answered].T
        parts = ticks[asked] / counts if isinstance(wanted, int) else np.ones(len(asked))
        outlook.lengths[asked], outlook.lasting[asked] = lengths * parts, lasting * np.minimum(parts, 1)
        if isinstance(wanted, str):
            periods = max(float(np.median(counts / rates[asked])), 1.0)
    forecasts = np.where(np.isnan(members.next_volatility), market.tick_volatility, members.next_volatility)
    volatilities = market.volatilities(forecasts, members.next_sizes, outlook)
    return Horizon(periods, volatilities, outlook.lengths, unclocked)
