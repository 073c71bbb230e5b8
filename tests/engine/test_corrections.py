"""Ticks out of order: corrections, history after live ticks, wrong times, and an operator's amendments."""

import asyncio
import json
import math
import random
import time
from collections import Counter

import grpc
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volstream
from tests.support.data import calm, shared
from tests.support.stores import FaultyStore, restored
from tests.support.ticks import DAY, START, fingerprint
from volstream.embedded.sqlite import LogRecord
from volstream.engine.engine import Engine
from volstream.engine.inputs import Amend, SetParameters
from volstream.inprocess.host import Unobserved
from volstream.settings import Settings
from volstream.store.shard import Shard
from volstream.v1.estimates_pb2 import STATUS_DEGRADED, STATUS_STALE
from volstream.v1.service_pb2 import PublishRequest


def prices(count, seed=0, step=DAY, start=START):
    levels = 100 * np.exp(np.cumsum(calm(count, seed)))
    return [
        {"asset": "A", "time": start + step * t, "price": price} for t, price in enumerate(levels.tolist())
    ]


def served(stream):
    """All that a user can see but `sequence`, which counts the versions served."""
    estimate = stream.get("A")
    estimate.ClearField("sequence")
    return estimate, [point.SerializeToString() for point in stream.get_history("A").points]


def fed(*parts, **chosen):
    stream = volstream.Stream(**{"refit": False} | chosen)
    for part in parts:
        stream.publish(part)
    return stream


def codes(stream):
    return [warning.partition(":")[0] for warning in stream.get("A").warnings]


def mangled(clean, rng, mishaps):
    """Some ticks come late, some twice, and some first with a wrong price. The last of each is right."""
    events = [(float(k), tick) for k, tick in enumerate(clean)]
    for k in rng.sample(range(len(clean)), min(mishaps, len(clean))):
        kind, later = rng.choice(["late", "twice", "wrong"]), k + rng.choice([0.5, 1.5, 3.5, 40.5, 300.5])
        if kind != "twice":
            events[k] = (
                (k, clean[k] | {"price": clean[k]["price"] * rng.choice([1.01, 100])})
                if kind == "wrong"
                else None
            )
        events.append((later, clean[k]))
    return [tick for _, tick in sorted(filter(None, events), key=lambda event: event[0])]


def in_parts(ticks, rng):
    cuts = sorted(rng.sample(range(len(ticks)), min(12, len(ticks))))
    return [ticks[first:end] for first, end in zip([0, *cuts], [*cuts, None], strict=True)]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from([3, 40, 251, 1100]), st.integers(1, 30))
def test_a_shuffled_repeated_and_corrected_feed_ends_as_the_clean_one(seed, count, mishaps):
    rng, clean = random.Random(seed), prices(count, seed)
    dirty = fed(*in_parts(mangled(clean, rng, mishaps), rng), corrections=True, window=500)
    estimate, history = served(dirty)
    if "rejected" in codes(dirty):  # as duplicates
        del estimate.warnings[codes(dirty).index("rejected")]
    assert (estimate, history) == served(fed(clean, window=500))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.booleans())
async def test_batches_and_restarts_change_no_bit_with_new_parameters_among_the_mishaps(seed, corrections):
    rng, clean, chosen = random.Random(seed), prices(900, seed), Settings(corrections=corrections, window=500)
    ticks = mangled(clean, rng, 40)
    for k in rng.sample(range(len(ticks)), 3):
        ticks[k] = ticks[k] | {"time": ticks[k]["time"] + 30 * DAY + 1}
    log = [
        LogRecord(k, (tick["time"] - 29 * DAY * (tick["time"] % 2)) * 1000, json.dumps(tick).encode())
        for k, tick in enumerate(ticks)
    ]
    commands = {
        k: SetParameters("A", {"nu": rng.uniform(4, 9)}, ()) for k in rng.sample(range(5, len(log)), 6)
    }
    commands[700] = Amend("A", clean[640]["time"] * 10**9, rng.choice([0.0, 2.0]))

    async def run(cuts, restarts):
        store, shard, first = FaultyStore(rng, Counter(), risk=0), None, 0
        for end in sorted({*cuts, *commands, len(log)}):
            if shard is None or (restarts and rng.random() < 0.3 and await shard.checkpoint()):
                shard = Shard(Engine(chosen), store, "input", Unobserved())
                await shard.restore(dict(store.records), 0)
            await shard.ingest(log[first:end], end)
            if end in commands:
                await shard.change([commands[end]])
            if restarts and rng.random() < 0.5:
                await shard.checkpoint()
            first = end
        await shard.checkpoint()
        return shard.engine, store.records

    (whole, _), (parts, records) = await run([], False), await run(rng.sample(range(len(log)), 150), True)
    assert fingerprint(whole) == fingerprint(parts)
    assert fingerprint(await asyncio.to_thread(restored, records, chosen)) == fingerprint(whole)


