"""The order in which assets are refitted, and whether a result is good enough to adopt."""

import math
from collections import OrderedDict
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
from msgspec import Struct

from volkernels.arrays import Floats
from volkernels.filters import guard
from volkernels.likelihood.smoothing import smooth
from volkernels.likelihood.space import FEWEST_OBSERVATIONS, CannotFit
from volkernels.likelihood.updating import Update
from volkernels.models import get_model
from volkernels.models.base import Model
from volstream import limits
from volstream.engine.assets import Asset
from volstream.engine.history import extra_fields, point_type
from volstream.engine.inputs import Fit, Revision
from volstream.engine.verdicts import Suspect
from volstream.engine.window import Window

_SHORTEST_REPEAT = 10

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
    """Work on a copy of an asset's window, in a form that can be sent to a worker."""

    model: str
    params: dict[str, float]
    pinned: tuple[str, ...]
    key: int
    points: bytes
    first_count: int
    next_time: int
    suspects: tuple[Suspect, ...]

    def window(self) -> Window:
        points = np.frombuffer(self.points, point_type(extra_fields(get_model(self.model))))
        return Window(points, self.first_count, self.next_time, self.suspects)


def _job_fields(asset: Asset, model: Model, window: Window) -> dict[str, Any]:
    return {
        "model": model.name,
        "params": asset.params_for(model),
        "pinned": asset.pinned,
        "key": int(asset.state["key"]),
        "points": window.points.tobytes(),
        "first_count": window.first_count,
        "next_time": window.next_time,
        "suspects": window.suspects,
    }


def _without_repeats(returns: Floats) -> Floats:
    """A run of one value is a peg's crawl or a stuck feed. It would make the likelihood unbounded."""
    starts = np.flatnonzero(np.diff(returns, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(returns))
    repeated = np.repeat(lengths >= _SHORTEST_REPEAT, lengths) & (returns != 0)
    if repeated.any() and np.count_nonzero(~repeated & ~np.isnan(returns)) < FEWEST_OBSERVATIONS:
        raise CannotFit(f"the returns repeat {returns[repeated][-1]:g}, so the likelihood has no maximum")
    return np.where(repeated, np.nan, returns)


class RefitJob(_WindowJob, frozen=True, tag="refit"):
    """Judges a window's suspect ticks afresh, and estimates the parameters from all of it."""

    free_scale: bool
    rules: guard.Rules

    @classmethod
    def of(cls, asset: Asset, window: Window) -> Self:
        model, state = asset.model_to_fit, asset.state
        return cls(
            **_job_fields(asset, model, window),
            free_scale=bool(state["free_scale"]),
            rules=asset.group.guard_rules,
        )

    def _revised(self, model: Model) -> tuple[Window, Revision]:
        """The window up to any tick that is still under suspicion, with new verdicts."""
        window = self.window()
        judged = window.reconsidered(model, self.params, self.key, self.rules, free_scale=self.free_scale)
        pending = [s.count for s in (*window.suspects, *judged.suspects) if s.verdict == "pending"]
        end = min(pending, default=window.first_count + len(window.points))
        settled = tuple(suspect for suspect in judged.suspects if suspect.count < end)
        window = replace(window, points=window.points[: max(end - window.first_count, 0)], suspects=settled)
        return window, Revision(window.first_count, end - 1, settled[-limits.SUSPECTS :])

    def run(self) -> Fit:
        """Raises CannotFit, with the reason, unless the result passes every check."""
        model = get_model(self.model)
        window, revision = self._revised(model)
        returns, design, _ = window.series(model)
        returns = _without_repeats(returns)
        found = Update(model, self.params, self.pinned, returns, design).run(self.key)
        stderr = {name: value for name, value in found.stderr.items() if math.isfinite(value)}
        observations = int(np.count_nonzero(~np.isnan(returns)))
        return Fit(found.params, stderr, found.loglik, found.loglik_error, observations, revision)


class SmoothingJob(_WindowJob, frozen=True, tag="smooth"):
    """Finds each tick's volatility given the whole window."""

    @classmethod
    def of(cls, asset: Asset, window: Window) -> Self:
        return cls(**_job_fields(asset, asset.group.model, window))

    def run(self) -> bytes:
        """Three rows of float64: the mean and the band."""
        model = get_model(self.model)
        returns, design, factors = self.window().series(model)
        smoothed = smooth(model, self.params, returns, self.key, None if design is None else design[:-1])
        return (smoothed / factors).tobytes()
