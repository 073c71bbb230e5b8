"""A worker: `python -m volstream.worker_process MODEL...` answers jobs from standard input."""

import contextlib
import os
import queue
import sys
import threading
from typing import BinaryIO

import msgspec
import numpy as np

from volkernels.filters.bank import filter_series
from volkernels.likelihood.space import CannotFit
from volkernels.likelihood.updating import Update
from volkernels.models import get_model
from volstream.baskets.estimation import BasketJob
from volstream.refit.jobs import RefitJob, SmoothingJob
from volstream.workers.protocol import LENGTH, Reply

Job = RefitJob | SmoothingJob | BasketJob


def _read_jobs(jobs: "queue.SimpleQueue[bytes]") -> None:
    """The pipe closes when the daemon ends, however it ends, and the worker follows at once."""
    while len(header := sys.stdin.buffer.read(LENGTH.size)) == LENGTH.size:
        jobs.put(sys.stdin.buffer.read(LENGTH.unpack(header)[0]))
    os._exit(0)


def _answer(job: Job) -> Reply:
    try:
        return Reply(msgspec.msgpack.encode(job.run()))
    except CannotFit as error:
        return Reply(declined=str(error))
    except Exception as error:
        return Reply(failed=f"{type(error).__name__}: {error}")


def _send(pipe: BinaryIO, reply: Reply) -> None:
    encoded = msgspec.msgpack.encode(reply)
    try:
        pipe.write(LENGTH.pack(len(encoded)) + encoded)
        pipe.flush()
    except BrokenPipeError:
        os._exit(0)


def main(models: list[str]) -> None:
    """Compile for these models, tell the daemon that the worker is ready, and answer jobs until it ends."""
    os.nice(10)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a stray print must not reach the pipe
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_read_jobs, args=(jobs,), daemon=True).start()
    np.seterr(all="ignore")
    # Compiling here keeps that time out of the first job's limit.
    for name in models:
        model, returns = get_model(name), np.random.default_rng(0).standard_t(5, 30)
        pinned = tuple(name for name in model.names if name != "sigma")
        blank = np.zeros((len(returns) + 1, len(model.regressors.terms)))
        design = model.regressors.with_measures(blank, np.log(returns**2 + 1)) if model.regressors else None
        with contextlib.suppress(CannotFit):
            Update(model, model.typical(), pinned, returns, design).run(0)
        filter_series(model, model.typical(), returns, 0)
    _send(replies, Reply())
    while True:
        _send(replies, _answer(msgspec.msgpack.decode(jobs.get(), type=Job)))


if __name__ == "__main__":
    main(sys.argv[1:])