@pytest.mark.parametrize("live", [1, 5, 300])
def test_history_may_follow_live_ticks(live):
    clean = prices(1500)
    assert served(fed(clean[-live:], clean[:-live], corrections=True)) == served(fed(clean))


def test_without_corrections_history_after_a_live_tick_is_refused_with_a_warning():
    clean = prices(699)
    stream = fed(clean[-1:])
    assert stream.publish(clean[:-1]).rejected == {"late": 698}
    assert "the latest as late" in stream.get("A").warnings[-1]


def test_the_last_version_of_an_unfinished_bar_stands_across_a_refit():
    clean = prices(400)
    stream, reference = volstream.Stream(corrections=True), volstream.Stream()
    for tick in clean:
        for factor in (1.002, 0.999, 1):
            stream.publish([tick | {"price": tick["price"] * factor}])
        reference.publish([tick])
    assert stream.get("A").count == 400 and stream.get("A").parameter_version > 0
    assert stream.get("A").next_volatility == pytest.approx(reference.get("A").next_volatility, rel=0.005)


def test_a_bad_print_that_is_corrected_long_after_a_refit_leaves_no_trace():
    clean, wrong = prices(900), prices(900)
    wrong[700]["price"] *= 1.04
    stream, reference = fed(wrong, corrections=True), fed(clean)
    for one in (stream, reference):
        one.set_parameters("A", {"nu": 12, "sigma": 0.01})
    stream.publish([clean[700]])
    assert stream.get("A").next_volatility == pytest.approx(reference.get("A").next_volatility, rel=0.002)


def test_a_correction_from_before_the_window_is_late():
    clean = prices(1200)
    stream = fed(clean, corrections=True, window=500)
    assert stream.publish([clean[699] | {"price": 1.0}]).rejected == {"late": 1}
    assert stream.publish([clean[700] | {"price": 1.0}]).accepted == 1


@pytest.mark.parametrize("corrections", [False, True])
@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize(("place", "days"), [(100, 1), (100, 30), (100, 89), (1, 30), (0, 36 * 365)])
def test_one_time_in_the_future_is_set_aside(place, days, one_by_one, corrections):
    clean = prices(200, step=60, start=int(time.time()) - 200 * 60)
    ticks = [*clean[:place], clean[place] | {"time": clean[place]["time"] + days * DAY}, *clean[place:]]
    stream, rejected = fed(corrections=corrections), Counter()
    for part in [[tick] for tick in ticks] if one_by_one else [ticks]:
        rejected.update(stream.publish(part).rejected)
    assert served(stream) == served(fed(clean)) and rejected == {"future": 1}


def test_a_mistyped_year_in_a_backfill_is_set_aside():
    clean = prices(300)
    ticks = [*clean[:100], clean[100] | {"time": clean[100]["time"] + 3652 * DAY}, *clean[101:]]
    assert served(fed(ticks)) == served(fed(clean[:100] + clean[101:]))


