"""The Kafka backend. Each part starts afresh after a failure, while the node serves its last values."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from volstream.errors import WrongState
from volstream.kafka import topics
from volstream.kafka.connection import FAILURES, Connections, describe, forbid_topic_creation
from volstream.kafka.control import Control
from volstream.kafka.fetching import Fetcher
from volstream.kafka.membership import take_part
from volstream.kafka.output import publish_estimates
from volstream.kafka.owner import Owner
from volstream.metrics.logs import event
from volstream.node import Node
from volstream.settings import Basket

_RETRY_SECONDS, _PROBE_SECONDS, _PROBE_TIMEOUT = 1.0, 1.0, 5.0
_LAST_SNAPSHOT_SECONDS = 5.0


class Kafka:
    """The back end that reads a topic as one instance of a group."""

    def __init__(self, node: Node) -> None:
        self._node, self._topics = node, topics.Topics.of(node.settings)
        self._connections = Connections(node.settings)
        forbid_topic_creation()
        self._fetcher = Fetcher(self._connections)
        self._control = Control(node, self._connections, self._fetcher, self._claimed_elsewhere)
        self._owners: dict[int, Owner] = {}
        self._assignment: set[int] = set()
        self._size = 0
        self._has_topics, self._assigned, self._settled = asyncio.Event(), asyncio.Event(), asyncio.Event()
        node.readiness.report("broker", "not connected yet")

    async def run(self) -> None:
        node = self._node
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_up("broker", self._probe))
            await self._has_topics.wait()
            tasks.create_task(self._keep_up("fetching", self._fetcher.run))
            tasks.create_task(self._keep_up("control", self._control.follow))
            await self._control.caught_up.wait()
            node.partitions.count = self._size
            tasks.create_task(self._keep_up("group", self._take_part))
            if self._topics.output:
                tasks.create_task(self._keep_up("output", lambda: publish_estimates(node, self._connections)))
            await self._follow_assignment(tasks)

    async def _keep_up(self, part: str, work: Callable[[], Awaitable[None]]) -> None:
        readiness, loop = self._node.readiness, asyncio.get_running_loop()
        while True:
            # A part that has run this long has recovered. The probe says so itself.
            recovered = loop.call_later(_PROBE_SECONDS, lambda: part == "broker" or readiness.clear(part))
            try:
                await work()
            except FAILURES as error:
                self._report(part, describe(error))
            finally:
                recovered.cancel()
            await asyncio.sleep(_RETRY_SECONDS)

    def _report(self, part: str, problem: str) -> None:
        if self._node.readiness.report(part, problem):
            event(logging.ERROR, "Kafka trouble; retrying", part=part, reason=problem)

    async def _probe(self) -> None:
        """To a consumer, a lost broker looks like a quiet topic. This asks."""
        node, checked = self._node, False
        async with self._connections.admin() as admin:
            while True:
                size = 0
                try:
                    async with asyncio.timeout(_PROBE_TIMEOUT):
                        size = await topics.ensure(admin, self._topics, create_input=not self._size)
                        if size and not checked:
                            await topics.check_compacted(admin, self._topics)
                            checked = True
                except topics.TopicsMissing as error:
                    self._report("topics", str(error))
                    size = -1
                if node.readiness.clear("broker"):
                    event(logging.INFO, "connected to Kafka")
                if size > 0:
                    node.readiness.clear("topics")
                    self._resize(size)
                await asyncio.sleep(_PROBE_SECONDS if size else 0.1)

    def _resize(self, size: int) -> None:
        if 0 < self._size < size:
            self._node.metrics.input_faults.labels("partitions_added").inc()
            event(
                logging.WARNING,
                "the input has more partitions, so assets may move",
                before=self._size,
                now=size,
            )
        self._size = size
        if self._node.partitions.count:
            self._node.partitions.count = size
        self._has_topics.set()

    async def _take_part(self) -> None:
        try:
            await take_part(self._node.settings, self._connections, self._revoked, self._assign)
        finally:
            self._settled.clear()

    async def _revoked(self) -> None:
        self._settled.clear()
        await self.stop()

    def _assign(self, partitions: set[int]) -> None:
        self._assignment = partitions
        self._assigned.set()

    async def _follow_assignment(self, tasks: asyncio.TaskGroup) -> None:
        running: dict[int, asyncio.Task[None]] = {}
        while True:
            await self._assigned.wait()
            self._assigned.clear()
            # While the input is deleted nobody is assigned anything, and the last values stay in service.
            if not self._assignment and not await self._input_exists():
                continue
            leaving = [running.pop(partition) for partition in running.keys() - self._assignment]
            self._owners = {
                partition: owner for partition, owner in self._owners.items() if partition in running
            }
            for task in leaving:
                task.cancel()
            if leaving:
                await asyncio.wait(leaving)
            for owner in self._owners.values():
                owner.confirm()
            for partition in self._assignment - running.keys():
                owner = Owner(
                    self._node, self._connections, self._fetcher, self._control, partition, self._settled
                )
                self._owners[partition], running[partition] = owner, tasks.create_task(owner.run())
            self._settled.set()
            self._node.readiness.clear("start")

    async def _input_exists(self) -> bool:
        with contextlib.suppress(topics.TopicsMissing, *FAILURES):
            async with self._connections.admin() as admin:
                return bool(await topics.partition_counts(admin, [self._topics.input]))
        return True

    def _claimed_elsewhere(self, partition: int) -> None:
        if partition in self._owners:
            self._owners[partition].confirm()

    async def stop(self) -> None:
        if self._owners and "broker" not in self._node.readiness.problems:
            saving = [asyncio.create_task(owner.save()) for owner in self._owners.values()]
            await asyncio.wait(saving, timeout=_LAST_SNAPSHOT_SECONDS)

    async def publish(self, batch: bytes) -> tuple[int, dict[str, int], int]:
        raise WrongState(f"this daemon reads the Kafka topic {self._topics.input}; publish there")

    async def save_basket(self, name: str, basket: Basket | None) -> None:
        await self._control.write(f"basket/{name}", basket)

    async def save_split(self, name: str, is_split: bool) -> None:
        await self._control.write(f"split/{name}", is_split or None)
