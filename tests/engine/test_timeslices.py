import asyncio

from hypothesis import given
from hypothesis import strategies as st

from volstream import timeslices
from volstream.embedded.sqlite import LogRecord
from volstream.store import shard


@given(st.lists(st.integers(0, 60_000), max_size=30))
def test_slices_hold_every_record_once_and_end_at_their_limit(sizes):
    records = [LogRecord(offset, 1, b"x" * size) for offset, size in enumerate(sizes)]
    parts = list(shard.slices(records))
    assert [record for part in parts for record in part] == records
    longest = shard._SLICE_BYTES * shard._SLICES_WITHOUT_CALLERS
    assert all(part and sum(len(record.value) for record in part[:-1]) <= longest for part in parts)


async def calls_served_between_two_slices(waiting):
    """They are handed over one at a time, as gRPC does it."""
    served = []

    async def serve():
        while len(served) < waiting:
            for _ in range(5):
                await asyncio.sleep(0)
            timeslices.note_call()
            served.append(None)

    server = asyncio.create_task(serve())
    await timeslices.give_way()
    server.cancel()
    return len(served)


async def test_work_gives_way_to_every_waiting_call(monkeypatch):
    monkeypatch.setattr(timeslices, "_CALLS_SECONDS", 60)
    assert await calls_served_between_two_slices(50) == 50


async def test_endless_calls_do_not_stop_the_work():
    assert 0 < await calls_served_between_two_slices(10**9) < 1000
