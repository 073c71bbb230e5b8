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
from volkernels.models import get_model, measure
from volkernels.models.base import Model, Params
from volstream import limits
from volstream.engine.assets import Asset
from volstream.engine.history import extra_fields, point_type
from volstream.engine.inputs import Fit, Revision
from volstream.engine.verdicts import Suspect
from volstream.engine.window import Window

_SHORTEST_REPEAT = 10
# A gain of 1 on 2,000 returns is 0.0005 a return within the window, and less than that beyond it.
_NEEDLESS_GAIN, _NEEDLESS_IN_CRISIS = 1.0, 0.3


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
        "params": dict(asset.params_for(model)),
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


def _verdicts(window: Window) -> list[tuple[int, str]]:
    return [(one.count, one.verdict) for one in window.suspects if one.count >= window.first_count]


class RefitJob(_WindowJob, frozen=True, tag="refit"):
    """Judges a window's suspect ticks afresh, and estimates the parameters from all of it."""

    free_scale: bool
    rules: outliers.OutlierRules
    is_judged: bool
    """Whether fitted parameters have judged every tick of the window."""
    needless_gain: float
    """No fit is made if a score test promises less log-likelihood than this."""

    @classmethod
    def of(cls, asset: Asset, *, only_if_needed: bool = False) -> Self:
        """A job for the asset as it is now. An asset's first fit of a model is always needed."""
        model, state = asset.model_to_fit, asset.state
        is_fitted = bool(asset.profile.is_fitted) and model.name == asset.profile.model
        needless_gain = _NEEDLESS_IN_CRISIS if state["turbulent_for"] else _NEEDLESS_GAIN
        return cls(
            **_job_fields(asset, model),
            free_scale=bool(state["free_scale"]),
            rules=asset.group.outlier_rules,
            is_judged=is_fitted,
            needless_gain=needless_gain if only_if_needed and is_fitted else 0.0,
        )

    def _revised(self, model: Model, params: Params) -> tuple[Window, Revision]:
        """The window up to any tick that is still under suspicion, with new verdicts."""
        window = self.window()
        if self.is_judged and not _verdicts(window):  # a second pass would find what the first did
            judged = replace(window, suspects=())
        else:
            judged = window.reconsidered(model, params, self.key, self.rules, free_scale=self.free_scale)
        pending = [s.count for s in (*window.suspects, *judged.suspects) if s.verdict == "pending"]
        end = min(pending, default=window.first_count + len(window.points))
        settled = tuple(suspect for suspect in judged.suspects if suspect.count < end)
        window = replace(window, points=window.points[: max(end - window.first_count, 0)], suspects=settled)
        last_time = int(window.points["time"][-1]) if len(window.points) else None
        return window, Revision(window.first_count, end - 1, settled[-limits.SUSPECTS :], last_time)

    def _update(self, model: Model, window: Window) -> Update:
        returns, design, _ = window.series(model)
        return Update(model, self.params, self.pinned, _without_repeats(returns), design)

    def _fit(self, update: Update, revision: Revision) -> Fit:
        found = update.run(self.key)
        stderr = {name: value for name, value in found.stderr.items() if math.isfinite(value)}
        return Fit(found.params, stderr, found.loglik, found.loglik_error, update.observations, revision)

    def run(self) -> Fit | None:
        """None if a fit is needless.

        Raises CannotFit, with the reason, unless the result passes every check.
        """
        model = get_model(self.model)
        if model.has_measure and not self.is_judged and measure.OFFSET.name not in self.pinned:
            returns, design, _ = self.window().series(model)
            assert design is not None
            self.params[measure.OFFSET.name] = measure.rough_offset(returns, design[:-1, -1])
        window, revision = self._revised(model, self.params)
        update = self._update(model, window)
        if _verdicts(window) == _verdicts(self.window()) and update.promised_gain() < self.needless_gain:
            return None
        fit = self._fit(update, revision)
        if revision.suspects:  # the verdicts should be those of the new parameters, as the next fit's will be
            window, second = self._revised(model, fit.params)
            if second != revision:
                return self._fit(self._update(model, window), second)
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
