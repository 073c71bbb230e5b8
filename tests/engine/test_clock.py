"""The clock, on simulated bars. A ratio is the served forecast over the true standard deviation."""

import json
import math
import random
import sys
from collections import Counter

import grpc
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volstream
from tests.support.sessions import (
    NEW_YORK,
    ORDINARY,
    OVERNIGHT,
    as_ticks,
    bar_ends,
    returns_of,
    sizes_with_nights,
)
from tests.support.stores import FaultyStore, Served
from tests.support.ticks import fingerprint
from volstream.embedded.sqlite import LogRecord
from volstream.engine import health, timetables
from volstream.engine.engine import Engine
from volstream.engine.inputs import Tick
from volstream.settings import Settings
from volstream.store.shard import Shard

US_HOURS = [("09:30", "16:00")]
LUNCHES = {
    "Asia/Hong_Kong": [("09:30", "12:00"), ("13:00", "16:00")],
    "Asia/Tokyo": [("09:00", "11:30"), ("12:30", "15:00")],
    "Asia/Shanghai": [("09:00", "10:15"), ("10:30", "11:30"), ("13:30", "15:00")],
}


def ratios(times, sizes, seeds=(0, 1, 2), **chosen):
    """By the time of the bar that is forecast. The mean over a few series."""
    served = [volstream.backtest(returns_of(times, sizes, seed), **chosen).next_volatility for seed in seeds]
    return pd.Series(np.mean(served, axis=0)[:-1] / sizes[1:], times[1:])


def at(series, time):
    return series.at_time(time)


def assert_about_one(values, factor=1.35):
    assert len(values) and 1 / factor < values.min() and values.max() < factor, values.round(2).tolist()


def sessions(mic, first, last):
    import exchange_calendars

    calendar = exchange_calendars.get_calendar(mic, start=first, end=last)
    local = calendar.schedule[["open", "close"]].apply(lambda column: column.dt.tz_convert(calendar.tz))
    return bar_ends(local.index, lambda day: [tuple(t.time() for t in local.loc[day])], calendar.tz)


@pytest.mark.parametrize("zone", LUNCHES)
def test_lunch_breaks_and_nights_are_told_apart_with_no_setting(zone):
    hours = LUNCHES[zone]
    times = bar_ends(pd.bdate_range("2024-01-08", periods=50), hours, zone)
    found = ratios(times, sizes_with_nights(times), range(6))["2024-02-19":]
    for opening, _ in hours:
        assert_about_one(at(found, (pd.Timestamp(opening) + pd.Timedelta("5min")).time()))
    assert found.mean() == pytest.approx(1, abs=0.07)


def test_an_outage_is_not_expected_again():
    times = pd.date_range("2024-01-01", periods=288 * 16, freq="5min", tz="UTC")
    times = times[(times <= "2024-01-06 10:00Z") | (times >= "2024-01-06 13:00Z")]
    sizes = ORDINARY * np.sqrt(np.append(1, np.diff(times) / pd.Timedelta("5min")))
    assert_about_one(ratios(times, sizes)["2024-01-06 13:05":].between_time("10:00", "13:10"))


def test_a_currencys_weekend_is_learned_in_a_few_weeks():
    times = pd.date_range("2024-01-01", "2024-03-12", freq="15min", tz="UTC")
    shifted = times + pd.Timedelta("1h59min")
    times = times[shifted.day_of_week < 5]
    sizes = sizes_with_nights(times)
    found = ratios(times, sizes, seeds=range(4))
    assert_about_one(found[sizes[1:] == OVERNIGHT].iloc[4:], 1.5)
    assert_about_one(at(found, "22:15")[lambda one: one.index.day_of_week < 4]["2024-01-09":])


@pytest.mark.parametrize(
    ("first", "change", "zone"),
    [("2024-01-15", "2024-03-11", NEW_YORK), ("2022-09-05", "2022-10-31", "Europe/Berlin")],
)
@pytest.mark.parametrize("knows_zone", [False, True])
def test_daylight_saving_is_followed_within_a_day_and_at_once_with_a_zone(first, change, zone, knows_zone):
    times = bar_ends(pd.bdate_range(first, periods=46), US_HOURS, zone)
    sizes = sizes_with_nights(times)
    sizes[(times.hour * 60 + times.minute <= 600) & (sizes == ORDINARY)] *= 2.5
    found = ratios(times, sizes, timezone=zone if knows_zone else "")[change:]
    found = found if knows_zone else found.iloc[78:]
    for time in ("09:35", "09:45", "10:30", "10:45", "15:00", "16:00"):
        assert_about_one(at(found, time))


