"""Whose refit comes first, when one is needless, and what an asset says until it is fitted."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volstream
from tests.support.data import calm, series
from tests.support.stores import restored, saved_state
from tests.support.ticks import engine_ticks, ticks_of
from volkernels.likelihood.updating import Update
from volkernels.models import get_model
from volstream.engine import health
from volstream.engine.engine import Engine
from volstream.engine.inputs import SetParameters, Tick
from volstream.refit import crowding
from volstream.refit.attempt import Attempt, refit_now
from volstream.refit.queue import Reason, RefitQueue
from volstream.settings import DAEMON_MODEL, LINEAR_MODEL, Settings
from volstream.workers.cores import cpu_limit, default_workers


def fed(returns, **settings):
    engine = Engine(Settings(**settings))
    engine.apply(engine_ticks(ticks_of(returns)), 0.0)
    return engine, engine.assets["A"]


def is_unfitted(asset):
    return bool(asset.latest["flags"] & health.UNFITTED)


def test_requests_come_first_then_the_unfitted_then_the_most_drifted():
    queue = RefitQueue()
    for now, entry in enumerate([("calm", 2, 1.0), ("wild", 2, 5.0), ("new", 1, 0.0), ("asked", 2, 0.5)] * 2):
        queue.add(entry[0], Reason(entry[1]), entry[2], now)
    queue.add("asked", Reason.REQUESTED, 0.0, 99)
    served = [queue.pop() for _ in range(len(queue))]
    assert [(name, place.since) for name, place in served] == [
        ("asked", 3),
        ("new", 2),
        ("wild", 1),
        ("calm", 0),
    ]


@given(st.lists(st.tuples(st.sampled_from(Reason), st.floats(0, 100)), min_size=1, max_size=5))
def test_no_stream_of_more_urgent_assets_starves_another(rivals):
    queue = RefitQueue()
    queue.add("patient", Reason.DRIFTED, -1.0, 0)
    for turn in range(200):
        queue.add(turn, *rivals[turn % len(rivals)], turn + 1)
        if queue.pop()[0] == "patient":
            break
    assert "patient" not in queue and turn < 30


def test_an_asset_that_is_due_its_first_fit_says_so_and_stays_live():
    assert not is_unfitted(fed(calm(249))[1])
    engine, asset = fed(calm(250))
    assert is_unfitted(asset) and health.status(asset.latest["flags"]) == health.Status.LIVE
    engine.execute(SetParameters("A", {"nu": 5.0}, ()))
    assert is_unfitted(asset)
    refit_now(engine, asset)
    assert not is_unfitted(asset)


def test_no_asset_is_unfitted_where_no_fit_will_come():
    params = get_model("sv").typical()
    assert not is_unfitted(fed(calm(), refit=False)[1])
    assert not is_unfitted(fed(calm(), model="sv", fix=params)[1])
    engine, asset = fed(calm(), model="sv")
    engine.execute(SetParameters("A", params, ()))
    assert not is_unfitted(asset)


def test_turning_refits_on_at_a_restart_shows_what_is_unfitted():
    _, states = saved_state(ticks_of(calm()), Settings(refit=False))
    assert is_unfitted(restored(states[-1], Settings()).assets["A"])


def test_a_fit_that_an_operator_overtook_leaves_the_asset_due():
    engine, asset = fed(calm())
    attempt = Attempt.of(asset, Reason.UNFITTED)
    engine.execute(SetParameters("A", {"nu": 5.0}, ()))
    attempt.conclude(engine, attempt.run())
    assert is_unfitted(asset) and (asset.profile.version, asset.latest["refit_at"]) == (1, 0)


def test_a_refit_is_needless_until_the_returns_say_something_new():
    returns = series("arch-sp500")
    engine, asset = fed(returns[:1900])
    refit_now(engine, asset)
    engine.apply(engine_ticks(ticks_of(returns[1900:1920], first=1900)), 0.0)
    assert refit_now(engine, asset, Reason.DRIFTED) is None and asset.profile.version == 1
    assert refit_now(engine, asset, Reason.REQUESTED).returns == 1920
    engine.apply(engine_ticks(ticks_of(calm(1500), first=1920)), 0.0)
    assert refit_now(engine, asset, Reason.DRIFTED).params["nu"] > 12


@pytest.mark.parametrize("name", [DAEMON_MODEL, LINEAR_MODEL, "sv-t-leverage"])
def test_the_quick_refit_ends_where_the_full_search_does(name):
    model, returns = get_model(name), series("arch-sp500")[1000:3000]
    update = Update(model, model.rescale(model.typical(), 0.01), (), returns, None)
    quick, full = update.run(0), update.search_in_full(0)
    assert quick.params != full.params
    for parameter, error in full.stderr.items():
        assert quick.params[parameter] == pytest.approx(full.params[parameter], abs=0.3 * error)
        assert quick.stderr[parameter] == pytest.approx(error, rel=0.3 if name == DAEMON_MODEL else 0.6)
    exact = volstream.filter_volatility(returns, name, quick.params).loglik
    assert quick.loglik == pytest.approx(exact, abs=0.1 + 3 * quick.loglik_error)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cgroup": "0::/", "cpu.max": "150000 100000"}, 1.5),
        ({"cgroup": "0::/pod/one", "pod/one/cpu.max": "max 100000", "pod/cpu.max": "300000 100000"}, 3),
        ({"cgroup": "3:cpu,cpuacct:/docker/x\n2:memory:/", "cpu,cpuacct/cpu.cfs_quota_us": "50000"}, 0.5),
        ({"cgroup": "3:cpu,cpuacct:/", "cpu,cpuacct/cpu.cfs_quota_us": "-1"}, math.inf),
    ],
)
def test_the_default_workers_follow_a_containers_limit(tmp_path, monkeypatch, files, cores):
    for name, text in (files | {"cpu,cpuacct/cpu.cfs_period_us": "100000"}).items():
        path = tmp_path / ("proc/self" if name == "cgroup" else "sys/fs/cgroup") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    assert cpu_limit(tmp_path) == cores
    assert default_workers(tmp_path) == np.clip(np.floor(cores) - 1, 1, 4)


def test_refits_rest_only_while_the_daemon_waits_for_a_core_and_never_starve():
    assert crowding.rest_after(0.1, waited=0.015) == 0
    assert 0 < crowding.rest_after(0.1, waited=0.025) < crowding.rest_after(0.1, waited=0.03)
    assert crowding.rest_after(0.1, waited=0.1) == pytest.approx(0.4)
    assert crowding.rest_after(30, waited=30) == 1


def test_the_end_of_a_refit_is_announced_if_it_changes_a_warning():
    engine = Engine(Settings())
    engine.apply([Tick("A", None, 0.01, False, 0)], 0.0)
    ends = [engine.note_refit(engine.assets["A"], 1, error).changed for error in ("no", "no", "no", "", "")]
    assert ends == [[], [], ["A"], ["A"], []]
