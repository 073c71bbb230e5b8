"""Counter-based randomness: a draw is a pure function of a key and a tick number."""

import hashlib
from typing import Any

import numpy as np

from volkernels.jit import inline

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX_1, _MIX_2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def stream_key(seed: int, name: str = "") -> int:
    """The 64-bit key of a named stream."""
    return int.from_bytes(hashlib.blake2b(f"{seed}/{name}".encode(), digest_size=8).digest(), "little")


def generator(key: int, counter: int = 0) -> np.random.Generator:
    """Bulk draws for one purpose, such as one forecast, that depend on nothing drawn before."""
    return np.random.Generator(np.random.SFC64([key, counter]))


@inline
def uniform(key: int, counter: int) -> float:
    """Draw number `counter` of the SplitMix64 sequence that starts at `key`, in [0, 1)."""
    bits: Any = np.uint64(key) + np.uint64(counter + 1) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
