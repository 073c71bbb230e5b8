"""Three daemons on three brokers, under faults drawn from a seed, and the check of what they end up serving.

The seed fixes the ticks' values and the faults, but not timing. Refits, and bars that the clock closes, land
where timing puts them. So the end state is compared with a replay of the input and of the committed journal.
"""

import contextlib
import itertools
import json
import math
import os
import random
import resource
import signal
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import msgspec
from confluent_kafka import ElectionType, Producer

from tests.support.processes import children, eventually, is_running
from tests.support.ticks import DAY, START, bits
from volstream.baskets.surprises import FETCHED, Surprises
from volstream.engine.columns import Columns, recent
from volstream.engine.engine import Engine
from volstream.feeds.decode import Loose, decode
from volstream.queries import messages
from volstream.settings import load_settings
from volstream.store.records import unseal
from volstream.store.shard import Entry

TOPIC, STATE, PARTITIONS = "ticks", "volstream-ticks.state", 6
SESSION_SECONDS = 3
_ROUND_SECONDS, _FIRST_ROUNDS, _PATIENCE = 0.2, 250, 240
_TURNS = ("daemons", "connections", "workers", "brokers", "connections")
_TURNS += ("connections", "daemons", "connections", "workers", "connections")
"""A broker takes longest to come back, so it gets one turn in ten."""
SETTINGS = {
    "assets": json.dumps(
        [{"pattern": "C*", "corrections": True}, {"pattern": "B*", "bar": "1s", "lateness": "1s"}]
    ),
    "baskets": json.dumps([{"name": "all", "members": [f"C{k}" for k in range(PARTITIONS)]}]),
    "peers": "all",
    "window": "500",
    "workers": "1",
    "topic": TOPIC,
    "session_timeout": str(SESSION_SECONDS),
    "snapshot_interval": "1",
}


class Feed(threading.Thread):
    """Each round gives every partition k these ticks.

    Rk and Pk have no times, so a tick that was applied twice would not be refused as a duplicate. Ck is
    corrected now and then. Bk has prices, and pauses for long enough that the clock closes its bar.
    """

    def __init__(self, cluster, seed):
        super().__init__(daemon=True)
        self._producer = Producer(cluster.config | {"enable.idempotence": True, "message.timeout.ms": 0})
        self._rng, self._prices, self._failures = random.Random(seed), [100.0] * PARTITIONS, []
        self.rounds, self.ticks, self._stopping = 0, 0, threading.Event()
        for _ in range(_FIRST_ROUNDS):
            self._send_round()

    def _ticks(self, k):
        rng, day = self._rng, START + DAY * self.rounds
        yield {"asset": f"R{k}", "return": rng.gauss(0, 0.01)}
        yield {"asset": f"C{k}", "time": day, "return": rng.gauss(0, 0.01)}
        if self.rounds % 10 == 9:
            yield {"asset": f"C{k}", "time": day - DAY * rng.randrange(3), "return": rng.gauss(0, 0.01)}
        if self.rounds < 5:
            yield {"asset": f"P{k}", "return": rng.gauss(0, 0.01)}
        if self.rounds >= _FIRST_ROUNDS and (self.rounds + 7 * k) % 50 < 25:
            self._prices[k] *= 1 + rng.gauss(0, 0.001)
            yield {"asset": f"B{k}", "time": round(time.time(), 3), "price": self._prices[k]}

    def _send_round(self):
        for k in range(PARTITIONS):
            for tick in self._ticks(k):
                self._producer.produce(TOPIC, json.dumps(tick), partition=k, on_delivery=self._delivered)
                self.ticks += 1
        self._producer.poll(0)
        self.rounds += 1

    def _delivered(self, error, _):
        if error:
            self._failures.append(error)

    def run(self):
        while not self._stopping.wait(_ROUND_SECONDS):
            self._send_round()

    def stop(self):
        self._stopping.set()
        self.join()

    def flush(self):
        assert self._producer.flush(_PATIENCE) == 0 and not self._failures, self._failures


class Report(NamedTuple):
    recoveries: dict[str, list[float]]
    """Seconds, by kind of fault."""
    ticks: int
    lost: int
    doubled: int
    differing: list[str]
    """The assets whose estimate or history is not that of the replay."""
    journal: Counter
    """Commands, by kind."""
    false_alarms: list[dict]
    """Lines of the logs that claim a loss of input or state."""