@pytest.mark.parametrize(
    ("mic", "first", "half_day"), [("XNYS", "2024-09-30", "2024-11-29"), ("XLON", "2021-10-25", "2021-12-24")]
)
@pytest.mark.parametrize("knows_calendar", [False, True])
def test_a_half_day_leaves_no_trace_and_a_calendar_foresees_it(mic, first, half_day, knows_calendar):
    times = sessions(mic, first, pd.Timestamp(half_day) + pd.Timedelta(days=6))
    found = ratios(times, sizes_with_nights(times), calendar=mic if knows_calendar else "")[half_day:]
    after = len(found[:half_day])
    assert_about_one(found if knows_calendar else found.iloc[after + 1 :], 1.45)


@pytest.mark.parametrize(("before", "after"), [(1, 60), (60, 1), (5, 15), (60, 1440)])
def test_a_change_of_bar_size_is_followed_within_twenty_bars(before, after):
    minutes = np.repeat([before, after], [2000, 100])
    times = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(minutes.cumsum(), "min")
    assert_about_one(ratios(times, 1e-4 * np.sqrt(minutes)).iloc[2019:], 1.45)


def test_smoothed_volatility_keeps_the_daily_pattern():
    times = pd.date_range("2024-01-01", periods=96 * 30, freq="15min", tz="UTC")
    sizes = np.where((times.hour >= 8) & (times.hour < 16), 4 * ORDINARY, ORDINARY)
    stream = volstream.Stream()
    stream.publish(as_ticks(returns_of(times, sizes)))
    smoothed = np.array([p.smoothed_volatility for p in stream.get_history("A", 960, smooth=True).points])
    for size in (ORDINARY, 4 * ORDINARY):
        assert np.median(smoothed[sizes[-960:] == size]) == pytest.approx(size, rel=0.12)


def us_stream(days=30, last="16:00", **chosen):
    times = bar_ends(pd.bdate_range(end="2024-06-27", periods=days), US_HOURS, NEW_YORK)
    returns = returns_of(times, sizes_with_nights(times))[: f"2024-06-27 {last}"]
    stream = volstream.Stream(**chosen)
    stream.publish(as_ticks(returns))
    return stream


def test_the_clock_annualises_and_contradicts_a_wrong_setting():
    truth = math.sqrt(252 * (77 * ORDINARY**2 + OVERNIGHT**2))
    wrong, right = (us_stream(periods_per_year=periods).get("A") for periods in (252, 252 * 78))
    assert wrong.yearly_volatility == pytest.approx(truth, rel=0.2)
    assert [warning.split(":")[0] for warning in wrong.warnings] == ["periods_per_year"]
    assert not right.warnings


@pytest.mark.parametrize(("freq", "days"), [("B", 252), ("D", 365), ("W", 52)])
def test_daily_and_weekly_bars_are_annualised_by_their_own_count(freq, days):
    stream = volstream.Stream(periods_per_year=days)
    stream.publish(as_ticks(returns_of(pd.date_range("2010-01-01", periods=400, freq=freq), 0.01)))
    estimate = stream.get("A")
    assert estimate.yearly_volatility == pytest.approx(estimate.annualised_volatility, rel=0.01)
    assert not estimate.warnings


def test_horizons_count_the_breaks_on_the_way():
    stream = us_stream(last="15:40")
    reply = stream.get_forecast("A", [2, "close", "30m", "1d", "2d"])
    ends = [pd.Timestamp(term.end_time_unix_nanos, tz=NEW_YORK).strftime("%a %H:%M") for term in reply.terms]
    assert ends == ["Thu 15:50", "Thu 16:00", "Fri 09:35", "Fri 15:40", "Mon 15:40"]
    for term, nights in zip(reply.terms, [0, 0, 1, 1, 2], strict=True):
        truth = math.sqrt((term.horizon - nights) * ORDINARY**2 + nights * OVERNIGHT**2)
        assert term.standard_deviation == pytest.approx(truth, rel=0.2)
        assert stream.get_forecast("A", term.horizon).risks == term.risks
    assert stream.get_forecast("A", pd.Timedelta("10min")).standard_deviation == reply.standard_deviation


