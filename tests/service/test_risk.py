"""Questions about any positions, and what baskets make of bad prints, refits and the clock."""

import json

import grpc
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import volstream
from tests.support.processes import command, eventually
from tests.support.ticks import DAY, START, market, ticks_of
from volstream import limits
from volstream.engine.columns import Columns, recent
from volstream.queries.rows import add_rows
from volstream.v1 import estimates_pb2, risk_pb2

NAMES, SDS, SECTORS = list("ABCDEF"), np.linspace(0.01, 0.02, 6), np.repeat([0, 1], 3)
CORRELATIONS = 0.3 + 0.4 * (SECTORS[:, None] == SECTORS) + 0.3 * np.eye(6)
RETURNS = np.random.default_rng(0).multivariate_normal(np.zeros(6), CORRELATIONS * np.outer(SDS, SDS), 1200)
BOOK = dict(zip(NAMES, [3e6, 1e6, -2e6, 1e6, 0, -5e5], strict=True))


def filled(client, returns=RETURNS, names=NAMES):
    for name, column in zip(names, returns.T, strict=False):
        client.publish(ticks_of(column, name))
    return client


def codes(warnings):
    return {text.partition(":")[0]: text.rpartition("(")[2].rstrip(")") for text in warnings}


@pytest.fixture(scope="module")
def stream():
    return filled(volstream.Stream(refit=False))


def test_the_covariance_has_the_true_correlations_and_each_assets_own_forecast(stream):
    order = [4, 0, 5, 1, 3, 2]
    reply = stream.get_covariance([NAMES[k] for k in order])
    matrix, loadings = np.reshape(reply.covariance, (6, 6)), np.reshape(reply.loadings, (6, reply.factors))
    sds = np.sqrt(np.diag(matrix))
    assert sds == pytest.approx([stream.get(name).next_volatility for name in reply.assets], rel=1e-12)
    assert matrix / np.outer(sds, sds) == pytest.approx(CORRELATIONS[np.ix_(order, order)], abs=0.15)
    assert matrix == pytest.approx(loadings @ loadings.T + np.diag(reply.specific_variances), rel=1e-12)
    assert np.linalg.eigvalsh(matrix).min() > 0 and reply.status == estimates_pb2.STATUS_LIVE


@given(st.lists(st.integers(-(10**9), 10**9), min_size=6, max_size=6).filter(any))
def test_any_books_risk_follows_from_the_covariance(stream, amounts):
    matrix, w = np.reshape(stream.get_covariance(NAMES).covariance, (6, 6)), np.array(amounts, float)
    reply = stream.get_risk(dict(zip(NAMES, amounts, strict=True)), 1, [0.01, 0.05], {"B": -0.1, "E": 0.02})
    parts, (deep, shallow) = reply.contributions, reply.risks
    assert reply.volatility == pytest.approx(np.sqrt(w @ matrix @ w))
    assert [part.marginal_volatility for part in parts] == pytest.approx(matrix @ w / reply.volatility)
    for field, whole in (("volatility", reply), ("value_at_risk", deep), ("expected_shortfall", deep)):
        assert sum(getattr(part, field) for part in parts) == pytest.approx(getattr(whole, field))
    assert deep.expected_shortfall > deep.value_at_risk > shallow.value_at_risk > reply.volatility
    moves = matrix[:, [1, 4]] @ np.linalg.solve(matrix[np.ix_([1, 4], [1, 4])], [-0.1, 0.02])
    assert reply.shock_loss == pytest.approx(-w @ moves)


def test_a_shock_to_an_asset_that_is_not_held_changes_only_the_loss(stream):
    plain, shocked = (stream.get_risk({"B": 1e6}, shocks=shocks) for shocks in ({}, {"A": -0.1}))
    beta = 0.7 * stream.get("B").next_volatility / stream.get("A").next_volatility
    assert shocked.shock_loss == pytest.approx(1e5 * beta, rel=0.15) and not plain.HasField("shock_loss")
    assert (shocked.volatility, shocked.risks) == (plain.volatility, plain.risks)


