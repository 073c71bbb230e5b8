"""The gateway never serves what the daemon would not, and each process outlives the other's faults."""

import asyncio
import contextlib
import json
import os
import signal
import time
from collections import deque
from types import SimpleNamespace
from unittest import mock

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from hypothesis import given
from hypothesis import strategies as st

import volstream
from tests.support.processes import eventually, is_running
from tests.support.ticks import START, market, ticks_of
from volstream import limits
from volstream.gateway.link import Follow
from volstream.gateway.mirror import Mirror
from volstream.rpc.following import Following
from volstream.settings import Settings
from volstream.v1 import service_pb2 as pb
from volstream.v1.estimates_pb2 import STATUS_STALE, Estimate
from volstream.v1.service_pb2_grpc import VolatilityServiceStub


@contextlib.contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)


def code_of(call, *arguments, **options):
    with pytest.raises(grpc.RpcError) as refusal:
        call(*arguments, **options)
    return refusal.value.code()


def test_a_query_sees_every_change_that_its_caller_could_know_of(daemons):
    daemon = daemons("--no-refit", "--stale-after", 2)
    client, ticks = daemon.client, [{"asset": "A", "return": one["return"]} for one in market(1, 300)]
    for count, tick in enumerate(ticks, 1):
        client.publish([tick])
        assert client.get("A").count == count
    for change in (lambda: client.set_parameters("A", {"nu": 7}), lambda: client.reset_asset("A")):
        before = client.get("A")
        change()
        assert before != client.get("A") == client.list_assets()[0]
    client.publish(ticks[:1])
    eventually(lambda: client.list_assets()[0].status == STATUS_STALE)
    assert client.get("A").status == STATUS_STALE
    client.delete_asset("A")
    assert code_of(client.get, "A") == grpc.StatusCode.NOT_FOUND
    eventually(lambda: daemon.metric("rpc_total", method="GetVolatility", code="OK") == len(ticks) + 5)


def test_a_connection_that_has_signed_in_still_needs_its_token(daemons):
    token = "secret-0123456789"
    environment = os.environ | {
        "VOLSTREAM_READ_TOKENS": token,
        "VOLSTREAM_PUBLISH_TOKENS": f"{token} {token}2",
    }
    daemon = daemons("--no-refit", env=environment, client={"token": token})
    daemon.client.publish(market(1, 5))
    with grpc.insecure_channel(daemon.grpc) as channel:
        stub = VolatilityServiceStub(channel)

        def get(shown):
            metadata = [("authorization", f"Bearer {shown}")] if shown else []
            return stub.GetVolatility(pb.GetVolatilityRequest(assets=["A0"]), metadata=metadata)

        assert [get(token).estimates[0].count for _ in range(3)] == [5] * 3
        assert code_of(get, None) == code_of(get, f"{token}3") == grpc.StatusCode.UNAUTHENTICATED
        assert code_of(get, f"{token}2") == grpc.StatusCode.PERMISSION_DENIED
        assert code_of(next, stub.Watch(pb.WatchRequest(assets=["A0"]))) == grpc.StatusCode.UNAUTHENTICATED


def test_a_subscriber_of_many_named_assets_and_a_basket_gets_each_in_numbered_messages(daemons):
    client, names = daemons("--no-refit").client, [f"A{k}" for k in range(limits.ESTIMATES_PER_MESSAGE + 200)]
    client.publish([*market(3, 300), *(ticks_of([0.01], name)[0] for name in names[3:-1])])
    client.put_basket("B", names[:3])
    stream, replies = client.watch([*names, "A0"], "B"), []

    def seen(field):
        return [one for reply in replies for one in getattr(reply, field)]

    while not (seen("baskets") and len(seen("estimates")) >= len(names) - 1):
        replies.append(next(stream))
    assert [one.asset for one in seen("estimates")] == names[:-1]
    client.publish(ticks_of([0.01], names[-1]))
    client.delete_asset("A7")
    while not seen("deleted_assets"):
        replies.append(next(stream))
    assert ([one.asset for one in seen("estimates")], seen("deleted_assets")) == (names, ["A7"])
    assert [reply.sequence for reply in replies] == list(range(1, len(replies) + 1))
    assert max(len(reply.estimates) for reply in replies) == limits.ESTIMATES_PER_MESSAGE


def test_the_mirror_answers_for_a_frozen_daemon_only_briefly(daemons):
    daemon = daemons("--no-refit")
    daemon.client.publish(market(1, 5))
    with grpc.insecure_channel(daemon.grpc) as channel:
        request, states = pb.GetVolatilityRequest(assets=["A0"]), health_pb2.HealthCheckResponse
        get, check = VolatilityServiceStub(channel).GetVolatility, health_pb2_grpc.HealthStub(channel).Check
        eventually(lambda: check(health_pb2.HealthCheckRequest()).status == states.SERVING)
        expected = get(request)

        def answers_alone():
            with frozen(daemon.process.pid):
                return get(request, timeout=1) == expected

        eventually(answers_alone, pause=0.5)  # not if the last pulse happened to be late
        with frozen(daemon.process.pid):
            eventually(lambda: check(health_pb2.HealthCheckRequest()).status == states.NOT_SERVING)
            assert code_of(get, request, timeout=0.5) == grpc.StatusCode.DEADLINE_EXCEEDED
            time.sleep(limits.SILENT_GATEWAY_SECONDS)
        assert get(request) == expected
        eventually(lambda: check(health_pb2.HealthCheckRequest()).status == states.SERVING)
    assert daemon.metric("gateway_restarts_total") == 0


