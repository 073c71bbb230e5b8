import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from volstream.engine.chunks import CHUNK_TICKS, pack, unpack
from volstream.engine.history import POINT, History, point_type


def noise(count, seed, dtype=POINT):
    """Any bits at all: NaNs, and times that go backwards and overflow."""
    return np.frombuffer(bytearray(np.random.default_rng(seed).bytes(count * dtype.itemsize)), dtype)


@given(st.integers(1, CHUNK_TICKS), st.integers(0, 99), st.sampled_from([(), ("a",), ("a", "b", "c")]))
def test_packing_loses_no_bit(count, seed, extras):
    points = noise(count, seed, point_type(extras))
    assert unpack(pack(points), points.dtype).tobytes() == points.tobytes()


@given(st.integers(100, 900), st.lists(st.integers(1, 1200), min_size=1, max_size=6), st.integers(0, 99))
def test_a_history_reads_like_a_list_and_keeps_little_more_than_its_window(window, batches, seed):
    history, rng = History(window, POINT), np.random.default_rng(seed)
    history.reserve(2)
    truth, ends = [noise(sum(batches), seed + slot) for slot in (0, 1)], [0, 0]
    for size in batches:
        slots, rows = rng.integers(0, 2, size), np.empty(size, POINT)
        for slot in (0, 1):
            first, ends[slot] = ends[slot], ends[slot] + (slots == slot).sum()
            rows[slots == slot] = truth[slot][first : ends[slot]]
        history.append(slots, rows)
        for slot, end in enumerate(ends):
            for first in (max(end - window, 0), rng.integers(max(end - window, 0), end + 1)):
                assert history.read(slot, first, end).tobytes() == truth[slot][first:end].tobytes()
            assert len(history.chunks[slot]) <= window // CHUNK_TICKS + 2
