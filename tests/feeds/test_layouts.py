"""Presets and `[fields]`."""

import json
import math
import tomllib

import msgspec
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.feeds.samples import HEARTBEATS, VENDORS, decoded, end, feed_of, kline, trade
from tests.support.data import shared
from volstream.cli.main import run
from volstream.engine.inputs import REASONS
from volstream.feeds.decode import Loose, decode
from volstream.feeds.presets import PRESETS
from volstream.settings import load_settings


def seen(ticks):
    return [(tick.asset, tick.time and tick.time // 10**6, tick.value) for tick in ticks]


@pytest.mark.parametrize("feed", PRESETS)
def test_a_preset_stamps_the_end_and_passes_over_the_rest(feed):
    make = VENDORS[feed]
    records = [make("A", 1, 10.5), *HEARTBEATS, [make("B", 1, 20), HEARTBEATS[0], make("A", 2, 11)]]
    ticks, rejections, passed = decoded(records, feed=feed)
    assert seen(ticks) == [("A", end(1), 10.5), ("B", end(1), 20), ("A", end(2), 11)]
    assert (rejections, len(passed)) == ([], len(HEARTBEATS) + 1)
    assert ticks[0].extremes == (None if feed.endswith(("trade", "ticker")) else (1, 500))
    assert all(layout.parse for layout in feed_of(feed=feed).layouts), "usual records take the quick way"


@pytest.mark.parametrize("feed", PRESETS)
def test_the_vendors_samples_give_the_closes_they_were_made_from(feed):
    records = shared(f"data/feeds/{feed.replace('-', '_')}.jsonl").read_bytes().splitlines()
    closes = pd.read_csv(shared("data/intraday_btcusd_1min.csv"), nrows=100)["close"]
    ticks, _, _ = decoded(records, feed=feed)
    assert [tick.value for tick in ticks] == closes.tolist()
    first = {"binance-trade": "00:00:00", "coinbase-ticker": "00:00:00.25"}.get(feed, "00:01:00")
    assert ticks[0].time == pd.Timestamp(f"2023-03-01 {first}Z").value


def test_an_open_bar_counts_only_with_corrections():
    records = [kline("A", 1, 10, finished=False), kline("A", 1, 11)]
    ticks, _, passed = decoded(records, feed="binance-kline")
    assert (seen(ticks), [one.reason for one in passed]) == ([("A", end(1), 11)], ["unfinished"])
    ticks, _, _ = decoded(records, feed="binance-kline", corrections=True)
    assert seen(ticks) == [("A", end(1), 10), ("A", end(1), 11)]
    for usual in (False, True):
        rules = [{"pattern": "A", "corrections": not usual}]
        open_bars = [kline(asset, 1, 10, finished=False) for asset in "AB"]
        ticks, _, _ = decoded(open_bars, feed="binance-kline", corrections=usual, assets=rules)
        assert [tick.asset for tick in ticks] == ["B" if usual else "A"]


def test_combined_streams_microseconds_and_lengths_of_bars():
    bar = kline("A", 1, 10)
    bar["k"]["T"] = end(1) * 1000 - 1
    assert decoded([{"stream": "a", "data": bar}], feed="binance-kline")[0][0].time == end(1) * 10**6
    minute, hour = (VENDORS["databento-ohlcv"]("A", 1, 10) for _ in range(2))
    hour["hd"]["rtype"] = 34
    ticks, _, _ = decoded([minute, hour], feed="databento-ohlcv", fields={"only": {"hd.rtype": 34}})
    assert seen(ticks) == [("A", end(60), 10)]


def test_fields_amend_a_preset_and_plain_ticks_are_still_read():
    quote = VENDORS["coinbase-ticker"]("A", 1, 10) | {"b": "8", "a": "9"}
    records = [quote, {"asset": "B", "price": 5}]
    ticks, _, _ = decoded(records, feed="coinbase-ticker", fields={"bid": "b", "ask": "a"})
    assert seen(ticks) == [("A", end(1), 8.5), ("B", None, 5)]


@pytest.mark.parametrize(
    ("price", "record", "values"),
    [
        ("d.p", {"s": "A", "d": [{"p": "1"}, {"p": 2}]}, [1, 2]),
        ("d.e.p", {"s": "A", "d": [{"e": [{"p": 1}, {"p": 2}]}, {"e": [{"p": 3}]}]}, [1, 2, 3]),
        ("d.1", {"s": "A", "d": [[0, 1], [0, 2]]}, [1, 2]),
        ("d.0.1", {"s": "A", "d": [[0, 1], [0, 2]]}, [1]),
        ("d.p", {"s": "A", "d": []}, []),
    ],
)
def test_paths_through_lists(price, record, values):
    ticks, rejections, _ = decoded([record], fields={"asset": "s", "price": price})
    assert (seen(ticks), rejections) == ([("A", None, value) for value in values], [])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"p": "high"}, "bad_price"),
        ({"p": "inf"}, "bad_price"),
        ({"T": None}, "bad_time"),
        ({"T": "soon"}, "bad_time"),
        ({"s": 1.5}, "bad_asset"),
    ],
)
def test_a_faulty_tick_is_rejected_and_spares_its_neighbours(change, reason):
    good = trade("A", 1, 10)
    ticks, rejections, passed = decoded([[good, good | change, good]], feed="binance-trade")
    assert (len(ticks), [one.reason for one in rejections], passed) == (2, [reason], [])


