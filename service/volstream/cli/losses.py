"""After a `publish`: which of the ticks that the daemon rejected it holds already, and which are lost."""

import grpc
import numpy as np

from volkernels.arrays import Ints
from volstream.client.blocking import Client
from volstream.v1.service_pb2 import PublishResponse

_ORDER_REASONS = ("duplicate", "late")
_LATE = (
    "the daemon has later ticks of the same assets. Publish history before live ticks, "
    "run the daemon with --corrections, or use reset-asset first"
)


def _absent(client: Client, asset: str, times: Ints) -> int:
    """How many of these times the asset's history lacks."""
    try:
        history = client.get_history(asset)
    except grpc.RpcError as error:
        if error.code() == grpc.StatusCode.NOT_FOUND:
            return len(times)
        raise
    held = np.array([point.time_unix_nanos for point in history.points], np.int64)
    # Ticks that have left the window cannot be compared, so as many older ones are taken to be held.
    older = int((times < held.min()).sum()) if len(held) else len(times)
    return int((~np.isin(times, held)).sum()) - min(older, history.estimate.count - len(held))


def count_lost(client: Client, sent: dict[str, Ints], receipt: PublishResponse) -> int:
    """The rejected ticks that the daemon does not hold. `sent` has each asset's times."""
    out_of_order = sum(receipt.rejected.get(reason, 0) for reason in _ORDER_REASONS)
    faulty = sum(receipt.rejected.values()) - out_of_order
    if not (late := receipt.rejected.get("late", 0)):
        return faulty
    try:
        absent = sum(_absent(client, asset, times) for asset, times in sent.items())
    except grpc.RpcError:  # with no right to read, a duplicate is the only sign of an earlier publish
        return faulty if receipt.rejected.get("duplicate") else faulty + late
    return min(max(absent, faulty), faulty + late)


def explain(receipt: PublishResponse) -> str:
    """The commonest reason for which ticks were rejected, and what to do about it."""
    reason = max(receipt.rejected.keys() - {"duplicate"}, key=receipt.rejected.__getitem__)
    return _LATE if reason == "late" else f"the commonest reason is {reason}; the daemon's log has an example"