@pytest.mark.parametrize(("horizon", "periods"), [(1, 1), (10, 10), ("10d", 10), ("close", 1), (50, 50)])
def test_one_position_has_about_its_assets_own_forecast(stream, horizon, periods):
    own, reply = stream.get_forecast("C", horizon, grid_size=0), stream.get_risk({"C": 1.0}, horizon)
    assert reply.horizon == periods
    assert reply.volatility == pytest.approx(own.standard_deviation, rel=0.1 if periods > 1 else 1e-4)
    assert reply.risks[0].value_at_risk == pytest.approx(own.risks[0].value_at_risk, rel=0.25)


def test_a_stored_basket_agrees_with_a_what_if_and_counts_its_breaches(stream):
    stream.put_basket("book", dict(reversed(BOOK.items())))
    basket, reply = stream.get_basket("book", 2000), stream.get_risk(BOOK)
    assert basket.estimate.portfolio_volatility == pytest.approx(reply.volatility, rel=1e-6)
    assert basket.estimate.portfolio_risks[0].value_at_risk == pytest.approx(
        reply.risks[0].value_at_risk, 1e-5
    )
    limit = np.array([point.value_at_risk for point in basket.history if point.HasField("value_at_risk")])
    breached, record = -(RETURNS @ list(BOOK.values()))[100:] > limit, basket.estimate.breach_record
    counts = record.periods, record.breaches, record.recent_breaches
    assert counts == (1100, breached.sum(), breached[-250:].sum()) and 4 <= record.breaches <= 18
    ratio = stats.binom.logpmf(record.breaches, 1100, [record.breaches / 1100, 0.01])
    assert record.kupiec_p_value == pytest.approx(stats.chi2.sf(2 * (ratio[0] - ratio[1]), 1))


def test_a_run_of_losses_turns_the_light_red():
    returns = RETURNS[:600, :2].copy()
    returns[360::20] = -0.08
    stream = filled(volstream.Stream(refit=False), returns)
    stream.put_basket("b", ["A", "B"])
    assert stream.get_basket("b").estimate.breach_record.traffic_light == "red"