def test_quotes_and_realised_variance_in_plain_ticks():
    quote = {"asset": "A", "bid": "99", "ask": 101, "high": 102, "low": 98, "realised_variance": "1e-4"}
    faulty = [quote | {"bid": 0}, quote | {"ask": None}]
    (tick,), rejections, _ = decoded([quote, *faulty])
    assert (tick.value, tick.extremes, tick.bar.realised_variance) == (100, (98, 102), 1e-4)
    assert tick.bar.range == pytest.approx(math.log(102 / 98))
    assert [one.reason for one in rejections] == ["bad_price", "bad_price"]
    assert decoded([quote | {"realised_variance": -1}])[0][0].bar.realised_variance == 0


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"feed": "binance"}, "one of alpaca-bar"),
        ({"fields": {"asset": "s"}}, "a path for price"),
        ({"fields": {"prize": "p"}}, "prize"),
        ({"fields": {"bid": "b"}}, "bid and ask"),
        ({"fields": {"price": "a..b"}}, "with dots between"),
        ({"fields": {"price": "p", "time_shift": "1"}}, "time_shift must be a duration"),
        ({"schema_registry": "http://user:secret@localhost"}, "with no user"),
    ],
)
def test_a_faulty_setting_is_named(values, message):
    with pytest.raises(ValueError, match=message):
        feed_of(**values)


def test_printed_settings_read_back(capsys):
    fields = {"return": "d.r", "only": {"k.i": ["1m", 5]}}
    assert run(["settings", "--fields", json.dumps(fields)]) == 0
    printed = load_settings(values=tomllib.loads(capsys.readouterr().out), environment={})
    assert json.loads(msgspec.json.encode(printed.fields)) == fields


ODD = st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=4)
ODD |= st.sampled_from(["1.5", "null", "true", "33", 33, 33.0, 10**400, 2**63 - 2, [], [1], [[1]], {}, [{}]])


@settings(max_examples=500)
@given(st.sampled_from(list(PRESETS)), st.data())
def test_the_quick_way_and_the_general_way_agree(name, data):
    record = VENDORS[name]("A", 1, 10)
    for _ in range(data.draw(st.integers(0, 2))):
        part = data.draw(st.sampled_from([record, *(v for v in record.values() if v and type(v) is dict)]))
        key = data.draw(st.sampled_from(sorted(part)))
        part[key] = data.draw(ODD)
        if data.draw(st.integers(0, 4)) == 0:
            del part[key]
    quick, general, records = feed_of(feed=name), feed_of(feed=name), [Loose(0, json.dumps(record).encode())]
    for layout in general.layouts:
        layout.parse = None
    ticks, rejections = decode(records, quick)
    assert repr((ticks, rejections)) == repr(decode(records, general))
    assert all(one.reason in REASONS and one.detail.encode() for one in rejections)
