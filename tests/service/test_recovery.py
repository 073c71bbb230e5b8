"""The embedded log under faults, with real processes."""

import contextlib
import json
import os
import resource
import signal
import sqlite3
import threading
import time
from collections import Counter

import grpc
import pytest

from tests.support.processes import command, eventually, stalled_subscriber
from tests.support.ticks import bits, market, ticks_of, undisturbed
from volstream.v1.service_pb2 import ListBasketsRequest, PublishRequest
from volstream.v1.service_pb2_grpc import VolatilityServiceStub
from volstream.v1.ticks_pb2 import Tick

ANY_PORT = "--grpc", "127.0.0.1:0", "--http", "127.0.0.1:0"


def publish_until_it_fails(client, ticks, acknowledged):
    with contextlib.suppress(grpc.RpcError):
        while part := ticks[len(acknowledged) : len(acknowledged) + 100]:
            client.publish(part)
            acknowledged += part


def test_kill_9_during_ingestion_and_snapshots_loses_nothing(daemons):
    ticks, acknowledged, flags = market(50, 800), [], ("--no-refit", "--snapshot-interval", 0.001)
    for share in (0.2, 0.4, 0.6):
        daemon = daemons(*flags)
        assert (
            len(acknowledged)
            <= sum(one.count for one in daemon.client.list_assets())
            <= len(acknowledged) + 100
        )
        publisher = threading.Thread(target=publish_until_it_fails, args=(daemon.client, ticks, acknowledged))
        publisher.start()
        eventually(lambda share=share: len(acknowledged) > share * len(ticks), pause=0.001)
        daemon.process.kill()
        publisher.join()
    client = daemons(*flags).client
    client.publish(ticks[len(acknowledged) :])
    assert bits(client.list_assets()) == undisturbed(ticks)


def test_a_replay_serves_the_same_numbers_after_refits_and_commands(daemons):
    ticks, flags = market(2, 500), ("--snapshot-interval", 3600)
    daemon = daemons(*flags)
    daemon.client.publish(ticks[:600])
    eventually(lambda: all(one.parameter_version for one in daemon.client.list_assets()), 200)
    daemon.client.publish(ticks[600:630])
    daemon.client.set_parameters("A0", {"nu": 5}, ["nu"])
    daemon.client.put_basket("pair", {"A0": 1, "A1": -1})
    daemon.client.publish(ticks[630:660])

    def served(client):
        assets = [(client.get_history(name), client.get_model(name).versions) for name in ("A0", "A1")]
        return assets, client.get_model("A0").pinned, client.get_forecast("A1", 5), client.list_baskets()

    before = served(daemon.client)
    daemon.kill()
    assert served(daemons(*flags, "--no-refit").client) == before


def test_kill_9_during_a_refit_leaves_no_worker_and_the_refit_is_done_again(daemons):
    daemon = daemons()
    eventually(lambda: daemon.events("a worker is ready"), 200)
    daemon.client.publish(market(30, 600))
    eventually(lambda: daemon.metric("refits_total") > 0)
    assert daemon.workers() and daemon.metric("refit_queue") > 0
    daemon.kill()
    client = daemons().client
    eventually(lambda: [one.parameter_version > 0 for one in client.list_assets()] == [True] * 30, 200)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_or_hung_worker_is_replaced(daemons, fault):
    daemon = daemons("--refit-timeout", 3)
    (worker,) = (line["pid"] for line in eventually(lambda: daemon.events("a worker is ready"), 200))
    os.kill(worker, fault)
    daemon.client.publish(market(1, 300))
    eventually(lambda: daemon.client.get("A0").parameter_version, 100)
    assert daemon.metric("worker_restarts_total") == 1
    assert worker not in daemon.workers()


@pytest.mark.skipif(not hasattr(os, "SCHED_IDLE"), reason="only Linux has idle priority")
@pytest.mark.parametrize("priority", ["low", "idle"])
def test_a_worker_runs_at_the_chosen_priority_and_the_daemon_does_not(daemons, priority):
    daemon = daemons("--worker-priority", priority)
    (worker,) = (line["pid"] for line in eventually(lambda: daemon.events("a worker is ready"), 200))
    assert os.getpriority(os.PRIO_PROCESS, worker) > os.getpriority(os.PRIO_PROCESS, daemon.process.pid)
    assert (os.sched_getscheduler(worker) == os.SCHED_IDLE) == (priority == "idle")
    assert os.sched_getscheduler(daemon.process.pid) != os.SCHED_IDLE


def test_a_second_daemon_on_the_directory_is_refused(daemons):
    daemons("--no-refit")
    second = command("serve", "--data-dir", daemons.data, *ANY_PORT)
    assert second.returncode == 1 and "another daemon" in second.stderr


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement).fetchall()


