"""The order in which assets are refitted, and whether a result is good enough to adopt."""

import math
from collections import OrderedDict
from typing import Generic, Self, TypeVar

import numpy as np
from msgspec import Struct

from volkernels.arrays import Floats
from volkernels.filters.bank import filter_series
from volkernels.likelihood.maximise import maximise
from volkernels.likelihood.smoothing import smooth
from volkernels.likelihood.space import CannotFit
from volkernels.models import get_model
from volstream.engine.assets import Asset, Window
from volstream.engine.inputs import Fit

_LARGEST_LOGLIK_ERROR, _TARGET_ERROR = 1.0, 0.2
# The prior may cost a fit this much likelihood against the parameters in force.
_TOLERATED_LOSS = 10.0

Key = TypeVar("Key")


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


class _WindowJob(Struct, frozen=True):
    model: str
    params: dict[str, float]
    pinned: tuple[str, ...]
    is_first: bool
    key: int
    returns: bytes
    design: bytes

    @classmethod
    def of(cls, asset: Asset, window: Window) -> Self:
        design = b"" if window.design is None else window.design.tobytes()
        is_first = asset.profile.version == 0 or bool(asset.state["learns_scale"])
        return cls(
            asset.profile.model,
            asset.params,
            asset.pinned,
            is_first,
            int(asset.state["key"]),
            window.returns.tobytes(),
            design,
        )

    def arrays(self) -> tuple[Floats, Floats | None]:
        returns = np.frombuffer(self.returns).copy()
        return returns, np.frombuffer(self.design).reshape(
            len(returns) + 1, -1
        ).copy() if self.design else None


class RefitJob(_WindowJob, frozen=True, tag="refit"):
    def run(self) -> Fit:
        """Raises CannotFit, with the reason, unless the result passes every check."""
        model, (returns, design) = get_model(self.model), self.arrays()
        found = maximise(
            model,
            returns,
            design=None if design is None else design[:-1],
            fixed={name: self.params[name] for name in self.pinned},
            start=None if self.is_first else self.params,
            key=self.key,
            with_prior=True,
            target_error=_TARGET_ERROR,
        )
        if not found.converged:
            raise CannotFit("the search did not converge")
        if found.loglik_error > _LARGEST_LOGLIK_ERROR:
            raise CannotFit(f"the likelihood's Monte Carlo error is {found.loglik_error:.1f}")
        # The filter is what serves, and it computes the likelihood by an independent method.
        new, old = (
            np.nansum(filter_series(model, p, returns, self.key, design)["log_score"])
            for p in (found.params, self.params)
        )
        if not new > old - _TOLERATED_LOSS:
            raise CannotFit(f"it forecasts the window worse than the parameters in force, by {old - new:.1f}")
        stderr = {name: value for name, value in found.stderr.items() if math.isfinite(value)}
        return Fit(found.params, stderr, found.loglik, found.loglik_error, int((~np.isnan(returns)).sum()))


class SmoothingJob(_WindowJob, frozen=True, tag="smooth"):
    def run(self) -> bytes:
        """Three rows of float64: the mean and the band."""
        returns, design = self.arrays()
        return smooth(
            get_model(self.model), self.params, returns, self.key, None if design is None else design[:-1]
        ).tobytes()
