"""Which partitions this instance serves, and what it knows of the others."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from collections.abc import Set as AbstractSet

import numpy as np

from volkernels.arrays import Ints
from volstream.engine import health
from volstream.engine.assets import Asset
from volstream.engine.group import Group
from volstream.store.shard import Shard


class Partitions:
    """The partitions that are served here, and the owners of the others.

    The back end keeps this up to date, and everything else reads it.
    """

    def __init__(self) -> None:
        self.own_address = ""
        """Of this instance's gRPC server, as bound."""
        self.count = 0
        """Of the input's partitions. 0 until it is known."""
        self._served: dict[int, Shard] = {}
        self._owners: dict[int, str] = {}
        self._lag: dict[int, int] = {}
        self._splits: set[str] = set()
        self._unchecked: set[str] = set()
        self.served: Mapping[int, Shard] = self._served
        """The partitions that are served here."""
        self.owners: Mapping[int, str] = self._owners
        """The addresses of the other instances, by partition."""
        self.lag: Mapping[int, int] = self._lag
        """Input offsets not yet applied, by partition."""
        self.splits: AbstractSet[str] = self._splits
        """Assets known to be on several partitions."""
        self.outranked: set[str] = set()
        """Those of them whose served copy is at another instance."""
        self.lost_a_copy: set[str] = set()
        """Those of which a copy has been deleted here, until it is known whether another remains."""

    def serve(self, shard: Shard) -> None:
        """From now on, queries see the shard's assets."""
        self._served[shard.partition] = shard

    def withdraw(self, partition: int) -> Shard | None:
        """Hide a partition from queries. Gives its shard, if it was served."""
        self._lag.pop(partition, None)
        return self._served.pop(partition, None)

    def is_served(self, shard: Shard) -> bool:
        """Whether this very shard is the one in service."""
        return self._served.get(shard.partition) is shard

    def note_lag(self, partition: int, offsets: int) -> None:
        """Note how many input offsets wait."""
        self._lag[partition] = offsets

    def note_owner(self, partition: int, address: str | None) -> None:
        """Note which other instance has a partition. None means that none has."""
        if address is None:
            self._owners.pop(partition, None)
        else:
            self._owners[partition] = address

    def note_split(self, name: str, *, is_split: bool) -> None:
        """Note whether an asset is on several partitions."""
        if is_split:
            self._splits.add(name)
        else:
            self._splits.discard(name)
            self.outranked.discard(name)

    def note_new_assets(self, names: Iterable[str]) -> None:
        """Queue these assets for the check of whether another partition holds them too."""
        if self.count > 1:
            self._unchecked.update(names)

    def take_unchecked(self, most: int) -> list[str]:
        """Assets to look for on other partitions. Give back with `note_new_assets` those left in doubt."""
        self._unchecked.update(self._splits, self.lost_a_copy)
        names = list(itertools.islice(self._unchecked, most))
        self._unchecked.difference_update(names)
        return names

    def copies(self, name: str) -> list[tuple[Shard, Asset]]:
        """The asset in each served partition that has it."""
        found = []
        for shard in self._served.values():
            if name in shard.engine.assets:
                found.append((shard, shard.engine.assets[name]))
        return found

    def served_copy(self, name: str) -> tuple[Shard, Asset] | None:
        """The copy with the latest tick, if that is here."""
        if not (copies := self.copies(name)) or name in self.outranked:
            return None
        if len(copies) == 1:
            return copies[0]
        return max(copies, key=lambda copy: (int(copy[1].latest["time"]), copy[0].partition))

    def names(self) -> set[str]:
        """The names of all the assets that are served here."""
        return set().union(*(shard.engine.assets for shard in self._served.values()))

    def fit_ages(self) -> Ints:
        """For each fitted asset that refits keep up to date, its returns since a refit last looked at it."""
        ages = [np.empty(0, np.int64)]
        for group, slots, flags in self.flags():
            looked_at = group.latest["refit_at"][slots]
            is_fitted = (looked_at > 0) & (flags & health.UNFITTED == 0)
            since = group.bank.states["scored"][slots] - looked_at
            ages.append(since[is_fitted])
        return np.concatenate(ages)

    def flags(self) -> Iterator[tuple[Group, Ints, Ints]]:
        """Each group, with the slots and the flags of its assets."""
        for engine in (shard.engine for shard in self._served.values()):
            split = [engine.assets[name] for name in self._splits if name in engine.assets]
            for group in engine.groups.values():
                flags, slots = group.latest["flags"].copy(), group.occupied()
                flags[[asset.slot for asset in split if asset.group is group]] |= health.SPLIT
                yield group, slots, flags[slots]
