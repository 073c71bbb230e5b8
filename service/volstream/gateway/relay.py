"""Passes calls on to the daemon, and brings back its replies."""

import asyncio
import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from volstream import limits
from volstream.errors import Exhausted, Failure
from volstream.gateway.link import Call, Cancel, Link, More, Refusal, Reply


class Origin(NamedTuple):
    """Who makes a call. The fields are the last of a `Call`."""

    peer: str
    authorization: str
    local_only: bool


class RelayedCall:
    """One call that the daemon is answering."""

    def __init__(self, link: Link, number: int) -> None:
        self._link, self._number = link, number
        self.answer: asyncio.Future[Reply | Refusal] = asyncio.get_running_loop().create_future()

    async def reply(self) -> bytes:
        """Wait for the encoded reply. Raises a Failure if the daemon refuses."""
        answer = await self.answer
        if isinstance(answer, Refusal):
            failure = Failure(answer.details)
            failure.code = answer.code
            raise failure
        return answer.content

    def ask_for_more(self) -> None:
        """Of a stream. The daemon makes no message until it is asked, so none piles up for a slow reader."""
        self.answer = asyncio.get_running_loop().create_future()
        self._link.send(More(self._number))


class Relay:
    """The calls that are with the daemon, by number."""

    def __init__(self, link: Link) -> None:
        self._link, self._numbers = link, itertools.count()
        self._open: dict[int, RelayedCall] = {}

    @contextlib.contextmanager
    def call(self, method: str, request: bytes, origin: Origin) -> Iterator[RelayedCall]:
        """Begin a call. Leaving the block with an exception cancels it."""
        if self._link.unsent_bytes > limits.RELAYED_BYTES:
            raise Exhausted(f"over {limits.RELAYED_BYTES} bytes of requests are waiting already")
        number = next(self._numbers)
        self._open[number] = call = RelayedCall(self._link, number)
        self._link.send(Call(number, method, request, *origin))
        try:
            yield call
        except BaseException:
            self._link.send(Cancel(number))
            raise
        finally:
            del self._open[number]

    def receive(self, answer: Reply | Refusal) -> None:
        """Hand an answer to its call, if that is still waiting."""
        if (call := self._open.get(answer.number)) is not None and not call.answer.done():
            call.answer.set_result(answer)
