"""Each quick way gives exactly what the plain way gives."""

import json
import math
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.ticks import DAY, START, engine_ticks, fingerprint, market
from volkernels.filters import measures
from volkernels.filters.stream import ESTIMATE
from volstream.engine import health
from volstream.engine.engine import Engine
from volstream.engine.inputs import Tick
from volstream.feeds.columns import as_returns
from volstream.feeds.decode import Loose, decode
from volstream.feeds.feed import Feed
from volstream.metrics.estimates import EstimateCounts
from volstream.queries import encoding
from volstream.settings import Settings
from volstream.v1.estimates_pb2 import Estimate


def as_records(values):
    return [Loose(k, value.encode(), START * 1000 + k, b"keyed") for k, value in enumerate(values)]


JSON_VALUES = st.sampled_from(
    [
        *('""', '"A"', "null", "true", "0", "-3", "0.01", '"0.01"', "1e9", "1.1e9", "1e999", "NaN", "[1]"),
        *("1700000000", "1700000000123", "1700000000.5", '"2020-03-16T14:30:00.25Z"', '"soon"', "9" * 30),
    ]
)


@settings(max_examples=200)
@given(st.sampled_from(["asset", "time", "return", "price", "high", "other"]), st.none() | JSON_VALUES)
def test_columns_hold_the_ticks_of_the_decoder_or_leave_the_run_to_it(key, value):
    plain = {"asset": '"A"', "time": "1700000000", "return": "0.01"}
    objects = [plain, {k: v for k, v in (plain | {key: value}).items() if v is not None}]
    records = as_records("{" + ",".join(f'"{k}":{v}' for k, v in one.items()) + "}" for one in objects)
    assert list(as_returns(records[:1], Feed())) == decode(records[:1])[0]
    if (columns := as_returns(records, Feed())) is not None:
        assert (list(columns), []) == decode(records)


STEPS = st.sampled_from([1, 1, 1, 60, 60, 60, 61, 300, DAY, 400 * DAY, 0, -30, -DAY])
BATCHES = st.lists(
    st.tuples(
        st.sampled_from(["return", "return", "return", "price"]),
        st.lists(st.tuples(st.sampled_from("AB"), STEPS, st.floats(-0.05, 0.05)), min_size=1, max_size=25),
    ),
    max_size=8,
)


@pytest.mark.parametrize("corrections", [False, True])
@given(batches=BATCHES)
def test_an_engine_makes_the_same_of_columns_as_of_ticks(corrections, batches):
    quick, plain = (Engine(Settings(corrections=corrections)) for _ in range(2))
    clocks = dict.fromkeys("AB", START)
    for kind, moves in batches:
        values = []
        for asset, step, value in moves:
            time = clocks[asset] + step
            clocks[asset] = time if 0 < step <= DAY else clocks[asset]
            values.append(json.dumps({"asset": asset, "time": time, kind: value + 0.02 * (kind == "price")}))
        records = as_records(values)
        ticks, columns = decode(records)[0], as_returns(records, Feed())
        assert (columns is None) == (kind == "price")
        outcomes = quick.apply(columns or decode(records)[0], 0.0), plain.apply(ticks, 0.0)
        one, other = ([(tick, why.reason) for tick, why in o.refused + o.set_aside] for o in outcomes)
        assert one == other and outcomes[0].changed == outcomes[1].changed
        assert fingerprint(quick) == fingerprint(plain)
        for name, asset in quick.assets.items():
            other = plain.assets[name]
            assert (asset.last_tick, asset.negative_price_shown) == (
                other.last_tick,
                other.negative_price_shown,
            )


class Helper(ThreadPoolExecutor):
    """It either does its part before the caller's begins, or never finds a core."""

    def __init__(self, finds_a_core):
        super().__init__(1)
        self.finds_a_core, self.asked = finds_a_core, 0

    def submit(self, *work):
        self.asked += 1
        if not self.finds_a_core:
            return Future()
        (done := super().submit(*work)).result()
        return done