def replay(cluster):
    """What an engine that meets no fault makes of the input and the journal. Also counts the commands."""
    settings, reader = load_settings(flags=SETTINGS, environment={}), cluster.brokers[0]
    steps, commands, expected = defaultdict(list), Counter(), {}
    for record in reader.read(STATE):
        if record.key().startswith(b"j/") and record.value():
            entry = msgspec.msgpack.decode(unseal(record.key(), record.value()), type=Entry)
            steps[record.partition()] += [(entry.position, command) for command in entry.commands]
            commands.update(type(command).__name__ for command in entry.commands)
    for record in reader.read(TOPIC):
        loose = Loose(record.offset(), record.value(), record.timestamp()[1], record.key())
        steps[record.partition()].append((record.offset(), loose))
    engines = [Engine(settings, partition) for partition in range(PARTITIONS)]
    for partition, engine in enumerate(engines):
        # The sort is stable, so commands stay in order, and before the record at their position.
        for _, step in sorted(steps[partition], key=lambda pair: pair[0]):
            if isinstance(step, Loose):
                engine.apply(decode([step], marks_refusals=True)[0], time.time())
            else:
                engine.execute(step)
    lifts = _lifts(settings.baskets[0], engines)
    for engine in engines:
        for name, asset in engine.assets.items():
            estimate = messages.estimate(asset, engine.partition, False)
            estimate.next_volatility *= math.exp(0.5 * lifts.get(name, 0.0))
            expected[name] = _holding(estimate, messages.history(asset.history(0), asset.count))
    return expected, commands


def _lifts(basket, engines):
    """What its peers add to each member, worked out in one go. The daemons get there tick by tick."""
    surprises = Surprises(basket)
    parts = [part for one in engines for part in recent(one, basket.members, surprises.counts, FETCHED)]
    surprises.add(Columns.join(parts))
    assert surprises.lifts.all()
    return dict(zip(basket.members, surprises.lifts.tolist(), strict=True))


def _holding(estimate, history):
    return bits([estimate]), estimate.parameter_version, [point.SerializeToString() for point in history]


def _served(client):
    replies = (client.get_history(one.asset) for one in client.list_assets())
    return {reply.estimate.asset: _holding(reply.estimate, reply.points) for reply in replies}


