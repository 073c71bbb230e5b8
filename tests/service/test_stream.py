"""`volstream.Stream` against a real daemon."""

import inspect
import threading

import grpc
import pytest

import volstream
from tests.support.data import calm
from tests.support.processes import eventually
from tests.support.ticks import bits, market, ticks_of


def everything(source):
    """Every kind of reply, about every asset and basket."""
    replies = {"assets": source.list_assets(), "baskets": source.list_baskets()}
    for name in (estimate.asset for estimate in replies["assets"]):
        replies[name] = [
            source.get(name),
            source.get_model(name),
            source.get_history(name, smooth=True),
            source.get_forecast(name),
            source.get_forecast(name, 10),
        ]
    return replies | {one.name: source.get_basket(one.name, 50) for one in replies["baskets"]}


def settled(client):
    return not any(client.get_model(one.asset).refit_pending for one in client.list_assets())


def test_it_has_every_method_of_the_client():
    for name, method in inspect.getmembers(volstream.Client, inspect.isfunction):
        if not name.startswith("_"):
            ours = inspect.signature(getattr(volstream.Stream, name))
            assert list(ours.parameters) == list(inspect.signature(method).parameters)


def test_the_same_ticks_and_commands_give_a_daemons_bits_with_refits(daemons):
    client, stream, ticks = daemons().client, volstream.Stream(), market(3, 600)
    ticks[1000]["return"], ticks[1203]["time"], ticks[1300]["return"] = 0.7, 0, float("inf")
    for first in range(0, len(ticks), 900):
        assert client.publish(ticks[first : first + 900]) == stream.publish(ticks[first : first + 900])
        eventually(lambda: settled(client), 200)
    for source in (client, stream):
        source.set_parameters("A1", {"nu": 5}, ["nu"])
        source.put_basket("b", {"A0": 1, "A2": -1})
    assert stream.get("A0").parameter_version > 0
    eventually(lambda: "provisional" not in str(client.get_basket("b")))
    assert everything(stream) == everything(client)


def test_a_daemon_and_a_stream_open_each_others_directory(daemons):
    ticks, unbroken = market(2, 300), volstream.Stream(refit=False)
    unbroken.publish(ticks)
    with volstream.Stream(data_dir=daemons.data, refit=False) as stream:
        stream.publish(ticks[:200])
        stream.put_basket("b", ["A0", "A1"])
    daemon = daemons("--no-refit")
    with pytest.raises(ValueError, match="another daemon is using"):
        volstream.Stream(data_dir=daemons.data)
    daemon.client.publish(ticks[200:400])
    daemon.kill()
    with volstream.Stream(data_dir=daemons.data, refit=False) as stream:
        stream.publish(ticks[400:])
        assert stream.list_assets() == unbroken.list_assets()
        assert [basket.name for basket in stream.list_baskets()] == ["b"]


def test_a_saved_copy_goes_on_with_the_same_bits(tmp_path):
    stream, ticks = volstream.Stream(), ticks_of(calm(700))
    stream.publish(ticks[:400])
    stream.save(tmp_path)
    with volstream.Stream(data_dir=tmp_path) as copy:
        for one in (stream, copy):
            one.publish(ticks[400:])
        assert everything(copy) == everything(stream)


def test_with_workers_a_refit_does_not_hold_up_publish():
    with volstream.Stream(workers=1) as stream:
        stream.publish(ticks_of(calm(300)))
        assert eventually(lambda: stream.get("A").parameter_version, 200) == 1


def test_a_watcher_gets_the_state_then_changes_and_ends_with_the_stream():
    stream, ticks = volstream.Stream(), ticks_of(calm(50))
    stream.publish(ticks[:10])
    updates = (reply for reply in stream.watch("A") if reply.estimates)
    assert next(updates).estimates[0].count == 10
    threading.Timer(0.05, stream.publish, [ticks[10:]]).start()
    assert bits(next(updates).estimates) == bits([stream.get("A")])
    threading.Timer(0.05, stream.close).start()
    assert list(updates) == []


def test_errors_are_those_of_a_client():
    stream = volstream.Stream()
    stream.publish(ticks_of(calm(5)))
    calls = {
        grpc.StatusCode.NOT_FOUND: lambda: stream.get("B"),
        grpc.StatusCode.INVALID_ARGUMENT: lambda: stream.get_forecast("A", -1),
        grpc.StatusCode.FAILED_PRECONDITION: lambda: stream.refit("A"),
        grpc.StatusCode.UNAVAILABLE: lambda: stream.close() or stream.get("A"),
    }
    for code, call in calls.items():
        with pytest.raises(grpc.RpcError) as raised:
            call()
        assert raised.value.code() == code
    with pytest.raises(ValueError, match="did you mean window"):
        volstream.Stream(windw=600)


async def test_it_works_inside_a_running_event_loop(tmp_path):
    with volstream.Stream(data_dir=tmp_path) as stream:
        stream.publish(ticks_of(calm(30)))
        assert stream.get_forecast("A", 5).standard_deviation > stream.get("A").next_volatility


def test_workers_fit_a_backlog_while_the_caller_is_idle():
    with volstream.Stream(workers=1) as stream:
        stream.publish(market(4, 300))
        assets = stream._host.engine.assets.values()  # any call would adopt fits itself
        eventually(lambda: all(asset.profile.version for asset in assets), 200)