def test_a_helper_changes_no_bit_whenever_it_runs():
    helpers = None, Helper(True), Helper(False), ThreadPoolExecutor(1)
    engines, ticks = [Engine(Settings(), helper=helper) for helper in helpers], market(30, 100)
    for engine in engines:
        for first in range(0, len(ticks), 1000):
            engine.apply(engine_ticks(ticks[first : first + 1000]), 0.0)
    assert helpers[1].asked == helpers[2].asked == 3
    assert all(fingerprint(engine) == fingerprint(engines[0]) for engine in engines[1:])


INTEGERS, NUMBERS = st.integers(-(2**63), 2**63 - 1), st.floats(-1e100, 1e100)


@given(
    name=st.text(st.characters(categories=["L", "N"]), min_size=1, max_size=128),
    integers=st.tuples(INTEGERS, INTEGERS, INTEGERS),
    numbers=st.tuples(*[NUMBERS] * 6),
    pit=st.just(math.nan) | st.floats(0, 1),
    yearly=st.sampled_from([0.0, 15.9]),
    flags=st.integers(0, 2**18 - 1),
    partition=st.integers(0, 2**31 - 1),
    chosen=st.sampled_from([{}, {"periods_per_year": 252}, {"model": "sv-jump"}]),
    is_split=st.booleans(),
)
def test_protobuf_reads_an_encoded_estimate_as_the_message_that_it_would_build(
    name, integers, numbers, pit, yearly, flags, partition, chosen, is_split
):
    engine = Engine(Settings(**chosen))
    engine.apply([Tick(name, None, 0.01, False, 0)], 0.0)
    row = engine.assets[name].latest
    row["count"], row["time"], row["sequence"] = count, time, sequence = integers
    volatility, low, high, ahead, score, jump = numbers
    row["volatility"], row["low"], row["high"], row["next_volatility"] = volatility, low, high, ahead
    row["log_score"], row["jump_probability"], row["pit"] = score, jump, pit
    row["yearly_factor"], row["flags"] = yearly, flags
    flags, is_scored = flags | health.SPLIT * is_split, not math.isnan(pit)
    assert Estimate.FromString(encoding.estimate(engine.assets[name], partition, is_split)) == Estimate(
        asset=name,
        status=health.status(flags),
        warnings=health.warnings(flags),
        partition=partition,
        count=count,
        time_unix_nanos=time,
        sequence=sequence,
        volatility=volatility,
        volatility_low=low,
        volatility_high=high,
        next_volatility=ahead,
        annualised_volatility=volatility * math.sqrt(252) if "periods_per_year" in chosen else None,
        yearly_volatility=volatility * yearly if yearly else None,
        log_score=score if is_scored else None,
        pit=pit if is_scored else None,
        jump_probability=jump if is_scored and "model" in chosen else None,
    )


def test_the_counts_of_estimates_are_numpys():
    rng, estimates, counts = np.random.default_rng(0), np.zeros(500, ESTIMATE), EstimateCounts()
    estimates["pit"] = rng.choice([*rng.random(40), 0.0, 0.01, 0.5, 1.0, math.nan], 500)
    estimates["ess"], estimates["measure_fate"] = rng.integers(1, 80, 500), rng.integers(0, 6, 500)
    counts.observe(estimates[:200])
    counts.observe(estimates[200:])
    samples = [sample for family in counts.collect() for sample in family.samples]

    def series(name):
        return {"".join(s.labels.values()): s.value for s in samples if s.name == f"volstream_{name}"}

    scored = estimates[~np.isnan(estimates["pit"])]
    for name, values in ("pit", scored["pit"]), ("effective_sample_size", scored["ess"]):
        buckets = series(f"{name}_bucket")
        assert len(buckets) > 10 and buckets == {bound: (values <= float(bound)).sum() for bound in buckets}
        assert series(f"{name}_sum")[""] == pytest.approx(values.sum())
    assert series("ticks_total") == {"": 500}
    assert series("measures_total") == {
        fate: (estimates["measure_fate"] == k).sum() for k, fate in enumerate(measures.FATES) if fate
    }
