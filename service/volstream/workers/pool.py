"""Worker processes. Each is started when first needed, and replaced if it dies or hangs."""

import asyncio
import contextlib
import logging
import os
import sys
from collections.abc import AsyncIterator, Callable

import msgspec

from volstream import limits
from volstream.errors import Exhausted, Unavailable
from volstream.metrics.logs import event
from volstream.workers.protocol import LENGTH, Reply

_START_SECONDS = 600.0  # a first start compiles
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _give_idle_priority(pid: int) -> None:
    """Linux then treats the worker's core as free, so a thread that wakes never queues behind a fit."""
    try:
        os.sched_setscheduler(pid, os.SCHED_IDLE, os.sched_param(0))
    except (AttributeError, OSError) as error:
        event(logging.WARNING, "this system cannot give a worker idle priority", error=str(error))


class WorkerLost(Exception):
    """A worker died or hung, and has been stopped."""


class Worker:
    """One process, which compiles for `models` at its start. A job may take `timeout` seconds."""

    def __init__(
        self,
        models: list[str],
        timeout: float,
        on_restart: Callable[[], None],
        *,
        idle_priority: bool = False,
    ) -> None:
        self._models, self._timeout, self._on_restart = models, timeout, on_restart
        self._idle_priority = idle_priority
        self._process: asyncio.subprocess.Process | None = None

    async def start(self) -> None:
        """Returns when the worker is ready for a job."""
        if self._process is not None and self._process.returncode is not None:
            await self._replace("died while idle")
        if self._process is None:
            # Not a fork, which is unsafe once gRPC has threads. Its own process group spares it the
            # terminal's Ctrl-C. In a session of its own, Linux would ignore its low priority.
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "volstream.worker_process", *self._models),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
                process_group=0,
            )
            await self._exchange(b"", _START_SECONDS)
            if self._idle_priority:  # only now, or compiling could starve
                _give_idle_priority(self._process.pid)
            event(logging.INFO, "a worker is ready", pid=self._process.pid)

    async def run(self, job: msgspec.Struct) -> Reply:
        """Do one job, starting the process if need be. Raises WorkerLost if it dies or takes too long."""
        await self.start()
        return await self._exchange(msgspec.msgpack.encode(job), self._timeout)

    async def _exchange(self, request: bytes, timeout: float) -> Reply:
        assert self._process and self._process.stdin and self._process.stdout
        pipe_in, pipe_out = self._process.stdin, self._process.stdout
        try:
            async with asyncio.timeout(timeout):
                if request:
                    pipe_in.write(LENGTH.pack(len(request)) + request)
                    await pipe_in.drain()
                (size,) = LENGTH.unpack(await pipe_out.readexactly(LENGTH.size))
                return msgspec.msgpack.decode(await pipe_out.readexactly(size), type=Reply)
        except TimeoutError:
            fate = f"gave no answer in {timeout:g} s"
        except (asyncio.IncompleteReadError, OSError):
            fate = "died"
        except asyncio.CancelledError:
            await self.stop()  # its answer would be taken for the next job's
            raise
        await self._replace(fate)
        raise WorkerLost(f"the worker {fate}")

    async def _replace(self, fate: str) -> None:
        event(logging.WARNING, "replacing a worker", fate=fate)
        self._on_restart()
        await self.stop()

    async def stop(self) -> None:
        """Kill the process, if there is one. The next job starts another."""
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()


class Pool:
    """`size` workers, which refits and callers take in turn."""

    def __init__(
        self,
        size: int,
        models: list[str],
        timeout: float,
        on_restart: Callable[[], None],
        *,
        idle_priority: bool = False,
    ) -> None:
        self.size = size
        self._workers = [
            Worker(models, timeout, on_restart, idle_priority=idle_priority) for _ in range(size)
        ]
        self._idle = self._workers[:]
        self._free_workers, self._callers = asyncio.Semaphore(size), 0

    @contextlib.asynccontextmanager
    async def worker(self) -> AsyncIterator[Worker]:
        """First come, first served. The worker used last is used again, so spare ones never start."""
        async with self._free_workers:
            worker = self._idle.pop()
            try:
                yield worker
            finally:
                self._idle.append(worker)

    async def answer(self, job: msgspec.Struct) -> bytes:
        """Run a job for a caller that waits. It goes behind at most one refit for each worker."""
        if self._callers >= limits.QUEUED_COMPUTATIONS:
            raise Exhausted(f"{limits.QUEUED_COMPUTATIONS} calls are waiting for a worker already")
        self._callers += 1
        try:
            async with self.worker() as worker:
                # A caller that gives up must not cost a worker its life.
                running = asyncio.ensure_future(worker.run(job))
                try:
                    reply = await asyncio.shield(running)
                except asyncio.CancelledError:
                    await asyncio.gather(running, return_exceptions=True)
                    raise
        except (WorkerLost, OSError) as error:
            raise Unavailable(str(error)) from None
        finally:
            self._callers -= 1
        if not reply.result:
            raise RuntimeError(reply.failed or reply.declined)
        return msgspec.msgpack.decode(reply.result, type=bytes)

    async def prepare(self) -> None:
        """Start one worker ahead of need."""
        with contextlib.suppress(WorkerLost, OSError):
            async with self.worker() as worker:
                await worker.start()

    async def stop(self) -> None:
        """Kill every worker."""
        await asyncio.gather(*(worker.stop() for worker in self._workers))
