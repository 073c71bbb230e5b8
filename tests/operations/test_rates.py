"""The limits on failed sign-ins and on new connections."""

import grpc
import pytest

import volstream
from volstream import limits, throttle
from volstream.errors import Exhausted
from volstream.throttle import Allowances, Caller, Throttle

TOKEN = "secret-read-0123456789"


def test_an_allowance_gives_its_burst_and_then_its_rate_to_each_key_apart():
    allowances = Allowances(per_second=2, burst=5)
    assert sum(allowances.take("a", 0.0) for _ in range(20)) == 5
    assert sum(allowances.take("a", step / 8) for step in range(1, 81)) == 20
    assert allowances.take("b", 10.0)


def test_new_connections_are_limited_and_known_ones_go_on(monkeypatch):
    monkeypatch.setattr(throttle.time, "monotonic", lambda: 0.0)
    limiter = Throttle()
    for is_signed_in in (False, True):  # strangers first, who must leave the others' allowance whole
        for port in range(limits.CONNECTION_BURST):
            limiter.note_call(Caller("10.0.0.1", port), is_signed_in=is_signed_in)
        with pytest.raises(Exhausted, match="new connections"):
            limiter.note_call(Caller("10.0.0.1", 5000), is_signed_in=is_signed_in)
    limiter.note_call(Caller("10.0.0.1", 0), is_signed_in=True)
    limiter.note_call(Caller("10.0.0.2", 5000), is_signed_in=True)


def test_failures_on_either_port_are_limited_and_lock_no_good_token_out(daemons, tmp_path):
    (file := tmp_path / "token").write_text(TOKEN)
    daemon = daemons("--no-refit", "--read-tokens-file", file, client={"token": TOKEN})
    wrong, right = ({"Authorization": f"Bearer {token}"} for token in ("mistyped" * 3, TOKEN))

    def over_grpc():
        with (
            volstream.Client(daemon.grpc, token="mistyped" * 3) as client,
            pytest.raises(grpc.RpcError) as raised,
        ):
            client.list_assets()
        return raised.value.code().name

    for _ in range(limits.FAILED_SIGN_INS_PER_MINUTE // 2):
        assert (daemon.get("/v1/assets", wrong)[0], over_grpc()) == (401, "UNAUTHENTICATED")
    assert any(daemon.get("/v1/assets", wrong)[0] == 429 for _ in range(10))
    assert any(over_grpc() == "RESOURCE_EXHAUSTED" for _ in range(10))
    assert daemon.client.list_assets() == []
    assert 'volstream_throttled_total{limit="sign_ins"} 2.0' in daemon.get("/metrics", right)[1]