@pytest.mark.parametrize(
    ("horizon", "words"),
    [("soon", "such as 30m"), ("0s", "longer than 0"), ("900w", "periods ahead"), (["1"] * 17, "at most 16")],
)
def test_a_bad_horizon_is_explained(horizon, words):
    with pytest.raises(grpc.RpcError, match=words):
        us_stream(days=3, refit=False).get_forecast("A", horizon)


def test_a_market_that_never_closes_has_no_close():
    stream = volstream.Stream(refit=False)
    stream.publish(as_ticks(returns_of(pd.date_range("2024-01-01", periods=900, freq="h"), 0.01)))
    assert stream.get_forecast("A", "1d").horizon == 24
    with pytest.raises(grpc.RpcError, match="no close"):
        stream.get_forecast("A", "close")


def engine_with(times, **chosen):
    engine, returns = Engine(Settings(**chosen)), returns_of(times, sizes_with_nights(times))
    engine.apply(
        [Tick("A", t["time"], t["return"], False, 2**62) for t in as_ticks(returns)], times[-1].timestamp()
    )
    return engine


@pytest.mark.parametrize(
    ("last", "chosen", "closed_until", "missed_at"),
    [
        ("2024-06-26 16:00", {}, "2024-06-27 09:40", "2024-06-27 10:10"),
        ("2024-06-28 16:00", {}, "2024-07-01 09:40", "2024-07-01 10:10"),
        ("2024-06-26 11:00", {}, "2024-06-26 11:20", "2024-06-26 11:30"),
        ("2024-07-03 13:00", {"calendar": "XNYS"}, "2024-07-05 09:40", "2024-07-05 10:10"),
    ],
)
def test_a_closed_market_is_not_stale_and_a_silent_open_one_is(last, chosen, closed_until, missed_at):
    times = sessions("XNYS", "2024-06-03", "2024-07-10")
    engine = engine_with(times[times <= last], **chosen)
    for now in pd.date_range(last, closed_until, freq="10min", tz=NEW_YORK):
        assert not engine.mark_silent(now.timestamp()).changed, now
    engine.mark_silent(pd.Timestamp(missed_at, tz=NEW_YORK).timestamp())
    assert health.status(engine.assets["A"].latest["flags"]) == health.Status.STALE


@pytest.mark.parametrize(
    ("chosen", "words"),
    [
        ({"calendar": "XNYZ"}, "did you mean XN"),
        ({"timezone": "Asia/Tokio"}, "did you mean Asia/Tokyo"),
        ({"assets": [{"pattern": "*", "timezone": "../x"}]}, "no IANA name"),
    ],
)
def test_an_unknown_calendar_or_zone_is_refused_at_the_start(chosen, words):
    with pytest.raises(ValueError, match=words):
        volstream.Stream(**chosen)


def test_a_calendar_without_its_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "exchange_calendars", None)
    with pytest.raises(ValueError, match=r"volstream\[calendars\]"):
        volstream.Stream(calendar="XMAD")


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from([1, 10**6, 60 * 10**9, 3600 * 10**9, 10**14, 10**16]), st.integers(1, 40)),
        min_size=1,
        max_size=12,
    ),
    st.sampled_from(["", "XHKG"]),
    st.integers(1, 50),
)
def test_any_times_give_finite_forecasts_whatever_the_batches(runs, calendar, batch):
    times = 10**18 + np.cumsum(np.repeat(*zip(*runs, strict=True)))
    returns = np.random.default_rng(0).normal(0, 0.01, len(times))
    ticks = [Tick("A", int(time), y, False, 2**63 - 1) for time, y in zip(times, returns, strict=True)]
    whole, parts = (Engine(Settings(calendar=calendar)) for _ in range(2))
    forecasts = whole.apply(ticks, 0.0).estimates[0]["next_volatility"]
    for first in range(0, len(ticks), batch):
        parts.apply(ticks[first : first + batch], 0.0)
    assert np.all(np.isfinite(forecasts) & (forecasts > 0)) and fingerprint(whole) == fingerprint(parts)
    assert np.all(np.isfinite(whole.assets["A"].outlook(30)[0]))
    whole.mark_silent(2e9)


