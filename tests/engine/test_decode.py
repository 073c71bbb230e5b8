import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from volstream.embedded.sqlite import LogRecord
from volstream.engine.engine import Engine
from volstream.engine.inputs import REASONS
from volstream.feeds.decode import decode, reject_tick
from volstream.settings import Settings
from volstream.v1.ticks_pb2 import Tick, TickBatch

SECONDS = 1_704_229_200


def decoded(value, key=None):
    return decode([LogRecord(0, 1, value.encode() if isinstance(value, str) else value, key)])


@pytest.mark.parametrize(
    "time",
    ["2024-01-02T21:00:00Z", "2024-01-02t16:00:00-05:00", "2024-01-02 21:00:00", str(SECONDS), float(SECONDS)]
    + [SECONDS * 10**power for power in (0, 3, 6, 9)],
)
def test_every_spelling_of_a_time(time):
    (tick,), _ = decoded(json.dumps({"asset": "SPX", "time": time, "return": -0.0123}))
    assert (tick.asset, tick.time, tick.value) == ("SPX", SECONDS * 10**9, -0.0123)


def test_the_key_names_the_asset_and_nanoseconds_survive():
    (tick,), _ = decoded('{"time": "2024-01-02T21:00:00.123456789Z", "price": 5}', b"SPX")
    assert (tick.asset, tick.time, tick.is_price) == ("SPX", SECONDS * 10**9 + 123456789, True)


@pytest.mark.parametrize("value", ["null", "NaN"])
def test_null_and_nan_are_missing_returns(value):
    (tick,), rejections = decoded(f'{{"asset": "A", "return": {value}}}')
    assert math.isnan(tick.value) and not rejections


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        ('{"asset": "A", "return": Infinity}', "not_finite"),
        ('{"asset": "A", "return": 1e200}', "out_of_range"),
        ('{"asset": "A", "price": Infinity}', "bad_price"),
        ('{"asset": "A", "return": "high"}', "bad_value"),
        ('{"asset": "A", "return": true}', "bad_value"),
        ('{"asset": "A"}', "bad_value"),
        ('{"asset": 7, "return": 0}', "bad_asset"),
        ('{"asset": "A", "time": "soon", "return": 0}', "bad_time"),
        ('{"asset": "A", ', "malformed"),
        ("[" * 100_000, "malformed"),
        ("", "malformed"),
        (None, "malformed"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_record_is_rejected_by_reason(value, reason):
    ticks, rejections = decoded(value)
    assert (ticks, [rejection.reason for rejection in rejections]) == ([], [reason])


def test_a_bad_tick_spares_its_neighbours():
    as_json = '[{"asset": "A", "return": 1}, {"asset": "A", "return": "x"}, {"asset": "A", "return": 2}]'
    as_protobuf = TickBatch(
        ticks=[Tick(asset="A", log_return=y) for y in (1, math.inf, 2)]
    ).SerializeToString()
    for value in (as_json, "\n" + as_json, as_protobuf):
        ticks, rejections = decoded(value)
        assert ([tick.value for tick in ticks], len(rejections)) == ([1, 2], 1)


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=12)
SCALARS |= st.datetimes().map(str) | st.just(10**400)
KEYS = st.sampled_from(["asset", "time", "return", "price", "high", "low", "regressors", "other"])
TICKS = st.dictionaries(
    KEYS, SCALARS | st.lists(SCALARS, max_size=2) | st.dictionaries(KEYS, SCALARS, max_size=2)
)
MESSAGES = st.builds(
    Tick, asset=st.text(max_size=3), time_unix_nanos=st.integers(-(2**63), 2**63 - 1), log_return=st.floats()
)
VALUES = (TICKS | st.lists(TICKS | SCALARS, max_size=3)).map(lambda item: json.dumps(item).encode())
VALUES |= st.lists(MESSAGES, max_size=3).map(lambda ticks: TickBatch(ticks=ticks).SerializeToString())


@settings(max_examples=600)
@given(VALUES | st.binary(), st.none() | st.binary(max_size=3), st.integers(0, 200), st.binary(max_size=1))
def test_no_record_raises_or_poisons_the_engine(value, key, place, noise):
    engine = Engine(Settings())
    for variant in (value, value[:place] + noise + value[place + 1 :]):
        ticks, rejections = decoded(variant, key)
        outcome = engine.apply(ticks, 0.0)
        for rejection in rejections + [reject_tick(*refused) for refused in outcome.refused]:
            assert rejection.reason in REASONS
            assert rejection.detail.encode()
    assert all(math.isfinite(asset.latest["next_volatility"]) for asset in engine.assets.values())
