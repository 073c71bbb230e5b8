import os
import signal

import grpc
import numpy as np
import pytest

import volstream
from tests.support.baskets import NAMES, RETURNS, uneven_ticks
from tests.support.processes import eventually
from tests.support.ticks import DAY, ticks_of
from volstream.settings import DAEMON_MODEL, LINEAR_MODEL
from volstream.v1 import estimates_pb2


def settled(client, *request):
    def reply():
        found = client.get_basket(*request)
        return not any(warning.startswith("provisional") for warning in found.estimate.warnings) and found

    return eventually(reply)


def test_a_basket_is_the_same_however_its_ticks_arrive_and_after_a_restart(daemons):
    ticks, flags = uneven_ticks(), ("--no-refit", "--window", 500)
    daemon = daemons(*flags)
    client = daemon.client
    client.publish(ticks[:2500])
    client.put_basket("b", dict(zip(NAMES, [1, 1, 1, -1, 1, 1], strict=True)))
    stream = client.watch(baskets="b")
    late = [tick for tick in ticks[-200:] if tick["asset"] == "C"]
    rest = [tick for tick in ticks[2500:] if tick not in late]
    for first in range(0, len(rest), 37):
        client.publish(rest[first : first + 37])
        client.get_basket("b")
    assert client.get_basket("b").estimate.fresh_weight == pytest.approx(4 / 6)
    client.publish(late)
    newest = ticks[-1]["time"] // DAY * DAY * 10**9
    eventually(
        lambda: [b for b in next(stream).baskets if b.time_unix_nanos == newest and b.fresh_weight > 0.8],
        pause=0,
    )
    stream.close()
    live = settled(client, "b", 100)
    assert (live.estimate.status, live.estimate.period_seconds) == (estimates_pb2.STATUS_LIVE, DAY)
    assert (live.estimate.fresh_weight, live.estimate.covered_weight) == pytest.approx((5 / 6, 5 / 6))
    assert live.estimate.members[5].volatility_contribution == 0
    daemon.kill()
    assert daemons(*flags).client.get_basket("b", 100) == live


def test_the_daemon_agrees_with_the_offline_functions_and_refuses_bad_baskets(daemons):
    client = daemons("--no-refit", "--baskets", '[{"name": "fixed", "members": ["A", "unborn"]}]').client
    assert client.get_basket("fixed").estimate.status == estimates_pb2.STATUS_WARMING_UP
    for member, name in enumerate(NAMES):
        client.publish(ticks_of(RETURNS[:, member], name))
    client.put_basket("b", NAMES)
    reply, offline = client.get_basket("b", 900, horizon=10_000), volstream.basket_volatility(RETURNS)
    np.testing.assert_allclose(
        [point.average_volatility for point in reply.history][:750],
        offline.average_volatility[:750],
        rtol=1e-3,
    )
    assert reply.estimate.portfolio_volatility == pytest.approx(
        volstream.portfolio_risk(RETURNS, refit=False).portfolio_volatility[-1], rel=0.1
    )
    assert reply.forecast_average_volatility == pytest.approx(RETURNS.std(), rel=0.25)
    assert "unknown_members" in client.get_basket("fixed").estimate.warnings[0]
    for name, members, message in [
        ("x", ["A", "nobody"], "unknown: 'nobody'"),
        ("x", [], "needs 1 to"),
        ("x", ["A", "A"], "twice"),
        ("x", {"A": np.nan}, "finite"),
        ("fixed", ["A"], "defined in the settings"),
    ]:
        with pytest.raises(grpc.RpcError) as raised:
            client.put_basket(name, members)
        assert message in raised.value.details()
    client.delete_basket("b")
    assert [basket.name for basket in client.list_baskets()] == ["fixed"]


@pytest.mark.parametrize("model", [DAEMON_MODEL, LINEAR_MODEL])
def test_history_can_be_smoothed_and_the_model_comes_with_tests_and_suspects(daemons, model):
    client, returns = daemons("--no-refit", "--model", model).client, RETURNS[:, 0].copy()
    returns[500] = 0.9
    client.publish(ticks_of(returns))
    points, model = client.get_history("A", 300, smooth=True).points, client.get_model("A")
    assert all(p.smoothed_low < p.smoothed_volatility < p.smoothed_high for p in points)
    smoothed_band = np.mean([p.smoothed_high / p.smoothed_low for p in points])
    assert smoothed_band < np.mean([p.volatility_high / p.volatility_low for p in points])
    if model.model == LINEAR_MODEL:  # under news the true path jumps with each return, too
        smoothed, filtered = np.diff([(p.smoothed_volatility, p.volatility) for p in points], axis=0).std(
            axis=0
        )
        assert smoothed < filtered / 2
    assert (len(model.residual_tests), [suspect.count for suspect in model.suspects]) == (7, [501])


def test_a_reply_is_provisional_while_its_estimate_waits_for_a_worker(daemons):
    ticks, daemon = uneven_ticks(), daemons("--no-refit", "--workers", 1)
    client = daemon.client
    client.publish(ticks[:2500])
    client.put_basket("b", NAMES)
    assert not client.get_basket("b").estimate.warnings
    (worker,) = daemon.workers()
    os.kill(worker, signal.SIGSTOP)
    try:
        client.publish(ticks[2500:3500])
        waiting = client.get_basket("b").estimate
    finally:
        os.kill(worker, signal.SIGCONT)
    final = settled(client, "b").estimate
    assert [warning.split(":")[0] for warning in waiting.warnings] == ["provisional"]
    assert waiting.time_unix_nanos == final.time_unix_nanos
    assert waiting.members[0].loading != final.members[0].loading
