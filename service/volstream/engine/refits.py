"""When an asset is refitted, in what order, and whether a result is good enough to adopt."""

import math
from collections import OrderedDict
from typing import Generic, TypeVar

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from volkernels.arrays import Floats, Records
from volkernels.filters.bank import filter_series
from volkernels.likelihood.maximise import CannotFit, maximise
from volkernels.models import get_model
from volstream.engine import health
from volstream.engine.inputs import Fit

_SHORTEST_INTERVAL = 50
_WORRYING_CALIBRATION = 3.0
_WORRYING_TAIL = 1e-5
_LARGEST_LOGLIK_ERROR = 1.0
# The prior may cost a fit this much likelihood against the parameters in force.
_TOLERATED_LOSS = 10.0

Key = TypeVar("Key")


def surprising(estimates: Records) -> NDArray[np.bool_]:
    pit, ess = estimates["pit"], estimates["ess"]
    return np.asarray(
        (pit < _WORRYING_TAIL) | (pit > 1 - _WORRYING_TAIL) | ((ess > 0) & (ess < health.SMALLEST_ESS))
    )


def due(states: Records, ledger: Records, every: int) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which assets want a refit, and which of those urgently: the unfitted and the unhealthy."""
    since = states["scored"] - ledger["refit_at"]
    unhealthy = (ledger["surprised_at"] > ledger["refit_at"]) | (
        np.abs(states["calibration"]) > _WORRYING_CALIBRATION
    )
    urgent = (ledger["refit_at"] == 0) | (unhealthy & (since >= _SHORTEST_INTERVAL))
    return (states["scored"] >= health.WARM_UP) & (urgent | (since >= every)), urgent


class RefitQueue(Generic[Key]):
    """Holds an asset once, however often it is added. Two first-come lanes take turns, so none starves."""

    def __init__(self) -> None:
        self._urgent: OrderedDict[Key, None] = OrderedDict()
        self._routine: OrderedDict[Key, None] = OrderedDict()
        self._urgent_turn = True

    def __len__(self) -> int:
        return len(self._urgent.keys() | self._routine.keys())

    def __bool__(self) -> bool:
        return bool(self._urgent or self._routine)

    def __contains__(self, key: Key) -> bool:
        return key in self._urgent or key in self._routine

    def add(self, key: Key, *, urgent: bool) -> None:
        # An asset that turns urgent also keeps its place in the routine lane.
        (self._urgent if urgent else self._routine).setdefault(key)

    def discard(self, key: Key) -> None:
        self._urgent.pop(key, None)
        self._routine.pop(key, None)

    def pop(self) -> Key:
        lane = self._urgent if self._urgent and (self._urgent_turn or not self._routine) else self._routine
        self._urgent_turn = lane is self._routine
        key = next(iter(lane))
        self.discard(key)
        return key


class RefitJob(Struct, frozen=True, tag="refit"):
    model: str
    returns: bytes
    """float32, oldest first."""
    params: dict[str, float]
    pinned: tuple[str, ...]
    is_first: bool
    key: int


def without_stale_runs(returns: Floats) -> Floats:
    """The returns as the daemon's filter sees them."""
    zeros = np.cumsum(returns == 0)
    run = zeros - np.maximum.accumulate(np.where(np.abs(returns) > 0, zeros, 0))
    return np.where(run > health.ZERO_RUN, np.nan, returns)


def refit(job: RefitJob) -> Fit:
    """Raises CannotFit, with the reason, unless the result passes every check."""
    model = get_model(job.model)
    returns = without_stale_runs(np.frombuffer(job.returns, "<f4").astype(float))
    fixed = {name: job.params[name] for name in job.pinned}
    start = None if job.is_first else job.params
    found = maximise(model, returns, fixed=fixed, start=start, key=job.key, with_prior=True)
    if not found.converged:
        raise CannotFit("the search did not converge")
    if found.loglik_error > _LARGEST_LOGLIK_ERROR:
        raise CannotFit(f"the likelihood's Monte Carlo error is {found.loglik_error:.1f}")
    # The filter is what serves, and it computes the likelihood by an independent method.
    new, old = (
        np.nansum(filter_series(model, p, returns, job.key)["log_score"]) for p in (found.params, job.params)
    )
    if not new > old - _TOLERATED_LOSS:
        raise CannotFit(f"it forecasts the window worse than the parameters in force, by {old - new:.1f}")
    stderr = {name: value for name, value in found.stderr.items() if math.isfinite(value)}
    return Fit(found.params, stderr, found.loglik, found.loglik_error, int((~np.isnan(returns)).sum()))
