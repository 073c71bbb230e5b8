"""Baskets that inform their members' forecasts."""

import json
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volstream
from tests.support.data import us_stocks
from tests.support.processes import eventually
from tests.support.ticks import DAY, START, records, ticks_of

NAMES = [f"A{k}" for k in range(8)]
BASKETS = [{"name": "all", "members": NAMES}]


def table(periods=120, seed=0):
    rng = np.random.default_rng(seed)
    return 0.01 * (rng.standard_normal((periods, len(NAMES))) + rng.standard_normal((periods, 1)))


def rows_of(returns):
    return list(
        zip(*(ticks_of(column, name) for name, column in zip(NAMES, returns.T, strict=True)), strict=True)
    )


def informed(rows, **chosen):
    stream = volstream.Stream(**{"baskets": BASKETS, "peers": "all", "refit": False} | chosen)
    stream.publish(tick for row in rows for tick in row)
    return stream


def test_a_crash_of_the_others_raises_a_calm_members_whole_forecast():
    returns = table()
    returns[-1] = [0.001, *[-0.06] * 7]
    stream, alone = informed(rows_of(returns)), informed(rows_of(returns), peers="")
    served, own = stream.get("A0"), alone.get("A0")
    assert (served.peers, served.own_next_volatility, own.peers) == ("all", own.next_volatility, "")
    assert (factor := served.next_volatility / own.next_volatility) > 1.3
    (day, month), (own_day, own_month) = (one.get_forecast("A0", [1, 20]).terms for one in (stream, alone))
    assert day.standard_deviation == pytest.approx(served.next_volatility, rel=1e-4)
    assert day.risks[0].value_at_risk == pytest.approx(factor * own_day.risks[0].value_at_risk, rel=1e-4)
    assert 1.05 < month.standard_deviation / own_month.standard_deviation < factor
    assert stream.get_risk({"A0": 1.0}).volatility == pytest.approx(served.next_volatility, rel=1e-5)


def test_late_or_missing_peers_leave_the_assets_own_forecast_with_a_warning():
    rows = rows_of(table())
    stream = informed([*rows[:-1], rows[-1][:4]])
    late, own = stream.get("A0"), informed(rows, peers="").get("A0")
    assert (late.peers, late.next_volatility) == ("", own.next_volatility)
    assert late.warnings[-1].startswith("peers: fewer than half")
    stream.publish(rows[-1][4:])
    assert stream.get("A0") == informed(rows).get("A0") and stream.get("A0").peers
    assert "does not exist" in informed(rows, peers="other").get("A0").warnings[-1]


def test_the_backtest_serves_what_a_stream_does_through_refits_and_a_bad_print():
    returns = table(320)
    returns[280, 3], returns[281, 3], returns[290, 2] = 2.0, -2.0, np.nan
    times = (START + DAY * np.arange(len(returns))) * 10**9
    panel = volstream.backtest_panel(dict(zip(NAMES, returns.T, strict=True)), times=times)
    stream, scored = informed([], refit=True), 0
    for t, row in enumerate(rows_of(returns)):
        if t > 300:
            (point,) = stream.get_forecast("A0", points=[returns[t, 0]]).density
            assert (np.log(point.pdf), point.cdf) == pytest.approx(
                (panel.log_score[t, 0], panel.pit[t, 0]), abs=1e-4
            )
            scored += 1
        stream.publish(row)
        served = [one.next_volatility for one in stream.get_volatility(NAMES).estimates]
        assert served == pytest.approx(panel.next_volatility[t], rel=1e-12)
    assert scored and stream.get("A0").parameter_version


@settings(max_examples=10)
@given(st.integers(1, 59), st.integers(0, 100))
def test_a_change_of_the_future_leaves_the_past_forecasts_as_they_were(cut, seed):
    returns = table(60, seed)
    other = np.vstack([returns[:cut], 30 * table(60 - cut, seed + 1)])
    one, two = (volstream.backtest_panel(values) for values in (returns, other))
    for name in ("next_volatility", "log_score", "pit"):
        assert getattr(one, name)[:cut].tobytes() == getattr(two, name)[:cut].tobytes()
    assert not np.array_equal(one.next_volatility[cut], two.next_volatility[cut])


def test_peers_help_in_spring_2020_and_the_result_keeps_the_tables_labels():
    stocks = us_stocks().iloc[:, 1:24:2]["2018":"2020-04-30"]
    panel = volstream.backtest_panel(stocks, "2020-02-24")
    own = [volstream.backtest(stocks[name], "2020-02-24", name=name).scores["log_score"] for name in stocks]
    assert np.mean(panel.scores["log_score"]) > np.mean(own) + 0.04
    assert panel.pit.index.equals(stocks.index) and panel.pit.columns.equals(stocks.columns)


def test_members_on_two_daemons_inform_each_other_and_their_subscribers(daemons, broker):
    topic, rows = broker.create(partitions=4), rows_of(table())
    flags = *broker.flags(topic), "--no-refit", "--peers", "all", "--baskets", json.dumps(BASKETS)
    pair = [daemons(*flags) for _ in range(2)]
    eventually(lambda: all(0 < one.metric("partitions") < 4 for one in pair))
    broker.send(topic, records([tick for row in rows for tick in row]))
    wanted = {one.asset: one.next_volatility for one in informed(rows).get_volatility(NAMES).estimates}
    for daemon in pair:
        eventually(
            lambda d=daemon: {one.asset: one.next_volatility for one in d.client.list_assets()} == wanted
        )
    seen = {}
    for reply in pair[0].client.watch(NAMES):
        if (seen := seen | {one.asset: one.next_volatility for one in reply.estimates}) == wanted:
            break


def test_the_pages_list_shows_the_served_forecast(daemons):
    daemon = daemons("--no-refit", "--peers", "all", "--baskets", json.dumps(BASKETS))
    daemon.client.publish(tick for row in rows_of(table()) for tick in row)
    served = daemon.client.get("A0")
    (row,) = (one for one in json.loads(daemon.get("/data/table")[1])["rows"] if one["name"] == "A0")
    assert row["next_volatility"] == pytest.approx(served.next_volatility) != served.own_next_volatility


def test_subscribers_end_on_the_served_forecast_whatever_becomes_of_the_basket(daemons):
    client, seen = daemons("--no-refit", "--peers", "all").client, {}
    client.publish(tick for row in rows_of(table()) for tick in row)
    stream = client.watch(NAMES)
    for change, peers in (
        (lambda: None, [""] * 8),
        (lambda: client.put_basket("all", NAMES), ["all"] * 8),
        (lambda: client.put_basket("all", NAMES[1:]), ["", *["all"] * 7]),
        (lambda: client.delete_basket("all"), [""] * 8),
    ):
        change()
        served = {one.asset: one for one in client.get_volatility(NAMES).estimates}
        assert [one.peers for one in served.values()] == peers
        deadline = time.monotonic() + 10
        while seen != served:
            assert time.monotonic() < deadline
            seen |= {one.asset: one for one in next(stream).estimates}
