"""What an asset's clock says of its ticks up to a horizon, in the few numbers that a book's risk needs."""

from typing import NamedTuple

import numpy as np

from volkernels.factors.market import PERSISTENCE
from volstream.engine.assets import Asset


class Ahead(NamedTuple):
    """`length` and `lasting` are as in `volkernels.factors.market.Outlook`."""

    ticks: int
    length: float
    lasting: float


def ahead(asset: Asset, ticks: int) -> Ahead:
    """Of the asset's next `ticks`."""
    sizes = asset.group.coming_ticks(asset.slot, ticks)[1]
    squares = (sizes / sizes[0]) ** 2 if sizes[0] else np.ones(ticks)
    return Ahead(ticks, float(squares.sum()), float(squares @ PERSISTENCE ** np.arange(ticks)))
