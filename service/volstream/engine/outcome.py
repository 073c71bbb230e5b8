"""What the engine tells its owner."""

import numpy as np
from msgspec import Struct, field

from volkernels.arrays import Ints, Records
from volstream.engine.assets import Asset
from volstream.engine.group import Group
from volstream.engine.inputs import Refusal, Tick
from volstream.engine.verdicts import Suspect


class Outcome(Struct):
    """What a batch or a command did."""

    estimates: list[Records] = field(default_factory=list)
    """One row for each tick that went to a filter, in arrays that each belong to one group."""
    refused: list[tuple[Tick, Refusal]] = field(default_factory=list)
    set_aside: list[tuple[Tick, Refusal]] = field(default_factory=list)
    """Ticks that had been accepted, and turned out wrong. Each has the source of the one that showed it."""
    changed: list[str] = field(default_factory=list)
    """The assets whose estimate is new."""
    unsaved: list[str] = field(default_factory=list)
    """Those that a snapshot must save, although their estimate may not be."""
    touched: list[tuple[Group, Ints]] = field(default_factory=list)
    """The slots of the assets that may have come to want a refit."""
    created: list[str] = field(default_factory=list)
    deleted: bool = False
    """Whether the change was a deletion."""
    suspects: list[tuple[Asset, Suspect]] = field(default_factory=list)
    former_model: str = ""
    """Set if the change was that of an asset's settings: the model that it had."""

    def add_change(self, asset: Asset) -> None:
        """Note that this asset's estimate is new."""
        self.changed.append(asset.name)
        self.touched.append((asset.group, np.array([asset.slot])))

    @staticmethod
    def of_change(asset: Asset) -> "Outcome":
        """The outcome of changing one asset."""
        outcome = Outcome()
        outcome.add_change(asset)
        return outcome