class Run:
    """Each fault is a generator. It does the harm, yields while the service recovers, and then undoes it.

    Daemons, workers, brokers and connections take turns. The next fault does not wait for the undoing, so it
    may strike while a daemon or a broker is still coming back.
    """

    def __init__(self, cluster, daemons, seed):
        self._cluster, self._daemons, self._rng = cluster, daemons, random.Random(seed)
        cluster.create(TOPIC, PARTITIONS)
        # The check needs every journal entry, also those that snapshots have since deleted.
        cluster.create(STATE, PARTITIONS, {"cleanup.policy": "compact", "min.compaction.lag.ms": str(10**10)})
        self._feed = Feed(cluster, seed)
        self._group = [self._start() for _ in range(3)]
        self._faults = {
            "daemons": {
                "a daemon is killed": lambda: self._end_daemon(signal.SIGKILL),
                "a daemon leaves": lambda: self._end_daemon(signal.SIGTERM),
                "a fourth daemon joins": self._join,
                "a daemon freezes": lambda: self._freeze(os.kill, self._victim().process.pid),
            },
            "workers": {
                "a worker is killed": self._kill_worker,
                "a worker freezes": lambda: self._freeze(os.kill, self._worker()),
            },
            "brokers": {
                "a broker is killed": lambda: self._end_broker(lambda pid: os.kill(pid, signal.SIGKILL)),
                "a broker freezes": lambda: self._freeze(os.killpg, self._broker().process.pid),
                "a broker's disk is full": lambda: self._end_broker(_forbid_writes),
                "leaders change": self._change_leaders,
            },
            "connections": {"connections are cut": self._cut},
        }

    def _start(self):
        flags = [part for name, value in SETTINGS.items() for part in (f"--{name.replace('_', '-')}", value)]
        return self._daemons.start("--kafka", self._cluster.address, *flags)

    def _victim(self):
        """Moves it to the end of the group, whose first member is the one that is asked."""
        self._wait_for_group()
        self._group.append(self._group.pop(self._rng.randrange(len(self._group))))
        return self._group[-1]

    def _worker(self):
        """Of a daemon other than the latest victim. A dead one is replaced when it is next needed."""
        others = self._rng.sample(self._group[:-1], 2)

        def running():
            if not (workers := [pid for one in others for pid in one.workers() if is_running(pid)]):
                for k in range(PARTITIONS):
                    others[0].client.refit(f"R{k}")
            return workers

        return eventually(running, _PATIENCE, 0.2)[0]

    def _broker(self):
        """Waits for the one that was harmed before, since the cluster can do without only one."""
        self._cluster.wait_until_whole()
        return self._rng.choice(self._cluster.brokers)

    def _end_daemon(self, how):
        (victim := self._victim()).process.send_signal(how)
        yield
        assert victim.process.wait(60) == (0 if how == signal.SIGTERM else -how), victim.log.read_text()
        victim.client.close()
        self._group[-1] = self._start()

    def _join(self):
        self._wait_for_group()
        guest = self._start().ready()
        yield
        assert guest.end() == 0
        guest.client.close()

    def _freeze(self, send, pid):
        def wake():
            with contextlib.suppress(ProcessLookupError):  # a worker goes with its daemon
                send(pid, signal.SIGCONT)

        send(pid, signal.SIGSTOP)
        thaw = threading.Timer(self._rng.uniform(0.2, 2.5) * SESSION_SECONDS, wake)
        thaw.start()
        yield
        thaw.join()

    def _kill_worker(self):
        os.kill(self._worker(), signal.SIGKILL)
        yield

    def _cut(self):
        for relay in self._rng.sample(self._cluster.relays, self._rng.randint(1, 3)):
            relay.cut()
        yield

    def _end_broker(self, harm, broker=None):
        broker = broker or self._broker()
        harm(children(broker.process.pid)[0])
        yield
        broker.process.wait(_PATIENCE)
        broker.launch()

    def _change_leaders(self):
        """Back to the preferred ones. If they all lead already, a broker hands over and restarts."""
        broker = self._broker()
        if all(one.leader == one.replicas[0] for one in self._cluster.partitions().values()):
            yield from self._end_broker(lambda pid: os.kill(pid, signal.SIGTERM), broker)
        else:
            self._cluster.admin.elect_leaders(ElectionType.PREFERRED).result()
            yield

    def _wait_for_service(self):
        """Until every partition serves a tick that is sent from now on, and has committed a command."""
        daemon, rounds = self._group[0], self._feed.rounds

        def is_served(k):
            assert all(one.process.poll() is None for one in self._group[:-1]), "a daemon has ended"
            return daemon.client.get(f"R{k}").count > rounds and daemon.client.set_parameters(f"P{k}", {})

        with ThreadPoolExecutor(PARTITIONS) as threads:
            list(threads.map(lambda k: eventually(lambda: is_served(k), _PATIENCE, 0.2), range(PARTITIONS)))

    def _wait_for_group(self):
        share = PARTITIONS // len(self._group)
        eventually(
            lambda: all(one.ready().metric("partitions") == share for one in self._group), _PATIENCE, 0.2
        )

    def _kinds(self):
        """A part of the system, and one of its faults."""
        for part in itertools.cycle(_TURNS):
            yield part, self._rng.choice(sorted(self._faults[part]))

    def inject(self, count, seconds=float("inf"), tell=print):
        """`count` faults, or as many as begin within `seconds`."""
        recoveries, undoing, threads = defaultdict(list), {}, ThreadPoolExecutor(len(self._faults))
        self._feed.start()
        try:
            self._wait_for_group()
            eventually(lambda: self._group[0].client.get_basket("all"), _PATIENCE, 0.5)
            eventually(
                lambda: any(e.parameter_version for e in self._group[0].client.list_assets()), _PATIENCE
            )
            until = time.monotonic() + seconds
            for number, (part, kind) in enumerate(itertools.islice(self._kinds(), count), 1):
                if part in undoing:
                    undoing[part].result()
                next(fault := self._faults[part][kind]())
                started = time.monotonic()
                self._wait_for_service()
                recoveries[kind].append(time.monotonic() - started)
                tell(f"{number}: {kind}; recovered in {recoveries[kind][-1]:.1f} s")
                undoing[part] = threads.submit(next, fault, None)
                if time.monotonic() > until:
                    break
            for last in undoing.values():
                last.result()
            self._wait_for_group()
        finally:
            threads.shutdown()
            self._feed.stop()
        self._feed.flush()
        self._cluster.wait_until_whole()
        return self._check(recoveries)

    def _check(self, recoveries):
        client, deadline = self._group[0].client, time.monotonic() + 90
        while True:  # the last ticks, refits and bars are still landing
            expected, journal = replay(self._cluster)
            served = eventually(lambda: _served(client), _PATIENCE)
            differing = sorted(name for name in expected | served if served.get(name) != expected.get(name))
            if not differing or time.monotonic() > deadline:
                break
        counts = {one.asset: one.count for one in eventually(client.list_assets)}
        surplus = [counts[f"{kind}{k}"] - self._feed.rounds for kind in "RC" for k in range(PARTITIONS)]
        lost, doubled = -sum(min(one, 0) for one in surplus), sum(max(one, 0) for one in surplus)
        for daemon in self._group:
            eventually(lambda d=daemon: d.client.get_basket("all").estimate.covered_weight > 0.999, _PATIENCE)
        alarms = [line for one in self._daemons.all for line in one.events("") if _is_alarm(json.dumps(line))]
        return Report(recoveries, self._feed.ticks, lost, doubled, differing, journal, alarms)


def _is_alarm(line):
    return any(words in line for words in ("the input was", "has lost", "expired", "damaged", "been deleted"))


def _forbid_writes(pid):
    """Every write to a file then fails, as on a full disk, and the broker halts."""
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, 0))