def test_no_position_is_left_out_or_doubted_in_silence():
    stream = filled(volstream.Stream(refit=False), RETURNS[:400, :2])
    stream.publish([*ticks_of(RETURNS[:300, 2], "gone"), *ticks_of(RETURNS[:390, 3], "late")])
    stream.publish([*ticks_of(RETURNS[380:400, 4], "new", 380), *ticks_of([0.0], "zero", 399)])
    stream.publish(ticks_of(RETURNS[:800, 5], "fast", step=DAY // 2))
    reply = stream.get_risk(dict.fromkeys(["A", "B", "gone", "late", "new", "zero", "typo", "fast"], 1.0))
    reasons = {one.asset: one.reason for one in reply.uncovered}
    assert reasons == {"gone": "silent", "typo": "unknown", "zero": "no_forecast"}
    assert [part.asset for part in reply.contributions] == ["A", "B", "fast", "late", "new"]
    expected = {"uncovered": "gone, typo, zero", "behind": "late", "warming_up": "new", "other_pace": "fast"}
    assert expected.items() <= codes(reply.warnings).items()
    assert reply.status == estimates_pb2.STATUS_DEGRADED
    assert stream.get_risk({"A": 1, "new": 1}).status == estimates_pb2.STATUS_WARMING_UP
    stream.publish(tick | {"time": tick["time"] + DAY // 2} for tick in ticks_of(RETURNS[:400, 2], "west"))
    assert codes(stream.get_risk({"A": 1, "B": 1, "west": 1}).warnings)["out_of_step"] == "west"
    with_typo, without = stream.get_risk({"A": 1, "B": 1, "typo": 1}), stream.get_risk({"A": 1, "B": 1})
    assert with_typo.risks[0].value_at_risk == pytest.approx(without.risks[0].value_at_risk)
    assert "long_horizon" in codes(stream.get_risk({"A": 1}, 250).warnings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([{}], "INVALID_ARGUMENT: the request holds no position"),
        ([{"A": np.nan}], "INVALID_ARGUMENT: the position of 'A'"),
        ([{"": 1}], "INVALID_ARGUMENT: the asset name"),
        ([dict.fromkeys(map(str, range(limits.POSITIONS + 1)), 1)], "at most 5000 positions"),
        ([{"nobody": 1}], r"NOT_FOUND.*\(unknown\): nobody"),
        ([{"A": 1}, 0], "horizon must lie between"),
        ([{"A": 1}, "soon"], "a horizon is periods"),
        ([{"A": 1}, "9999w"], "over 10000 periods"),
        ([{"A": 1}, 1, [0.99]], "tail probabilities"),
        ([{"A": 1}, 1, [0.01], {"A": np.inf}], "the shock of 'A'"),
        ([{"A": 1}, 1, [0.01], {"nobody": -0.1}], "NOT_FOUND: the shocks.*nobody"),
    ],
)
def test_a_bad_question_is_refused_with_its_cause(stream, arguments, message):
    with pytest.raises(grpc.RpcError, match=message):
        stream.get_risk(*arguments)


def test_a_covariance_has_no_holes_and_a_large_one_comes_as_factors(stream):
    for names, message in (
        (["A", "nobody"], "NOT_FOUND.*nobody"),
        (["A", "A"], "only once"),
        ([], "at least"),
    ):
        with pytest.raises(grpc.RpcError, match=message):
            stream.get_covariance(names)
    names, rng = [f"N{k}" for k in range(limits.DENSE_COVARIANCE + 1)], np.random.default_rng(0)
    large = filled(volstream.Stream(refit=False), 0.01 * rng.standard_normal((30, len(names))), names)
    reply = large.get_covariance(names)
    assert not reply.covariance and "factor_form" in codes(reply.warnings)
    variance = (np.reshape(reply.loadings, (len(names), -1)).sum(axis=0) ** 2).sum() + sum(
        reply.specific_variances
    )
    assert large.get_risk(dict.fromkeys(names, 1)).volatility ** 2 == pytest.approx(variance)


@pytest.mark.parametrize("fault", [{700: np.log(100), 701: -np.log(100)}, {700: -np.log(2)}])
def test_a_retracted_print_leaves_no_trace_in_a_basket(fault):
    dirty, found = RETURNS[:, :3].copy(), []
    for t, error in fault.items():
        dirty[t, 0] += error
    for returns in (RETURNS[:, :3], dirty):
        stream, estimates = filled(volstream.Stream(refit=False), returns[:690]), []
        stream.put_basket("b", NAMES[:3])
        for t in range(690, 740):  # so that the basket has counted the print before its retraction
            stream.publish(ticks_of([returns[t, k]], NAMES[k], t)[0] for k in range(3))
            estimates.append(stream.get_basket("b").estimate)
        found.append(
            [(one.portfolio_risks[0].expected_shortfall, one.average_volatility) for one in estimates]
        )
    assert codes(estimates[10].member_warnings)["suspect"] == "A"
    assert np.array(found[1][16:]) == pytest.approx(np.array(found[0][16:]), rel=0.08)
    past = stream.get_basket("b", 100).history
    assert max(point.portfolio_volatility for point in past) < 0.02
    assert filled(volstream.Stream(refit=False), dirty[:740]).get_risk(
        dict.fromkeys(NAMES[:3], 1 / 3)
    ).volatility == pytest.approx(estimates[-1].portfolio_volatility)


def test_a_correction_reaches_a_basket_and_a_what_if(daemons):
    client, book = filled(daemons("--no-refit", "--corrections").client, RETURNS[:400, :2]), {"A": 1, "B": -1}
    client.put_basket("b", book)
    before = client.get_basket("b", 50), client.get_risk(book)
    corrected = RETURNS[:400, :2].copy()
    corrected[380, 0] = -0.05
    client.publish(ticks_of([-0.05], "A", 380))
    fresh = filled(volstream.Stream(refit=False), corrected)
    fresh.put_basket("b", book)
    expected = fresh.get_basket("b", 50).history, fresh.get_risk(book).risks
    assert expected[0] != before[0].history and expected[1] != before[1].risks
    eventually(lambda: (client.get_basket("b", 50).history, client.get_risk(book).risks) == expected)


def test_a_basket_of_one_asset_follows_its_parameters_and_refits_at_once():
    stream, seen = filled(volstream.Stream(refit=False), RETURNS[:400, :1]), set()
    stream.put_basket("one", ["A"])
    for change in (
        lambda: None,
        lambda: stream.set_parameters("A", {"sigma": 0.05}),
        lambda: stream.refit("A"),
    ):
        change()
        seen.add(own := stream.get("A").next_volatility)
        assert stream.get_basket("one").estimate.portfolio_volatility == pytest.approx(own, rel=1e-12)
        assert stream.get_risk({"A": 1}).volatility == pytest.approx(own, rel=1e-12)
    assert len(seen) == 3


def test_an_opening_is_expected_and_is_no_shock():
    """Five-minute bars of 0.001, with 0.008 after each night. The two assets are independent."""
    days, bars, stream = 25, 72, volstream.Stream(refit=False)
    times = (START + DAY * np.arange(days)[:, None] + 14 * 3600 + 300 * np.arange(bars)).ravel().tolist()
    sizes = np.tile([0.008] + [0.001] * (bars - 1), days)
    for seed, name in enumerate("AB"):
        returns = (sizes * np.random.default_rng(seed).standard_normal(len(sizes))).tolist()
        stream.publish({"asset": name, "time": t, "return": y} for t, y in zip(times, returns, strict=True))
    stream.put_basket("bars", book := {"A": 1, "B": 1})
    stream.put_basket("hours", book, 3600)
    reply = stream.get_basket("bars", 10 * bars, horizon=2)
    factor, average, loss, limit = np.reshape(
        [
            (p.common_factor, p.average_volatility, -p.portfolio_return, p.value_at_risk)
            for p in reply.history
        ],
        (10, bars, 4),
    ).T
    assert abs(np.mean(factor[1] - factor[-1])) < 0.1 and (loss > limit)[0].sum() <= 1
    assert average[0].mean() / average[2].mean() == pytest.approx(8, rel=0.35)
    risk = reply.estimate.portfolio_risks[0]
    assert risk.expected_shortfall < 3.5 * reply.estimate.portfolio_volatility
    assert reply.estimate.next_average_volatility == pytest.approx(0.008, rel=0.35)
    assert reply.forecast_average_volatility == pytest.approx(0.001, rel=0.35)
    for found, later_bars in (
        (reply.estimate.portfolio_volatility, 0),
        (stream.get_basket("hours").estimate.portfolio_volatility, 11),
        (stream.get_risk(book, 12).volatility, 11),
        (stream.get_risk(book, "close").volatility, bars - 1),
    ):
        assert found == pytest.approx(0.001 * np.sqrt(2 * (64 + later_bars)), rel=0.3)
    assert stream.get_risk(book, "close").horizon == bars


def test_answers_do_not_depend_on_which_sets_are_kept(monkeypatch):
    monkeypatch.setattr(limits, "RISK_SETS", 2)
    stream = filled(volstream.Stream(refit=False), RETURNS[:150])
    first = [stream.get_risk({"A": 1, name: 2}) for name in "BCD"]
    assert [stream.get_risk({"A": 1, name: 2}) for name in "BCD"] == first
    assert [names for names, _ in stream._host.queries.risk._sets] == [("A", "C"), ("A", "D")]


def test_peers_of_the_first_release_read_our_rows_and_we_theirs(stream):
    ours = Columns.join(recent(stream._host.engine, NAMES, np.zeros(6, np.int64), 5))
    copies, ticks, *later = ours.packed()
    assert (len(copies), len(ticks)) == (6 * 7 * 8, 30 * 16)
    assert Columns.unpacked(copies, ticks, *later).copies.tobytes() == ours.copies.tobytes()
    theirs = Columns.unpacked(copies, ticks, b"", b"")
    assert (theirs.ticks["return"] == ours.ticks["return"]).all()
    assert np.isnan(theirs.copies["next_volatility"]).all()


@given(st.lists(st.tuples(st.text(min_size=1, max_size=128), st.floats(allow_nan=False)), max_size=5))
def test_rows_from_arrays_equal_rows_added_one_by_one(rows):
    quick, slow = risk_pb2.GetRiskResponse(), risk_pb2.GetRiskResponse()
    values = np.array([value for _, value in rows])
    add_rows(
        quick, "contributions", tuple(name for name, _ in rows), {"amount": values, "shock_loss": values}
    )
    for name, value in rows:
        slow.contributions.add(asset=name, amount=value + 0.0, shock_loss=value + 0.0)
    assert quick == slow


async def test_a_daemon_gives_the_same_to_both_clients_the_command_line_and_prometheus(daemons, stream):
    daemon = daemons("--no-refit")
    expected, server = stream.get_risk(BOOK, "3d", [0.01], {"A": -0.1}), ("--server", daemon.grpc)
    assert filled(daemon.client).get_risk(BOOK, "3d", [0.01], {"A": -0.1}) == expected
    async with volstream.AsyncClient(daemon.grpc) as client:
        assert await client.get_risk(BOOK, "3d", [0.01], {"A": -0.1}) == expected
        assert await client.get_covariance(NAMES) == stream.get_covariance(NAMES)
    file = "asset,amount\n" + "".join(
        f"{name},{amount - 5 * (name == 'A')}\n" for name, amount in BOOK.items()
    )
    asked = "risk", "A=5", "--file", "-", "--horizon", "3d", "--shock", "A=-0.1", *server
    assert json.loads(command(*asked, "--json", input=file).stdout)["shock_loss"] == expected.shock_loss
    assert f"{expected.risks[0].value_at_risk:,.0f}" in command(*asked, input=file).stdout
    assert command("covariance", "B", "A", *server).stdout.startswith("asset,B,A\nB,")
    assert command("put-basket", 'x"', "A", "B", "--weights", "-1,1", *server).returncode == 0
    basket = daemon.client.get_basket('x"').estimate
    assert [member.weight for member in basket.members] == [-1, 1]
    assert eventually(lambda: daemon.metric("basket_volatility", basket='x"')) == basket.portfolio_volatility
    assert daemon.metric("basket_breaches") == basket.breach_record.recent_breaches
    daemon.client.delete_basket('x"')
    assert not daemon.metric("basket_volatility")


def test_a_question_that_may_not_mean_what_it_says_draws_a_warning():
    stream = volstream.Stream(refit=False)
    stream.publish(market(2, 300))
    assert not stream.get_risk({"A0": 1.0}, "1d", shocks={"A1": 0.5}).warnings
    doubted = stream.get_risk({"A0": 1.0}, "1m", [0.001], {"A1": 10})
    assert [text.partition(":")[0] for text in doubted.warnings] == [
        "shock_size",
        "thin_tail",
        "short_horizon",
    ]


def test_two_paces_share_the_slower_ones_period():
    returns, stream = 0.001 * np.random.default_rng(0).standard_normal(1500), volstream.Stream(refit=False)
    stream.publish(
        ticks_of(returns, "fast", step=300) + ticks_of(returns.reshape(-1, 3).sum(1), "slow", step=900)
    )
    hedged, alone = (stream.get_risk({"fast": short, "slow": 1.0}) for short in (-1.0, 0.0))
    assert hedged.period_seconds == 900 and hedged.volatility < 0.4 * alone.volatility
