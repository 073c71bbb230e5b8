"""Names for the array types that kernels exchange."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Records = NDArray[Any]
Record = Any

# numba widens `0.5 * x` to float64, which halves the vector width: hot loops cast their literals.
f32 = cast(Callable[[Any], float], np.float32)
ZERO, HALF, ONE = f32(0.0), f32(0.5), f32(1.0)


def with_rows(rows: Records, count: int) -> Records:
    """A copy of `rows` that has `count` rows. The new ones hold zeros."""
    longer = np.zeros((count, *rows.shape[1:]), rows.dtype)
    longer[: len(rows)] = rows
    return longer


def joined(parts: Sequence[Records]) -> Records:
    """Like `np.concatenate` on rows of one type, without its slow comparison of their fields."""
    return np.frombuffer(bytearray().join(part.tobytes() for part in parts), parts[0].dtype)
