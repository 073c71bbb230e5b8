"""What a basket serves between two estimates, whenever the first of them was made."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.baskets import NAMES, uneven_ticks
from tests.support.ticks import engine_ticks
from volstream.baskets.estimation import BasketJob, decode_state, estimate_basket
from volstream.baskets.tracker import Tracker
from volstream.engine.columns import Columns, recent
from volstream.engine.engine import Engine
from volstream.engine.inputs import Delete, Reset, Tick
from volstream.settings import Settings

WINDOW, WEIGHTS = 500, (1.0, 1.0, 1.0, -1.0, 1.0, 1.0)


def fetch(engine, counts):
    return Columns.join(recent(engine, NAMES, counts, WINDOW))


def estimated(engine):
    history = fetch(engine, np.zeros(len(NAMES), np.int64))
    job = BasketJob(WEIGHTS, 0, WINDOW, *(part.tobytes() for part in history))
    return Tracker(decode_state(estimate_basket(job)), history, len(NAMES))


def test_an_estimate_carried_forward_is_right_or_asks_for_a_new_one():
    ticks, engine = engine_ticks(uneven_ticks()), Engine(Settings(refit=False, window=WINDOW))
    engine.apply(ticks[:2500], 0.0)
    tracker, renewals = estimated(engine), 0
    for first in range(2500, len(ticks), 97):
        engine.apply(ticks[first : first + 97], 0.0)
        tracker.add(fetch(engine, tracker.counts))
        fresh = estimated(engine)
        served, right = (
            one.contributions(one.volatilities()) for one in (tracker.state.portfolio, fresh.state.portfolio)
        )
        if tracker.wants_estimate:
            assert served.sum() == pytest.approx(right.sum(), rel=0.15)
            tracker, renewals = fresh, renewals + 1
        else:
            assert served.tolist() == right.tolist()
            assert tracker.state.path.tobytes() == fresh.state.path.tobytes()
    assert renewals == 3


@given(st.lists(st.lists(st.tuples(st.sampled_from([Tick, Reset, Delete]), st.sampled_from("ABC")))))
def test_members_are_found_where_they_are_now(rounds):
    engine = Engine(Settings(model="sv", refit=False))
    for steps in rounds:
        for kind, name in steps:
            if kind is Tick:
                engine.apply([Tick(name, None, 0.01, False, 0)], 0.0)
            else:
                engine.execute(kind(name))
        copies = fetch(engine, np.zeros(len(NAMES), np.int64)).copies
        found = {NAMES[copy["index"]]: (copy["generation"], copy["count"]) for copy in copies}
        assert found == {
            name: (asset.profile.generation, asset.count) for name, asset in engine.assets.items()
        }
