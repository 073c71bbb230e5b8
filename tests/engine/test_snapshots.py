import pytest

from tests.support.stores import restored, saved_state
from tests.support.ticks import fingerprint, market
from volstream.settings import Settings
from volstream.store.records import DamagedState


@pytest.mark.parametrize("step", [7, 260, 1300])
def test_the_stored_state_stays_bounded_and_whole(step):
    engine, states = saved_state(market(1, 3000), step=step)
    assert fingerprint(restored(states[-1])) == fingerprint(engine)
    assert len(states[-1]) <= 6


def test_any_missing_altered_or_older_record_is_noticed():
    _, (*_, older, latest) = saved_state(market(2, 800))
    for key, value in latest.items():
        damaged = [
            {k: v for k, v in latest.items() if k != key},
            latest | {key: value[:-1] + bytes([value[-1] ^ 1])},
        ]
        damaged += [latest | {key: older[key]}] if older.get(key, value) != value else []
        for records in damaged:
            with pytest.raises(DamagedState):
                restored(records)


@pytest.mark.parametrize("window", [500, 3000])
def test_the_window_may_change_between_runs(window):
    engine, states = saved_state(market(1, 1500), Settings(window=1000))
    history = restored(states[-1], Settings(window=window)).assets["A0"].history()
    assert history.tobytes() == engine.assets["A0"].history(window).tobytes()


def test_a_changed_model_keeps_the_history_and_the_scale():
    engine, states = saved_state(market(1, 700))
    before, after = (
        engine.assets["A0"],
        restored(states[-1], Settings(model="sv", fix={"phi": 0.9})).assets["A0"],
    )
    assert (after.profile.model, after.params["phi"], after.count) == ("sv", 0.9, 700)
    assert after.latest["volatility"] == pytest.approx(before.latest["volatility"], rel=0.4)
