"""Real daemons and a real broker, as processes on loopback."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import grpc
from confluent_kafka import Consumer, ConsumerGroupTopicPartitions, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, ConfigSource, NewTopic
from prometheus_client.parser import text_string_to_metric_families

import volstream
from volstream.v1.service_pb2 import WatchRequest
from volstream.v1.service_pb2_grpc import VolatilityServiceStub

ROOT = Path(__file__).resolve().parents[2]
VOLSTREAM = [sys.executable, "-m", "volstream"]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def eventually(check, seconds=60.0, pause=0.05):
    """The first true result. A daemon that cannot answer yet counts as false."""
    deadline, last = time.monotonic() + seconds, None
    while time.monotonic() < deadline:
        try:
            if last := check():
                return last
        except (grpc.RpcError, OSError, KafkaException) as error:
            last = error
        time.sleep(pause)
    raise AssertionError(f"still {last!r} after {seconds} s")


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


def children(pid, command="."):
    listed = subprocess.run(["pgrep", "-P", str(pid), "-f", command], capture_output=True, text=True)
    return [int(child) for child in listed.stdout.split()]


def command(*arguments, **options):
    return subprocess.run([*VOLSTREAM, *map(str, arguments)], capture_output=True, text=True, **options)


def fetch(url, headers=None, opener=_DIRECT):
    try:
        with opener.open(urllib.request.Request(url, headers=headers or {}), timeout=10) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


@contextlib.contextmanager
def stalled_subscriber(daemon):
    """Reads nothing until it is told to catch up. That gives the latest estimates, and how many came."""
    small_window = [("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 16_384)]

    def catch_up(ticks):
        latest, received = {}, 0
        while sum(one.count for one in latest.values()) < ticks:
            estimates = next(stream).estimates
            latest |= {one.asset: one for one in estimates}
            received += len(estimates)
        return latest.values(), received

    with grpc.insecure_channel(daemon.grpc, small_window) as channel:
        stream = VolatilityServiceStub(channel).Watch(WatchRequest(), timeout=120)
        next(stream)
        yield catch_up


class Daemon:
    def __init__(self, log, flags, client=None, **options):
        self.log = log
        arguments = ["serve", "--grpc", "127.0.0.1:0", "--http", "127.0.0.1:0", *map(str, flags)]
        with log.open("w") as file:
            self.process = subprocess.Popen([*VOLSTREAM, *arguments], stderr=file, **options)

        def addresses():
            return [(line["grpc"], line["http"]) for line in self.events("listening") if "grpc" in line]

        eventually(lambda: addresses() or self.process.poll() is not None)
        assert addresses(), log.read_text()
        ((self.grpc, self.http),) = addresses()
        self.client = volstream.Client(self.grpc, **client or {})

    def events(self, message):
        lines = (json.loads(line) for line in self.log.read_text().split("\n")[:-1] if line.startswith("{"))
        return [line for line in lines if message in line["message"]]

    def get(self, path, headers=None):
        return fetch(f"http://{self.http}{path}", headers)

    def ready(self):
        eventually(lambda: self.process.poll() is not None or self.get("/readyz")[0] == 200, 200)
        assert self.process.poll() is None, self.log.read_text()
        return self

    def metric(self, name, **labels):
        samples = (
            s for family in text_string_to_metric_families(self.get("/metrics")[1]) for s in family.samples
        )
        return sum(
            s.value for s in samples if s.name == f"volstream_{name}" and labels.items() <= s.labels.items()
        )

    def workers(self):
        return children(self.process.pid, "volstream.worker_process")

    def gateway(self):
        (pid,) = eventually(lambda: children(self.process.pid, "volstream.gateway"))
        return pid

    def end(self, how=signal.SIGTERM):
        """Gives the exit code, once its workers and its gateway have gone too."""
        if self.process.poll() is None:
            others = children(self.process.pid)
            self.process.send_signal(how)
            self.process.wait(30)
            eventually(lambda: not any(map(is_running, others)), 20)
        return self.process.returncode

    def kill(self):
        self.end(signal.SIGKILL)


class Daemons(contextlib.AbstractContextManager):
    def __init__(self, directory):
        self.directory, self.data, self.all = directory, directory / "data", []

    def start(self, *flags, **options):
        log = self.directory / f"daemon-{len(self.all)}.log"
        self.all.append(daemon := Daemon(log, ["--data-dir", self.data, *flags], **options))
        return daemon

    def __call__(self, *flags, **options):
        return self.start(*flags, **options).ready()

    def __exit__(self, failure, *_):
        logs = [daemon.log.read_text() for daemon in self.all]
        for daemon, log in zip(self.all, logs, strict=True):
            daemon.client.close()
            daemon.kill()
            if "PYTEST_CURRENT_TEST" in os.environ:
                print(daemon.log, log[-6000:], sep="\n")
        # aiokafka logs its own tracebacks during an outage.
        ours = [line for log in logs for line in log.split("\n") if '"logger": "aiokafka' not in line]
        assert failure or not [line for line in ours if "Traceback" in line and "aiokafka" not in line]


class Broker(contextlib.AbstractContextManager):
    def __init__(self, directory, *overrides, port=None):
        self.directory, self.overrides, self.port = directory, overrides, port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.config = {"bootstrap.servers": self.address, "log_level": 0}
        self.process, self._topics = None, 0

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def launch(self):
        environment = os.environ | {"KAFKA_DATA_DIR": str(self.directory), "PYTHON": sys.executable}
        self.directory.mkdir(exist_ok=True)
        with (self.directory / "output").open("a") as output:
            self.process = subprocess.Popen(
                [ROOT / "scripts/kafka", str(self.port), *self.overrides],
                env=environment,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self.admin = AdminClient(self.config | {"reconnect.backoff.max.ms": 200})

    def start(self):
        self.launch()
        eventually(lambda: self.process.poll() is not None or self.admin.list_topics(timeout=1).brokers, 300)
        assert self.process.poll() is None, (self.directory / "output").read_text()

    def kill(self):
        if self.process and self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    def create(self, partitions=1, name=None, config=None):
        self._topics += 1
        name = name or f"ticks-{self._topics}"
        self.admin.create_topics([NewTopic(name, partitions, config=config or {})])[name].result()
        eventually(lambda: name in self.admin.list_topics(timeout=5).topics)
        return name

    def delete(self, topic):
        self.admin.delete_topics([topic])[topic].result()

    def settings(self, topic):
        """Those that were chosen for this very topic."""
        (described,) = self.admin.describe_configs([ConfigResource("topic", topic)]).values()
        own = ConfigSource.DYNAMIC_TOPIC_CONFIG.value
        return {name: entry.value for name, entry in described.result().items() if entry.source == own}

    def segment(self, topic):
        """The first file of the first partition."""
        return min((self.directory / "log" / f"{topic}-0").glob("*.log"))

    def committed(self, group, topic):
        """How many offsets the group's snapshots cover."""
        (listed,) = self.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)]).values()
        return sum(one.offset for one in listed.result().topic_partitions if one.topic == topic)

    def flags(self, topic):
        return ["--kafka", self.address, "--topic", topic, "--session-timeout", 3, "--snapshot-interval", 0.3]

    def send(self, topic, records, **config):
        """Each record is a value, or the keywords of `produce`."""
        producer, failures = Producer(self.config | {"enable.idempotence": True} | config), []
        for record in records:
            fields = record if isinstance(record, dict) else {"value": record}
            producer.produce(topic, on_delivery=lambda error, _: error and failures.append(error), **fields)
            if len(producer) > 50_000:
                producer.flush(60)
        assert producer.flush(60) == 0
        assert not failures

    def read(self, topic):
        """Every committed record."""
        consumer = Consumer(
            self.config | {"group.id": "reader", "enable.partition.eof": True, "enable.auto.commit": False}
        )
        partitions = consumer.list_topics(timeout=10).topics[topic].partitions
        consumer.assign([TopicPartition(topic, partition, -2) for partition in partitions])
        records, ended = [], set()
        while len(ended) < len(partitions):
            record = consumer.poll(30)
            (ended.add(record.partition()) if record.error() else records.append(record))
        consumer.close()
        return records
