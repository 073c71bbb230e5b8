"""Where lists of assets have their rows. A basket asks for the same list in every period."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Ints
from volstream.engine.assets import Asset
from volstream.engine.group import Group

_REMEMBERED_BYTES = 4 * 2**20
_BYTES_PER_LIST, _BYTES_PER_NAME = 600, 80


class Slots(NamedTuple):
    """Those assets of a list that are in one group."""

    positions: Ints
    """In the list."""
    slots: Ints
    generations: Ints
    assets: list[Asset]


class SlotCache:
    """Looks lists of names up, and remembers a few megabytes of answers."""

    def __init__(self, assets: Mapping[str, Asset]) -> None:
        self._assets = assets
        self._known: dict[tuple[str, ...], dict[Group, Slots]] = {}
        self._bytes = 0

    def forget(self) -> None:
        """Call this whenever an asset comes, goes or moves."""
        self._known, self._bytes = {}, 0

    def of(self, names: Sequence[str]) -> dict[Group, Slots]:
        """Names that are not known here are left out."""
        key = tuple(names)
        if self._bytes > _REMEMBERED_BYTES:
            self.forget()
        if (found := self._known.get(key)) is None:
            found = self._known[key] = self._find(key)
            self._bytes += _BYTES_PER_LIST + sum(_BYTES_PER_NAME + len(name) for name in key)
        return found

    def _find(self, names: Sequence[str]) -> dict[Group, Slots]:
        found: defaultdict[Group, list[tuple[int, Asset]]] = defaultdict(list)
        for position, name in enumerate(names):
            if (asset := self._assets.get(name)) is not None:
                found[asset.group].append((position, asset))
        return {group: _slots_of(members) for group, members in found.items()}


def _slots_of(members: list[tuple[int, Asset]]) -> Slots:
    rows = [(position, asset.slot, asset.profile.generation) for position, asset in members]
    positions, slots, generations = np.array(rows, np.int64).T.copy()
    return Slots(positions, slots, generations, [asset for _, asset in members])
