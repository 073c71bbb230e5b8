"""The Kafka backend. Each part starts afresh after a failure, while the node serves its last values."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import Any

from volstream.errors import Unavailable, WrongState
from volstream.kafka import topics
from volstream.kafka.connection import Connections, explain
from volstream.kafka.control import Control
from volstream.kafka.fetching import Fetcher
from volstream.kafka.membership import Member
from volstream.kafka.output import publish_estimates
from volstream.kafka.owner import Owner
from volstream.kafka.protocol import TopicInfo
from volstream.metrics.logs import event
from volstream.node import Node
from volstream.settings import Basket

_RETRY_SECONDS, _PROBE_SECONDS, _SETTINGS_CHECK_SECONDS = 1.0, 2.0, 10.0
_LAST_SNAPSHOT_SECONDS = 5.0


class Kafka:
    """The back end that reads a topic as one instance of a group."""

    def __init__(self, node: Node) -> None:
        self._node, self._topics = node, topics.Topics.of(node.settings)
        self._connections = Connections(node.settings)
        self._fetcher = Fetcher(self._connections)
        self._control = Control(node, self._connections, self._fetcher, self._claimed_elsewhere)
        self._member = Member(node, self._connections, self.stop, self._take_assignment)
        self._owners: dict[int, Owner] = {}
        self._running: dict[int, asyncio.Task[None]] = {}
        self._tasks = asyncio.TaskGroup()
        self._found: dict[str, TopicInfo] = {}
        self._has_topics, self._risks, self._check_settings_at = asyncio.Event(), set[str](), 0.0
        node.readiness.report("broker", "not connected yet")

    async def run(self) -> None:
        """Until cancelled."""
        node = self._node
        async with self._tasks as tasks:
            tasks.create_task(self._keep_up("broker", self._probe))
            await self._has_topics.wait()
            tasks.create_task(self._keep_up("fetching", self._fetcher.run))
            tasks.create_task(self._keep_up("control", self._control.follow))
            await self._control.caught_up.wait()
            self._count_partitions()
            tasks.create_task(self._keep_up("group", self._member.run))
            if self._topics.output:
                tasks.create_task(self._keep_up("output", lambda: publish_estimates(node, self._connections)))

    async def _keep_up(self, part: str, work: Callable[[], Awaitable[None]]) -> None:
        readiness, loop = self._node.readiness, asyncio.get_running_loop()
        while True:
            # A part that has run this long has recovered. The probe says so itself.
            recovered = loop.call_later(_RETRY_SECONDS, lambda: part == "broker" or readiness.clear(part))
            try:
                await work()
            except Exception as error:
                self._report(part, explain(error))
            finally:
                recovered.cancel()
            await asyncio.sleep(_RETRY_SECONDS)

    def _report(self, part: str, problem: str) -> None:
        if self._node.readiness.report(part, problem):
            event(logging.ERROR, "Kafka trouble; retrying", part=part, reason=problem)

    async def _probe(self) -> None:
        """To a consumer, a lost broker looks like a quiet topic. This asks."""
        readiness = self._node.readiness
        async with self._connections.admin() as admin:
            while True:
                try:
                    is_final = await self._look_at_topics(admin)
                except topics.TopicsMissing as error:
                    self._report("topics", str(error))
                    is_final = True
                if readiness.clear("broker"):
                    event(logging.INFO, "connected to Kafka")
                await asyncio.sleep(_PROBE_SECONDS if is_final else 0.1)

    async def _look_at_topics(self, admin: Any) -> bool:
        """Says whether they were all there. Raises TopicsMissing."""
        before = self._found
        if not (found := await topics.ensure(admin, self._node.settings, create_input=not before)):
            return False
        if time.monotonic() >= self._check_settings_at:
            risks = await topics.check_settings(admin, self._topics, found)
            for risk in sorted(risks - self._risks):
                event(logging.WARNING, "a topic's settings are risky", reason=risk)
            self._risks, self._check_settings_at = risks, time.monotonic() + _SETTINGS_CHECK_SECONDS
        self._found = found
        self._node.readiness.clear("topics")
        self._has_topics.set()
        for name in (self._topics.state, self._topics.control):
            if before and before[name].id != found[name].id:
                self._note_replaced(name)
        if self._node.partitions.count:
            self._count_partitions()
        return True

    def _note_replaced(self, topic: str) -> None:
        self._node.metrics.input_faults.labels("state_lost").inc()
        event(logging.ERROR, "a topic of the group was deleted, and is now empty", topic=topic)
        if topic == self._topics.control:
            self._tasks.create_task(self._refill_control())
        else:
            for owner in self._owners.values():
                owner.confirm()

    async def _refill_control(self) -> None:
        while True:
            try:
                return await self._control.write_again(self._owners.keys())
            except Unavailable:
                await asyncio.sleep(_RETRY_SECONDS)

    def _count_partitions(self) -> None:
        """The count never falls: the state of the partitions that went would be left behind in silence."""
        partitions, size = self._node.partitions, len(self._found[self._topics.input].leaders)
        if 0 < partitions.count < size:
            self._node.metrics.input_faults.labels("partitions_added").inc()
            about = {"before": partitions.count, "now": size}
            event(logging.WARNING, "the input has more partitions, so assets may move", **about)
        partitions.count = max(partitions.count, size, self._control.claimed_partitions)
        if size < partitions.count:
            advice = f"please raise {self._topics.input} from {size} to {partitions.count} partitions"
            self._report("input", f"{advice}, as it had before. Nothing is read until then")
        else:
            self._node.readiness.clear("input")

    async def _take_assignment(self, assignment: set[int]) -> None:
        node, leaving = self._node, []
        for partition in self._owners.keys() - assignment:
            del self._owners[partition]
            leaving.append(self._running.pop(partition))
            leaving[-1].cancel()
        if leaving:
            await asyncio.wait(leaving)
        for owner in self._owners.values():
            owner.assigned_again()
        for partition in assignment - self._owners.keys():
            owner = Owner(
                node, self._connections, self._fetcher, self._control, partition, self._member.settled
            )
            # Later loads leave the instance ready, or one rebalance would take them all out of service.
            if "start" in node.readiness.problems:
                owner.hold_readiness()
            self._owners[partition], self._running[partition] = owner, self._tasks.create_task(owner.run())
        node.readiness.clear("start")

    def _claimed_elsewhere(self, partition: int) -> None:
        if partition in self._owners:
            self._owners[partition].confirm()

    async def stop(self) -> None:
        """Take a snapshot of each partition, so that its next owner has little to replay."""
        if self._owners and "broker" not in self._node.readiness.problems:
            saving = [asyncio.create_task(owner.save()) for owner in self._owners.values()]
            await asyncio.wait(saving, timeout=_LAST_SNAPSHOT_SECONDS)

    async def publish(self, batch: bytes) -> tuple[int, dict[str, int], int]:
        """Always refused: ticks come through the topic."""
        raise WrongState(f"this daemon reads the Kafka topic {self._topics.input}; publish there")

    async def save_basket(self, name: str, basket: Basket | None) -> None:
        """Tell the group of a basket. None deletes."""
        await self._control.write({f"basket/{name}": basket})

    async def save_split(self, name: str, is_split: bool) -> None:
        """Tell the group whether an asset is on several partitions."""
        await self._control.write({f"split/{name}": is_split or None})