def test_a_straggler_after_the_opening_costs_no_tick():
    clean = prices(100, step=60) + prices(100, 1, 60, START + DAY)
    assert served(fed(clean[:99], [clean[100]], [clean[99]], clean[101:])) == served(fed(clean))


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"price": 0}, "bad_price"),
        ({"time": 5}, "late"),
        ({"price": "high"}, "bad_price"),
        ({"return": 1e99}, "out_of_range"),
    ],
)
def test_an_asset_whose_ticks_are_mostly_rejected_says_why_until_they_count_again(fault, reason, daemons):
    clean, client = prices(400), daemons("--no-refit").client
    client.publish(clean[:300])
    client.call(
        "Publish", PublishRequest(records=[json.dumps(tick | fault).encode() for tick in clean[300:320]])
    )
    assert client.get("A").status == STATUS_DEGRADED and reason in client.get("A").warnings[-1]
    client.publish(clean[320:])
    assert not client.get("A").warnings


@pytest.mark.parametrize(("name", "last"), [("wti_spot.csv", "2020-04-24"), ("de_power_hourly.csv.gz", None)])
def test_prices_below_zero_need_differences_and_say_so(name, last):
    table = pd.read_csv(shared(f"data/{name}"), index_col=0).iloc[:, 0].dropna()[:last]
    table = table.iloc[: np.flatnonzero(table < 0)[-1] + 4].iloc[-1500:]
    ticks = [{"asset": "A", "time": stamp, "price": price} for stamp, price in table.items()]
    stream = fed(ticks, assets=[{"pattern": "A", "differences": True}])
    returns = [point.log_return for point in stream.get_history("A").points]
    assert returns[1:] == pytest.approx(np.diff(table), rel=1e-6) and "negative_prices" not in codes(stream)
    assert "negative_prices" in codes(fed(ticks))


@pytest.mark.parametrize("corrections", [False, True])
@pytest.mark.parametrize("place", [560, 597, 599])
def test_an_operator_undoes_a_split_or_strikes_a_bad_print(place, corrections):
    clean, stamp = prices(620), START + place * DAY
    split = [tick | {"price": tick["price"] / (1 + (k >= place))} for k, tick in enumerate(clean)]
    printed = [tick | {"price": tick["price"] * (1.3 if k == place else 1)} for k, tick in enumerate(clean)]
    missing = [tick | {"price": None} if k == place else tick for k, tick in enumerate(clean)]
    for wrong, right, amend in (
        (split, clean, lambda stream: stream.undo_split("A", stamp, 2)),
        (printed, missing, lambda stream: stream.strike("A", stamp)),
    ):
        stream, reference = fed(wrong[:600], corrections=corrections), fed(right[:600])
        for one in (stream, reference):
            one.set_parameters("A", {"sigma": 0.01})
        assert amend(stream).next_volatility == pytest.approx(reference.get("A").next_volatility, rel=1e-3)
        stream.publish([wrong[500] | {"price": wrong[500]["price"] * 1.00001}, *wrong[600:]])
        reference.publish(right[600:])
        found, wanted = (
            [p.log_return for p in one.get_history("A", 100).points] for one in (stream, reference)
        )
        assert found == pytest.approx(wanted, abs=1e-6) and not stream.get_model("A").suspects


def test_an_amendment_of_no_tick_names_the_nearest():
    with pytest.raises(grpc.RpcError, match="the nearest is at 2001-09-11T00:00:00Z"):
        fed(prices(9)).strike("A", "2001-09-11T03:00")
    with pytest.raises(grpc.RpcError, match="split_ratio must lie"):
        fed(prices(9)).undo_split("A", START, math.nan)


def test_ticks_that_are_sent_again_undo_no_strike_and_earn_no_warning():
    ticks = prices(300)
    stream = fed(ticks, corrections=True)
    stream.strike("A", ticks[290]["time"])
    struck = served(stream)
    assert stream.publish(ticks[-20:]).rejected == {"duplicate": 20}
    assert served(stream) == struck and codes(stream) == []


def test_a_run_of_missing_returns_is_stale_also_in_a_book():
    ticks = prices(320)
    nulls = [tick | {"price": None} for tick in ticks[300:310]]
    stream = fed(ticks[:300], nulls[:5])
    assert codes(stream) == []
    stream.publish(nulls[5:])
    assert codes(stream) == ["missing"]
    assert stream.get("A").status == stream.get_risk({"A": 1.0}).status == STATUS_STALE
    stream.publish(ticks[310:])
    assert codes(stream) == []
