"""Copies of an asset as it was between two ticks, to which it can go back."""

import cramjam
import numpy as np
from msgspec.structs import replace

from volstream.engine.assets import Asset
from volstream.engine.corrections import Checkpoint, Position

_KEPT_OF_LATEST = ("sequence", "revision", "first", "refit_at", "failed_refits")
"""These tell of the asset's life, and not of its ticks."""


def position_of(asset: Asset) -> Position:
    """What decides how the asset's next tick is read."""
    return Position(asset.last_time, asset.last_price, asset.usual_gap)


def move_to(asset: Asset, position: Position) -> None:
    """The inverse of `position_of`."""
    asset.last_time, asset.last_price, asset.usual_gap = position.time, position.price, position.usual_gap


def take(assets: list[Asset], positions: list[Position]) -> list[Checkpoint]:
    """Of assets of one group, in bulk."""
    slots = np.array([asset.slot for asset in assets])
    rows = np.hstack([part[slots] for part in assets[0].group.rows_as_bytes()])
    return [
        Checkpoint(
            position, asset.epoch, asset.suspects, bytes(cramjam.lz4.compress_block(row, store_size=True))
        )
        for asset, position, row in zip(assets, positions, rows, strict=True)
    ]


def restore(asset: Asset, checkpoint: Checkpoint) -> bool:
    """Put all but the history back. Gives False if the parameters have changed since.

    The filter is then left to start again, under those in force.
    """
    group, is_current = asset.group, checkpoint.epoch == asset.epoch
    served, learns_scale = asset.latest.copy(), asset.state["learns_scale"]
    row = np.frombuffer(bytes(cramjam.lz4.decompress_block(checkpoint.rows)), np.uint8)
    parts = group.rows_as_bytes()
    is_same_model = len(row) == sum(part.shape[1] for part in parts)
    for part in parts if is_same_model else parts[: len(group.portable_rows())]:
        part[asset.slot], row = row[: part.shape[1]], row[part.shape[1] :]
    for name in _KEPT_OF_LATEST:
        asset.latest[name] = served[name]
    move_to(asset, checkpoint.position)
    if is_current:
        asset.suspects = checkpoint.suspects
    else:
        pending = asset.state["suspect"]
        earlier = (one for one in asset.suspects if one.count <= asset.count)
        asset.suspects = tuple(replace(s, verdict="pending") if s.count == pending else s for s in earlier)
        asset.state["learns_scale"] = learns_scale
        asset.load_parameters()
    asset.review()
    return is_current