def test_a_gateway_that_wakes_behind_its_daemon_serves_nothing_older_than_http_has(daemons):
    daemon = daemons("--no-refit", "--bar", "1s")
    names = [f"A{k:0>100}" for k in range(5000)]  # many times what a socket holds
    last = pb.GetVolatilityRequest(assets=names[-1:])

    def over_http():
        return int(json.loads(daemon.get(f"/v1/assets/{names[-1]}")[1])["count"])

    with grpc.insecure_channel(daemon.grpc) as channel:
        get = VolatilityServiceStub(channel).GetVolatility
        for count in range(1, 5):
            daemon.client.publish(
                {"asset": name, "time": START + 2 * count, "price": 100 + count} for name in names
            )
            daemon.client.get_volatility(names)
            get(last)
            with frozen(daemon.gateway()):
                eventually(lambda count=count: over_http() == count)
                query = get.future(last)
                time.sleep(0.02)
            assert query.result().estimates[0].count == count


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_gateway_that_dies_or_hangs_is_replaced_on_its_port(daemons, fault):
    daemon, ticks = daemons("--no-refit"), market(1, 20)
    daemon.client.publish(ticks[:10])
    updates = (
        reply.estimates[0].count for reply in daemon.client.watch("A0", resume=True) if reply.estimates
    )
    assert next(updates) == 10
    os.kill(former := daemon.gateway(), fault)
    eventually(lambda: daemon.metric("gateway_restarts_total") == 1 and daemon.metric("ready"))
    assert not is_running(former) and daemon.metric("subscribers") <= 1
    with volstream.Client(daemon.grpc) as client:
        eventually(lambda: client.publish(ticks[10:]))
        assert client.get("A0").count == 20
    assert 20 in (next(updates) for _ in range(2))
    assert daemon.end() == 0


NAMES = st.lists(st.sampled_from("ABC"), min_size=1, unique=True)
ACTIONS = st.sampled_from(["change", "query", "subscribe", "leave", "expire", "to daemon", "to gateway"])


@given(st.lists(st.tuples(ACTIONS, NAMES), min_size=20, max_size=120))
def test_however_frames_are_delayed_the_mirror_and_its_subscribers_end_up_current(actions):
    async def play():
        counts, up, down = dict.fromkeys("ABC", 1), deque(), deque()
        local = SimpleNamespace(encoded=lambda n: Estimate(asset=n, count=counts[n]).SerializeToString())
        context = SimpleNamespace(settings=Settings(), local=local, partitions=SimpleNamespace(splits=()))
        mirror, following = (
            Mirror(SimpleNamespace(send=up.append)),
            Following(SimpleNamespace(send=down.append), context),
        )
        readers = []

        async def read(names, seen):
            async with mirror.subscribe(names) as subscriber:
                while True:
                    update = pb.WatchResponse.FromString(mirror.updates(names))
                    seen |= {one.asset: one.count for one in update.estimates}
                    await subscriber.wait(None)
                    names = subscriber.take()

        async def do(action, names=()):
            if action == "change":
                counts.update({name: counts[name] + 1 for name in names})
                following.note_change(names, False)
            elif action == "query":
                mirror.note_query(names)
            elif action == "subscribe":
                seen = dict.fromkeys(names)
                readers.append((asyncio.create_task(read(names, seen)), seen))
            elif action == "leave" and readers:
                readers.pop(0)[0].cancel()
            elif action == "expire":
                with pytest.MonkeyPatch.context() as patch:
                    patch.setattr(limits, "MIRROR_SECONDS", -1)
                    mirror.sweep()
            elif action == "to daemon" and up:
                frame = up.popleft()
                (following.follow if isinstance(frame, Follow) else following.unfollow)(frame.names)
            elif action == "to gateway" and down:
                mirror.receive(down.popleft())
            for _ in range(3):
                await asyncio.sleep(0)

        async def settle():
            while up or down:
                await do("to daemon" if up else "to gateway")

        for action in actions:
            await do(*action)
        await settle()
        await do("change", list("ABC"))
        await settle()
        assert not any(task.done() for task, _ in readers)
        assert all(seen.items() <= counts.items() for _, seen in readers)
        for name, count in counts.items():
            if reply := mirror.reply([name]):
                assert pb.GetVolatilityResponse.FromString(reply).estimates[0].count == count
        while readers:
            await do("leave")
        await do("expire")
        await settle()
        following.note_change(list("ABC"), False)
        assert not down and not any(mirror.reply([name]) for name in counts)

    asyncio.run(play())


async def test_what_a_former_owner_sent_is_dropped_once_the_asset_has_moved_here():
    async def watch(request, silence):
        yield pb.WatchResponse(estimates=[Estimate(asset=name, count=1) for name in request.assets])

    stream, request = volstream.Stream(), pb.WatchRequest(assets=["A0", "elsewhere"])
    with stream._host.queries.watch.subscribe(request, with_own_assets=False) as subscription:
        await subscription._follow(mock.Mock(watch=watch))
        stream.publish(market(1, 5))
        assert [one.asset for one in pb.WatchResponse.FromString(subscription.message()).estimates] == [
            "elsewhere"
        ]
