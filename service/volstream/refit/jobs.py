"""Work on a copy of an asset's window, which may run in another process."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from msgspec import Struct

from volkernels.arrays import Floats
from volkernels.filters import outliers
from volkernels.likelihood.smoothing import smooth
from volkernels.likelihood.space import FEWEST_OBSERVATIONS, CannotFit
from volkernels.likelihood.updating import Update
from volkernels.models import get_model
from volkernels.models.base import Model, Params
from volstream import limits
from volstream.engine.assets import Asset
from volstream.engine.history import extra_fields, point_type
from volstream.engine.inputs import Fit, Revision
from volstream.engine.verdicts import Suspect
from volstream.engine.window import Window

_SHORTEST_REPEAT = 10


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


def _job_fields(asset: Asset, model: Model) -> dict[str, Any]:
    window = asset.window()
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
    rules: outliers.OutlierRules

    @classmethod
    def of(cls, asset: Asset) -> Self:
        """A job for the asset as it is now."""
        model, state = asset.model_to_fit, asset.state
        return cls(
            **_job_fields(asset, model),
            free_scale=bool(state["free_scale"]),
            rules=asset.group.outlier_rules,
        )

    def _revised(self, model: Model, params: Params) -> tuple[Window, Revision]:
        """The window up to any tick that is still under suspicion, with new verdicts."""
        window = self.window()
        judged = window.reconsidered(model, params, self.key, self.rules, free_scale=self.free_scale)
        pending = [s.count for s in (*window.suspects, *judged.suspects) if s.verdict == "pending"]
        end = min(pending, default=window.first_count + len(window.points))
        settled = tuple(suspect for suspect in judged.suspects if suspect.count < end)
        window = replace(window, points=window.points[: max(end - window.first_count, 0)], suspects=settled)
        return window, Revision(window.first_count, end - 1, settled[-limits.SUSPECTS :])

    def _fit(self, model: Model, window: Window, revision: Revision) -> Fit:
        returns, design, _ = window.series(model)
        returns = _without_repeats(returns)
        found = Update(model, self.params, self.pinned, returns, design).run(self.key)
        stderr = {name: value for name, value in found.stderr.items() if math.isfinite(value)}
        observations = int(np.count_nonzero(~np.isnan(returns)))
        return Fit(found.params, stderr, found.loglik, found.loglik_error, observations, revision)

    def run(self) -> Fit:
        """Raises CannotFit, with the reason, unless the result passes every check."""
        model = get_model(self.model)
        window, revision = self._revised(model, self.params)
        fit = self._fit(model, window, revision)
        if revision.suspects:  # the verdicts should be those of the new parameters, as the next fit's will be
            window, second = self._revised(model, fit.params)
            if second != revision:
                return self._fit(model, window, second)
        return fit


class SmoothingJob(_WindowJob, frozen=True, tag="smooth"):
    """Finds each tick's volatility given the whole window."""

    @classmethod
    def of(cls, asset: Asset) -> Self:
        """A job for the asset as it is now."""
        return cls(**_job_fields(asset, asset.group.model))

    def run(self) -> bytes:
        """Three rows of float64: the mean and the band."""
        model = get_model(self.model)
        returns, design, factors = self.window().series(model)
        smoothed = smooth(model, self.params, returns, self.key, None if design is None else design[:-1])
        return (smoothed / factors).tobytes()