async def test_a_replay_keeps_the_stored_calendar_and_the_new_one_follows_it(monkeypatch):
    times = sessions("XNYS", "2024-06-17", "2024-07-10")
    ticks = as_ticks(returns_of(times, sizes_with_nights(times)))
    log = [LogRecord(offset, 1, json.dumps(tick).encode()) for offset, tick in enumerate(ticks)]
    store, chosen = FaultyStore(random.Random(0), Counter(), risk=0), Settings(calendar="XNYS")

    async def started(end):
        shard = Shard(Engine(chosen), store, "input", Served())
        await shard.restore(dict(store.records), end)
        return shard

    before = await started(0)
    await before.ingest(log[:300], 300)
    await before.checkpoint()
    await before.ingest(log[300:], len(log))
    table = timetables.installed("XNYS ")
    upgraded = table._replace(offsets=table.offsets + 1800, closes=table.closes - 1800)
    monkeypatch.setattr(timetables, "installed", lambda name: upgraded)
    after = await started(len(log))
    await after.ingest(log[300:], len(log))
    assert fingerprint(after.engine) == fingerprint(before.engine)
    assert after.engine.assets["A"].group.timetable is upgraded
    assert timetables.decode(store.records[b"t/XNYS "][5:]).closes[0] == upgraded.closes[0]


@pytest.mark.parametrize(("bar", "chosen"), [("1h", {}), ("1h", {"calendar": "XNYS"}), ("2h", {})])
def test_a_day_that_ends_with_a_short_bar_closes_after_it(bar, chosen):
    days = pd.bdate_range("2024-09-03", "2024-10-31")
    times = bar_ends(days, US_HOURS, NEW_YORK, bar).union(
        (days + pd.Timedelta(hours=16)).tz_localize(NEW_YORK)
    )
    sizes = sizes_with_nights(times) * np.where(times.hour == 16, 0.7, 1)
    found = ratios(times, sizes, **chosen)["2024-10"]
    assert 0.7 < at(found, "16:00").mean() < 1.4 and 0.7 < found.mean() < 1.4
    stream = volstream.Stream(refit=False, **chosen)
    stream.publish(as_ticks(returns_of(times, sizes)[:-2]))
    assert stream.get_forecast("A", "close").end_time_unix_nanos == times[-1].value


def test_a_longer_day_is_learned_in_two():
    change = pd.Timestamp("2024-11-05")
    days = pd.bdate_range("2024-09-02", "2024-11-29")
    times = bar_ends(days, lambda day: [("09:00", "15:30" if day >= change else "15:00")], "Asia/Tokyo")
    found = ratios(times, sizes_with_nights(times), seeds=(0,))["2024-11-07":]
    assert at(found, "15:05").max() < 2 and at(found, "09:05").min() > 0.5


def test_daily_history_leaves_the_calendar_in_force_for_the_first_live_bars():
    days = pd.bdate_range("2024-09-03", "2024-10-29")
    closes = (days[:-1] + pd.Timedelta(hours=16)).tz_localize(NEW_YORK)
    bars = bar_ends(days[-1:], US_HOURS, NEW_YORK)
    stream = volstream.Stream(refit=False, calendar="XNYS")
    stream.publish(as_ticks(returns_of(closes, 0.012)) + as_ticks(returns_of(bars[:25], ORDINARY)))
    day, close = stream.get_forecast("A", ["1d", "close"]).terms
    assert (day.horizon, close.end_time_unix_nanos) == (78, bars[-1].value)


def test_a_market_of_23_hours_closes_at_its_daily_pause():
    times = pd.date_range("2024-09-02 17:05", "2024-09-24 10:00", freq="5min", tz="America/Chicago")
    trading_day = times + pd.Timedelta(hours=6, minutes=59)
    times = times[(trading_day.hour < 23) & (trading_day.day_of_week < 5)]
    stream = volstream.Stream(refit=False)
    stream.publish(as_ticks(returns_of(times, ORDINARY)))
    assert stream.get_forecast("A", "close").horizon == 6 * 12


def test_undoing_a_split_at_the_opening_mends_the_size_of_nights_too():
    times = bar_ends(pd.bdate_range("2024-09-03", "2024-09-20"), US_HOURS, NEW_YORK)
    clean, opening = returns_of(times, sizes_with_nights(times)), times[-2 * 78]
    streams = [volstream.Stream(refit=False) for _ in range(2)]
    for stream, returns in zip(streams, (clean, clean - math.log(2) * (times == opening)), strict=True):
        stream.publish(as_ticks(returns[: -2 * 78 + 10]))
    streams[1].undo_split("A", opening, 2)
    for stream in streams:
        stream.publish(as_ticks(clean[-2 * 78 + 10 :]))
    wanted, found = (stream.get("A").next_volatility for stream in streams)
    assert found == pytest.approx(wanted, rel=0.1)