DAMAGE = {
    "altered": lambda data: execute(
        data / "state.sqlite", "UPDATE state SET value = zeroblob(9) WHERE rowid = 3"
    ),
    "record gone": lambda data: execute(
        data / "state.sqlite", "DELETE FROM state WHERE key = CAST('a/A0' AS BLOB)"
    ),
    "state gone": lambda data: (data / "state.sqlite").unlink(),
    "log gone": lambda data: (data / "log.sqlite").unlink(),
    "emptied": lambda data: (data / "state.sqlite").write_bytes(b""),
    "cut short": lambda data: os.truncate(data / "state.sqlite", 30_000),
    "overwritten": lambda data: (data / "log.sqlite").write_bytes(b"x" * 9000),
    "newer format": lambda data: execute(data / "state.sqlite", "PRAGMA user_version = 99"),
}


def test_damaged_data_stops_the_daemon_with_a_message(daemons):
    daemon = daemons("--no-refit")
    daemon.client.publish(market(3, 600))
    assert daemon.end() == 0
    files = {path: path.read_bytes() for path in daemons.data.iterdir()}
    for name, damage in DAMAGE.items():
        for path, content in files.items():
            path.write_bytes(content)
        damage(daemons.data)
        refused = command("serve", "--no-refit", "--data-dir", daemons.data, *ANY_PORT, timeout=60)
        assert (
            refused.returncode == 1 and "damaged" in refused.stderr and "Traceback" not in refused.stderr
        ), name


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux to limit another process")
def test_a_full_disk_gives_an_error_and_loses_nothing_acknowledged(daemons):
    ticks, acknowledged = market(20, 1500), []
    daemon = daemons("--no-refit", "--snapshot-interval", 0.2)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (400_000, resource.RLIM_INFINITY))
    publish_until_it_fails(daemon.client, ticks, acknowledged)
    with pytest.raises(grpc.RpcError) as raised:
        daemon.client.publish(ticks[len(acknowledged) :])
    assert raised.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert daemon.get("/readyz")[0] == 503
    assert bits(daemon.client.list_assets()) == undisturbed(acknowledged)

    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    assert daemon.ready().client.publish(ticks[len(acknowledged) :]).accepted == len(ticks) - len(
        acknowledged
    )
    daemon.kill()
    assert bits(daemons("--no-refit").client.list_assets()) == undisturbed(ticks)


def test_the_log_is_trimmed_and_rejections_are_listed_within_a_bound(daemons):
    daemon = daemons("--no-refit", "--snapshot-interval", 0.1)
    daemon.client.publish(ticks_of([0.01]) * 12_000 + [{"asset": "A", "price": -3}])
    eventually(lambda: execute(daemons.data / "log.sqlite", "SELECT count(*) FROM log") == [(0,)])
    listed = command("rejected", "--data-dir", daemons.data, "--limit", 99_999, "--json").stdout.splitlines()
    assert len(listed) == 10_000
    assert {json.loads(line)["reason"] for line in listed} == {"duplicate", "bad_price"}


def test_a_stalled_subscriber_holds_up_nobody_and_then_gets_the_latest(daemons):
    daemon, ticks = daemons("--no-refit"), market(500, 200)
    with stalled_subscriber(daemon) as catch_up:
        for first in range(0, len(ticks), 500):
            daemon.client.publish(ticks[first : first + 500])
            time.sleep(0.01)
        latest, received = catch_up(len(ticks))
    assert bits(latest) == undisturbed(ticks)
    assert received < len(ticks) / 2


def test_publishers_that_share_a_commit_each_get_their_own_receipt(daemons):
    daemon = daemons("--no-refit")

    def request(k):
        good = [Tick(asset=f"A{k}", time_unix_nanos=t + 1, log_return=0.01) for t in range(k + 1)]
        return PublishRequest(ticks=[*good, *good[-1:] * (k % 2), *[Tick(asset=f"A{k}", price=-1)] * (k % 3)])

    with (
        grpc.insecure_channel(daemon.grpc) as channel,
        contextlib.closing(sqlite3.connect(daemons.data / "log.sqlite")) as log,
    ):
        log.execute("BEGIN IMMEDIATE")  # holds up the first write, so the other publishes gather behind it
        stub = VolatilityServiceStub(channel)
        calls = [stub.Publish.future(request(k)) for k in range(40)]
        stub.ListBaskets(ListBasketsRequest(), timeout=30)
        log.rollback()
        for k, reply in enumerate(call.result(30) for call in calls):
            assert reply.accepted == k + 1
            assert Counter(reply.rejected) == Counter(duplicate=k % 2, bad_price=k % 3)
    assert daemon.metric("batch_seconds_count") < 40
