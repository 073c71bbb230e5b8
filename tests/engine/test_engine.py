import itertools
import math
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.data import ROOT, calm
from tests.support.simulate import simulate
from tests.support.ticks import TRUTH, engine_ticks, fingerprint, market, ticks_of
from volkernels.likelihood.space import CannotFit
from volstream.engine.engine import Engine
from volstream.engine.inputs import Adopt, Reset, Tick
from volstream.refit.attempt import refit_now
from volstream.refit.jobs import RefitJob
from volstream.refit.queue import Reason
from volstream.refit.schedule import Schedule
from volstream.settings import Settings

MARKET = engine_ticks(market(3, 400))


def fed(returns, **settings):
    engine = Engine(Settings(**settings))
    return engine, engine.apply(engine_ticks(ticks_of(returns)), 0.0)


@given(st.lists(st.integers(0, len(MARKET)), max_size=8))
def test_batching_and_other_assets_change_no_bit(cuts):
    alone, mixed = Engine(Settings()), Engine(Settings())
    alone.apply([tick for tick in MARKET if tick.asset == "A1"], 0.0)
    edges = [0, *sorted(cuts), len(MARKET)]
    for first, end in itertools.pairwise(edges):
        mixed.apply(MARKET[first:end], 0.0)
    assert fingerprint(mixed)["A1"] == fingerprint(alone)["A1"]


@given(st.lists(st.floats(-1e9, 1e9) | st.just(math.nan) | st.just(0.0), min_size=1, max_size=60))
def test_any_accepted_returns_give_finite_estimates(returns):
    engine, outcome = fed(returns)
    for name in ("volatility", "low", "high", "next_volatility"):
        assert np.isfinite(outcome.estimates[0][name]).all()
        assert np.isfinite(engine.assets["A"].history()[name]).all()
    assert not np.isinf(outcome.estimates[0]["log_score"]).any()


def test_ticks_out_of_order_are_refused_by_reason():
    times = [10, 10, 5, 11, 10**18, None, 12]
    outcome = Engine(Settings()).apply([Tick("A", time, 0.01, False, 20) for time in times], 0.0)
    assert [refusal.reason for _, refusal in outcome.refused] == ["duplicate", "late", "future"]
    assert len(outcome.estimates[0]) == 4


def test_prices_become_log_returns():
    engine = Engine(Settings())
    engine.apply([Tick("A", None, price, True, 0) for price in (100.0, 101.0, 99.0)], 0.0)
    expected = [math.nan, math.log(1.01), math.log(99 / 101)]
    np.testing.assert_allclose(engine.assets["A"].history()["return"], expected, rtol=1e-6)


def test_assets_past_the_limit_are_refused():
    outcome = Engine(Settings(max_assets=2)).apply(MARKET[:6], 0.0)
    assert [(tick.asset, refusal.reason) for tick, refusal in outcome.refused] == [
        ("A2", "too_many_assets")
    ] * 2


def test_adopting_a_fit_does_not_distort_the_volatility():
    returns, truth = simulate(TRUTH, 1500, seed=3)
    engine, _ = fed(returns)
    asset = engine.assets["A"]
    before = asset.latest["volatility"]
    engine.execute(Adopt("A", asset.version_key, RefitJob.of(asset).run()))
    assert asset.profile.version == 1
    assert asset.latest["volatility"] == pytest.approx(before, rel=0.2)
    assert asset.latest["low"] / 1.3 < truth[-1] < asset.latest["high"] * 1.3


def test_a_fit_of_an_earlier_life_is_ignored():
    engine, _ = fed(calm())
    asset = engine.assets["A"]
    command = Adopt("A", asset.version_key, RefitJob.of(asset).run())
    engine.execute(Reset("A"))
    assert engine.execute(command).changed == []
    assert engine.assets["A"].profile.version == 0


@pytest.mark.parametrize("value", [0.0, 0.001])
def test_a_refit_declines_with_a_reason(value):
    engine, _ = fed([value] * 500)
    with pytest.raises(CannotFit, match="returns"):
        RefitJob.of(engine.assets["A"]).run()


def test_refits_come_on_schedule_and_sooner_when_health_worsens():
    def first_due(later):
        (engine, outcome), schedule = fed(calm(300)), Schedule(Settings())
        assert schedule.due(engine, outcome) == [(engine.assets["A"], Reason.UNFITTED, 0)]
        refit_now(engine, engine.assets["A"])
        for t, tick in enumerate(engine_ticks(ticks_of(later, first=300)), 1):
            if due := schedule.due(engine, engine.apply([tick], 0.0)):
                return t, due[0].drift > 3
        return None

    assert first_due(calm(300, seed=1)) == (250, False)
    assert first_due([0.3, *calm(300, seed=1)]) == (50, True)


def test_a_waiting_asset_asks_for_its_refit_again_only_when_reminded():
    (engine, outcome), schedule = fed(calm(300)), Schedule(Settings())
    second, third = engine_ticks(ticks_of(calm(2, seed=1), first=300))
    assert schedule.due(engine, outcome)
    assert not schedule.due(engine, engine.apply([second], 0.0))
    schedule.ask_again()
    assert schedule.due(engine, engine.apply([third], 0.0)) == [(engine.assets["A"], Reason.UNFITTED, 0)]


def test_a_process_that_compiles_gives_the_bits_of_one_that_loads_the_cache(tmp_path):
    script = (
        "import hashlib; from tests.support.ticks import *; "
        "estimates = Engine(Settings()).apply(engine_ticks(market(200, 100)), 0.0).estimates[0]; "
        "print(hashlib.sha256(estimates.tobytes()).hexdigest())"
    )
    environment = os.environ | {"VOLSTREAM_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment) for _ in range(2)
    )
    assert first == second
