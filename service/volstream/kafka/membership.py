"""Membership of the consumer group, which decides who should own each partition.

The member reads nothing, so a rebalance does not interrupt the partitions that stay. Safety never rests on
the assignment: it rests on fencing. This speaks the group protocol itself, because aiokafka's consumer cannot
offer two strategies, and so could not join a group that still has instances of the first release.
"""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec
from aiokafka import errors
from aiokafka.client import ConnectionGroup, CoordinationType
from aiokafka.coordinator.protocol import ConsumerProtocol
from aiokafka.protocol.group import HeartbeatRequest, JoinGroupRequest, LeaveGroupRequest, SyncGroupRequest

from volstream.kafka.assignment import Holding, assign
from volstream.kafka.connection import ANSWER_SECONDS, FAILURES, REQUEST_SECONDS, Connections
from volstream.node import Node

_STRATEGY = "roundrobin"
"""Only a name, which all members must share. It is the one that the first release used."""
_REBALANCE_MS = 10_000
_RETRY_SECONDS, _LEAVE_SECONDS = 0.1, 2.0
_MUST_REJOIN = (errors.RebalanceInProgressError, errors.IllegalGenerationError, errors.UnknownMemberIdError)


def _holding(metadata: bytes) -> Holding | None:
    told = ConsumerProtocol.METADATA.decode(metadata).user_data
    return msgspec.msgpack.decode(told, type=Holding) if told else None


class Member:
    """This instance's place in the group.

    `save` is awaited before each rebalance, and `assigned` is given the partitions after it.
    """

    def __init__(
        self,
        node: Node,
        connections: Connections,
        save: Callable[[], Awaitable[None]],
        assigned: Callable[[set[int]], Awaitable[None]],
    ) -> None:
        self._settings, self._partitions, self._connections = node.settings, node.partitions, connections
        self._save, self._assigned, self._group = save, assigned, node.settings.group_id
        self._heartbeat_seconds = min(node.settings.session_timeout / 4, 0.5)
        self._client: Any = None
        self._coordinator: int | None = None
        self._id, self._holding, self._must_join = "", Holding(0), True
        self.settled = asyncio.Event()
        """Set while the latest assignment is known to be current."""

    async def run(self) -> None:
        """Until cancelled, when it leaves the group. It raises if the group stays out of reach."""
        async with self._connections.client() as self._client:
            self._client.add_topic(self._settings.topic)  # or it would look up every topic
            try:
                await self._take_part()
            except asyncio.CancelledError:
                await self._leave()
                raise
            finally:
                self.settled.clear()

    async def _take_part(self) -> None:
        answered_at = time.monotonic()
        while True:
            try:
                await (self._rejoin() if self._must_join else self._stay())
                answered_at = time.monotonic()
            except _MUST_REJOIN:
                self._must_join, answered_at = True, time.monotonic()
            except FAILURES as error:
                self.settled.clear()
                self._coordinator = None
                if isinstance(error, errors.BrokerResponseError) and not error.retriable:
                    raise
                if time.monotonic() - answered_at > 2 * REQUEST_SECONDS:
                    raise
                await asyncio.sleep(_RETRY_SECONDS)

    async def _ask(self, request: Any, seconds: float = REQUEST_SECONDS) -> Any:
        """The coordinator's reply. Raises the error in it."""
        if self._coordinator is None:
            async with asyncio.timeout(ANSWER_SECONDS):
                self._coordinator = await self._client.coordinator_lookup(CoordinationType.GROUP, self._group)
        async with asyncio.timeout(seconds):
            reply = await self._client.send(self._coordinator, request, group=ConnectionGroup.COORDINATION)
        error = errors.for_code(reply.error_code)
        if error is errors.UnknownMemberIdError:
            self._id = ""
        if error not in (errors.NoError, errors.MemberIdRequired):
            raise error(f"in the group {self._group}")
        return reply

    async def _heartbeat(self) -> None:
        await self._ask(HeartbeatRequest(self._group, self._holding.generation, self._id), ANSWER_SECONDS)

    async def _stay(self) -> None:
        await self._heartbeat()
        self.settled.set()
        await asyncio.sleep(self._heartbeat_seconds)
        self._must_join = self._partitions.count > self._holding.size

    async def _while_alive(self, work: Awaitable[None]) -> None:
        """Send heartbeats meanwhile, since the work may take longer than the session's timeout."""
        working = asyncio.ensure_future(work)
        try:
            while not (await asyncio.wait([working], timeout=self._heartbeat_seconds))[0]:
                with contextlib.suppress(*FAILURES):
                    await self._heartbeat()
            working.result()
        finally:
            working.cancel()

    async def _rejoin(self) -> None:
        if self.settled.is_set():
            self.settled.clear()
            await self._while_alive(self._save())
        told = msgspec.structs.replace(self._holding, size=self._partitions.count)
        joined = await self._join(told)
        shares = self._share_out(joined.members) if joined.leader_id == self._id else []
        synced = await self._ask(SyncGroupRequest(self._group, joined.generation_id, self._id, None, shares))
        given = ConsumerProtocol.ASSIGNMENT.decode(synced.member_assignment).partitions()
        self._holding = Holding(told.size, joined.generation_id, tuple(one.partition for one in given))
        self._must_join = False
        await self._while_alive(self._assigned(set(self._holding.partitions)))

    async def _join(self, told: Holding) -> Any:
        # A leader of the first release gives nothing to a member that names no topic, as `assign` would.
        topics = [self._settings.topic] if told.partitions else []
        metadata = ConsumerProtocol.METADATA(0, topics, msgspec.msgpack.encode(told))
        timeouts = int(self._settings.session_timeout * 1000), _REBALANCE_MS
        offer = ConsumerProtocol.PROTOCOL_TYPE, [(_STRATEGY, metadata.encode())]
        while True:  # the first reply only gives a new member its id
            reply = await self._ask(JoinGroupRequest(self._group, *timeouts, self._id, None, *offer))
            self._id = reply.member_id
            if not reply.error_code:
                return reply

    def _share_out(self, members: list[tuple[Any, ...]]) -> list[tuple[str, bytes]]:
        shares = assign({member: _holding(metadata) for member, *_, metadata in members})
        return [
            (member, ConsumerProtocol.ASSIGNMENT(0, [(self._settings.topic, share)], b"").encode())
            for member, share in shares.items()
        ]

    async def _leave(self) -> None:
        """So that the others need not wait for the session's timeout."""
        if self._id and self._coordinator is not None:
            with contextlib.suppress(*FAILURES):
                async with asyncio.timeout(_LEAVE_SECONDS):
                    await self._client.send(self._coordinator, LeaveGroupRequest(self._group, self._id))
