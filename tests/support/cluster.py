"""Three real brokers that replicate, each behind a relay whose connections can be cut."""

import contextlib
import socket
import threading

from confluent_kafka.admin import AdminClient, NewTopic

from tests.support.processes import Broker, eventually, free_port


class Relay(contextlib.AbstractContextManager):
    """Passes connections on to a port of loopback."""

    def __init__(self, target):
        self._target, self._open = target, set()
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._connect, args=(self._server.accept()[0],), daemon=True).start()

    def _connect(self, near):
        with contextlib.suppress(OSError), near, socket.create_connection(("127.0.0.1", self._target)) as far:
            self._open.add(near)
            (back := threading.Thread(target=self._copy, args=(far, near), daemon=True)).start()
            self._copy(near, far)
            back.join()
        self._open.discard(near)

    def _copy(self, source, sink):
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while chunk := source.recv(2**16):
                sink.sendall(chunk)
        _shut(source, sink)

    def cut(self):
        _shut(*self._open.copy())

    def __exit__(self, *_):
        _shut(self._server)
        self._server.close()
        self.cut()


def _shut(*sockets):
    for one in sockets:
        with contextlib.suppress(OSError):
            one.shutdown(socket.SHUT_RDWR)


class Cluster(contextlib.ExitStack):
    """Daemons use `address`, and so go through the relays. Everything else goes straight to the brokers."""

    def __init__(self, directory):
        super().__init__()
        self.directory, self.brokers, self.relays = directory, [], []

    def __enter__(self):
        with contextlib.ExitStack() as unless_started:
            unless_started.callback(self.close)
            self._start()
            unless_started.pop_all()
        return self

    def _start(self):
        # Below the range from which the system gives ports to others while a broker is down.
        ports = iter(_unused_ports(9))
        controllers = [next(ports) for _ in range(3)]
        voters = ",".join(f"{number}@127.0.0.1:{port}" for number, port in enumerate(controllers, 1))
        for number, controller in enumerate(controllers, 1):
            port, relayed = next(ports), next(ports)
            self.relays.append(relay := self.enter_context(Relay(relayed)))
            direct = f"PLAINTEXT://127.0.0.1:{port}"
            overrides = (
                f"node.id={number}",
                f"controller.quorum.voters={voters}",
                f"listeners={direct},RELAYED://127.0.0.1:{relayed},CONTROLLER://127.0.0.1:{controller}",
                f"advertised.listeners={direct},RELAYED://127.0.0.1:{relay.port}",
                "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,RELAYED:PLAINTEXT,CONTROLLER:PLAINTEXT",
                "offsets.topic.replication.factor=3",
                "transaction.state.log.replication.factor=3",
                "transaction.state.log.min.isr=2",
                "transaction.state.log.num.partitions=3",
                "min.insync.replicas=2",
                "auto.leader.rebalance.enable=false",
                "broker.heartbeat.interval.ms=500",
                "broker.session.timeout.ms=3000",
            )
            self.brokers.append(broker := Broker(self.directory / f"kafka-{number}", *overrides, port=port))
            self.callback(broker.kill)
            broker.launch()
        self.address = ",".join(f"127.0.0.1:{relay.port}" for relay in self.relays)
        self.config = {"bootstrap.servers": ",".join(one.address for one in self.brokers), "log_level": 0}
        self.admin = AdminClient(self.config | {"reconnect.backoff.max.ms": 500})
        self.wait_until_whole()

    def partitions(self):
        topics = self.admin.list_topics(timeout=3).topics
        return {(name, n): one for name, topic in topics.items() for n, one in topic.partitions.items()}

    def wait_until_whole(self):
        """Until every broker is up, and every replica in step."""

        def is_whole():
            for broker in self.brokers:
                assert broker.process.poll() is None, (broker.directory / "output").read_text()[-3000:]
                socket.create_connection(("127.0.0.1", broker.port)).close()
            in_step = all(len(one.isrs) == len(one.replicas) for one in self.partitions().values())
            return in_step and len(self.admin.list_topics(timeout=3).brokers) == 3

        eventually(is_whole, 300, 0.3)

    def create(self, name, partitions, config=None):
        self.admin.create_topics([NewTopic(name, partitions, 3, config=config or {})])[name].result()
        eventually(lambda: (name, 0) in self.partitions())


def _unused_ports(count):
    found, port = [], 10_000 + free_port() % 2000 * 10
    while len(found) < count:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port := port + 1)):
            found.append(port)
    return found
