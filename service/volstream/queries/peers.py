"""Lets baskets inform their members' forecasts, for the assets that have the setting `peers`.

It works on the way out, from the members' histories, so nothing of it is stored.
"""

import asyncio
import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Ints
from volstream.baskets.catalogue import Catalogue
from volstream.baskets.surprises import FETCHED, Surprises
from volstream.baskets.updating import Fetch
from volstream.engine.assets import Asset
from volstream.engine.columns import Columns
from volstream.engine.rules import AssetRules
from volstream.errors import Failure
from volstream.settings import Basket, Settings

_REFRESH_SECONDS, _PATIENCE_SECONDS = 0.1, 0.25


class Lift(NamedTuple):
    """What its peers add to the log of an asset's next variance."""

    value: float = 0.0
    basket: str = ""
    """Empty if the forecast is the asset's own."""
    warning: str = ""


_OWN = Lift()
_LATE = Lift(warning="peers: fewer than half have ticked in this period, so the forecast is the asset's own")
_NO_BASKET = Lift(warning="peers: the basket does not exist, so the forecast is the asset's own")


class _Followed:
    """One basket, and which of its members draw on it."""

    def __init__(self, basket: Basket, rules: AssetRules) -> None:
        self.basket, self.surprises = basket, Surprises(basket)
        members = enumerate(basket.members)
        self.places = {name: k for k, name in members if rules.for_asset(name).peers == basket.name}
        self._places_of_members = self._look_up(basket.members)
        self._told = self.surprises.lifts, self.surprises.has_company, self.surprises.counts.copy()
        """All that a member's `Lift` depends on, as of the last `update`."""

    def _look_up(self, names: Sequence[str]) -> Ints:
        return np.array([self.places.get(name, -1) for name in names])

    def places_of(self, names: Sequence[str]) -> Ints:
        """Among the members, or -1 for an asset that does not draw on them."""
        return self._places_of_members if names == self.basket.members else self._look_up(names)

    async def update(self, fetch: Fetch) -> list[str]:
        """Gives the members whose forecast may have changed."""
        surprises, members = self.surprises, self.basket.members
        columns = await fetch(members, surprises.counts, FETCHED)
        while surprises.forget_changed(columns):
            columns = await fetch(members, surprises.counts, FETCHED)
        surprises.add(columns)
        told, self._told = self._told, (surprises.lifts, surprises.has_company, surprises.counts.copy())
        changed = (
            (told[0] != surprises.lifts) | (told[1] != surprises.has_company) | (told[2] != surprises.counts)
        )
        return [members[k] for k in np.flatnonzero(changed).tolist()]


class PeerForecasts:
    """The lifts of all baskets that the settings name.

    `announce` is told whose forecasts have changed, and `names` gives all the assets that are served here.
    """

    def __init__(
        self,
        settings: Settings,
        catalogue: Catalogue,
        announce: Callable[[list[str]], None],
        names: Callable[[], Iterable[str]],
    ) -> None:
        self._rules, self._catalogue, self._announce = AssetRules(settings), catalogue, announce
        self._names = names
        self.baskets = sorted({rule.peers for rule in self._rules.all() if rule.peers})
        self._followed: dict[str, _Followed] = {}
        self._is_shared = bool(settings.kafka)
        self._lock, self._rounds = asyncio.Lock(), 0
        self._waiting: set[asyncio.Task[None]] = set()

    def lift(self, asset: Asset) -> Lift:
        """As of the latest `refresh`, if the asset has had no tick since."""
        if not (name := asset.rule.peers):
            return _OWN
        if (followed := self._followed.get(name)) is None:
            return _LATE if name in self._catalogue.all else _NO_BASKET
        if (place := followed.places.get(asset.name)) is None:
            return _OWN
        surprises = followed.surprises
        is_current = surprises.counts[place] == asset.count and surprises.has_company[place]
        return Lift(surprises.lifts.item(place), name) if is_current else _LATE

    def apply(self, names: Sequence[str], columns: Columns) -> None:
        """Turn the present forecasts of these assets' copies into the served ones."""
        copies = columns.copies
        for followed in self._followed.values():
            places = followed.places_of(names)[copies["index"]]
            is_current = (places >= 0) & (followed.surprises.counts[places] == copies["count"])
            copies["next_volatility"] *= np.exp(0.5 * followed.surprises.lifts[places] * is_current)

    async def refresh(self, fetch: Fetch) -> None:
        """Take in the members' ticks so far. A caller waits only briefly for another instance."""
        if not self._is_shared:
            await self._refresh(fetch, self._rounds)
            return
        task = asyncio.create_task(self._refresh(fetch, self._rounds))
        self._waiting.add(task)
        task.add_done_callback(self._waiting.discard)
        await asyncio.wait([task], timeout=_PATIENCE_SECONDS)

    async def _refresh(self, fetch: Fetch, asked_in_round: int) -> None:
        async with self._lock:
            if self._rounds > asked_in_round:  # one that began after the call serves it too
                return
            self._rounds += 1
            for name in self.baskets:
                self._follow_definition(name)
                if followed := self._followed.get(name):
                    with contextlib.suppress(Failure):  # members that tick meanwhile fall back on their own
                        self._announce(await followed.update(fetch))

    def _follow_definition(self, name: str) -> None:
        """When a basket comes, goes or changes, so may the forecast or the warning of any asset."""
        basket, followed = self._catalogue.all.get(name), self._followed.get(name)
        if basket is (followed.basket if followed else None):
            return
        if basket is None:
            del self._followed[name]
        else:
            self._followed[name] = _Followed(basket, self._rules)
        self._announce([asset for asset in self._names() if self._rules.for_asset(asset).peers == name])

    async def keep_fresh(self, fetch: Fetch) -> None:
        """For subscribers, and for other instances' questions. Until cancelled."""
        while self.baskets:
            await self._refresh(fetch, self._rounds)
            await asyncio.sleep(_REFRESH_SECONDS)
