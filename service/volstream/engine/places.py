"""Where lists of assets have their rows. A basket asks for the same list in every period."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from volkernels.arrays import Ints
from volstream.engine.assets import Asset
from volstream.engine.group import Group

_REMEMBERED_BYTES = 4 * 2**20
_BYTES_PER_LIST, _BYTES_PER_NAME = 600, 80


class Places:
    def __init__(self, assets: Mapping[str, Asset]) -> None:
        self._assets = assets
        self._known: dict[tuple[str, ...], dict[Group, Ints]] = {}
        self._bytes = 0

    def forget(self) -> None:
        """Call this whenever an asset comes, goes or moves."""
        self._known, self._bytes = {}, 0

    def of(self, names: Sequence[str]) -> dict[Group, Ints]:
        """For each group, three rows: its assets' places among `names`, their slots, and their origins."""
        key = tuple(names)
        if self._bytes > _REMEMBERED_BYTES:
            self.forget()
        if (found := self._known.get(key)) is None:
            found = self._known[key] = self._find(key)
            self._bytes += _BYTES_PER_LIST + sum(_BYTES_PER_NAME + len(name) for name in key)
        return found

    def _find(self, names: Sequence[str]) -> dict[Group, Ints]:
        found: defaultdict[Group, list[int]] = defaultdict(list)
        for place, asset in enumerate(map(self._assets.get, names)):
            if asset is not None:
                found[asset.group] += place, asset.slot, asset.profile.origin
        return {group: np.array(triples, np.int64).reshape(-1, 3).T for group, triples in found.items()}
