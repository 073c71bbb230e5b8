"""A copy of an asset's recent ticks: all that a fit, a smoother or a second pass of the filter needs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats, Records
from volkernels.filters import feed, outliers
from volkernels.filters.bank import FilterBank, regress
from volkernels.models.base import Model, Params
from volstream.engine import verdicts
from volstream.engine.history import carried_field
from volstream.engine.verdicts import Suspect

_FIRST_RETURNS = 20
"""Those that give a second pass its first scale."""


class Series(NamedTuple):
    """A window as a model should see it."""

    returns: Floats
    design: Floats | None
    """A row of regressors for each return, and one for the next."""
    factors: Floats
    """What each return was multiplied by, to take out the clock's size and bring it to the latest level."""


@dataclass(frozen=True)
class Window:
    """Consecutive points of a history, with the verdicts on them."""

    points: Records
    first_count: int
    next_time: int
    """When the tick after the last is expected, in nanoseconds."""
    suspects: tuple[Suspect, ...]

    def series(self, model: Model) -> Series:
        """Retracted returns are missing, and those before a change of level are rescaled."""
        sizes = np.exp(self.points["log_size"].astype(float))
        returns, factors = verdicts.read(self.points["used"] / sizes, self.first_count, self.suspects)
        regressors = model.regressors
        if not regressors:
            return Series(returns, None, factors / sizes)
        carried = np.zeros((len(returns) + 1, len(regressors.carried)))
        for index, column in enumerate(regressors.carried):
            carried[1:, index] = self.points[carried_field(column)]
            if column == "lag":
                carried[1:, index] *= np.where(np.isnan(returns), 0, factors)
        if (
            self.first_count > 1 and regressors.terms
        ):  # its regressors came with a tick that has left the window
            returns[:1] = np.nan
        design = regressors.design(np.append(self.points["time"], self.next_time), carried)
        if model.has_measure:
            roots = np.where(self.points["measure"] > 0, self.points["measure"] * factors / sizes, np.nan)
            design = regressors.with_measures(design, 2 * np.log(roots))
        return Series(returns, design, factors / sizes)

    def ticks(self, model: Model, params: Params) -> Records:
        """The series as the filter takes it."""
        returns, design, _ = self.series(model)
        ticks = feed.plain(returns)
        if design is not None:
            regress(model, ticks, model.regressors.coefficients(params), design[:-1], design[1:])
        return ticks

    def reconsidered(
        self, model: Model, params: Params, key: int, rules: outliers.OutlierRules, *, free_scale: bool
    ) -> "Window":
        """With every verdict made afresh, by a filter that has these parameters from the first tick on.

        With `free_scale` that filter takes its scale from the returns, since sigma is the latest level's.
        """
        ticks = replace(self, suspects=()).ticks(model, params)
        known = ticks["used"][np.abs(ticks["used"]) > 0]
        if free_scale and len(known):
            scale = verdicts.typical_size(known[:_FIRST_RETURNS])
            params = model.rescale(params, scale / params["sigma"])
        bank = FilterBank(model)
        bank.reset(0, params, key)
        bank.settle(0, self.first_count - 1, _FIRST_RETURNS, free_scale=free_scale)
        estimates = bank.advance(np.zeros(len(ticks), np.int64), ticks, rules)
        suspects: list[Suspect] = []
        for k in np.flatnonzero(estimates["verdict"]).tolist():
            time, value = self.points["time"].item(k), self.points["return"].item(k)
            suspects = verdicts.with_verdict(suspects, estimates[k], time, value)
        return replace(self, suspects=tuple(suspects))
