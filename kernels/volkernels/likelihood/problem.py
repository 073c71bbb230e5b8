"""A series and a model at given parameters, in the form that the likelihood's kernels take."""

import math

import numpy as np

from volkernels.arrays import Floats, Singles, f32
from volkernels.models import measure
from volkernels.models.base import LARGEST_Z, LOCATION, SCALE, Model, Params


class Series:
    """Returns without NaN, which vectorised kernels cannot take. Where one is missing, `seen` is 0."""

    def __init__(self, returns: Floats, design: Floats | None = None) -> None:
        """`design` holds the regressors, a row for each return."""
        observed = ~np.isnan(returns)
        self.values, self.design = np.where(observed, returns, 0.0), design
        self.seen = observed.astype(np.float32)
        self.size = len(returns)
        self.observations = int(observed.sum())
        self.observed_steps = int(observed[:-1].sum())

    def measures(self, model: Model) -> tuple[Floats, Singles]:
        """The log measures, and where they count. One without its return does not."""
        assert self.design is not None and model.has_measure
        seen = self.seen * ~np.isnan(self.design[:, -1])
        return np.where(seen > 0, self.design[:, -1], 0.0), seen


class Problem:
    """A series under one set of parameters: the standardised returns `z`, and the model's equations.

    `log_jacobian` turns a log density of z into one of the returns.
    """

    def __init__(self, model: Model, params: Params, series: Series) -> None:
        row, self.dynamics = model.prepare(params)
        self.series = series
        self.equations = equations = model.equations.load(row)
        values, log_scales = series.values - row[LOCATION], series.observations * math.log(row[SCALE])
        self.scales: Floats | float = row[SCALE]
        if model.regressors.terms and series.design is not None:
            shifts, scales = model.regressors.effects(model.regressors.coefficients(params), series.design)
            values, self.scales = values - shifts, row[SCALE] * scales
            log_scales += float(np.log(scales) @ series.seen)
        z = values / self.scales
        self.z = np.clip(z, -LARGEST_Z, LARGEST_Z).astype(np.float32) * series.seen
        self.log_jacobian, self.measures = -log_scales, measure.NONE
        if model.has_measure:
            (logs, seen), (offset, *law) = series.measures(model), measure.constants(params)
            in_units = ((logs - offset - 2 * np.log(self.scales)) * seen).astype(np.float32)
            self.measures = measure.Measures(in_units, seen, measure.Law(*map(f32, law)))
            self.log_jacobian += float(seen.sum()) * math.log(law[0])

        # The rest describes a state with one element.
        self.initial_precision = float(equations.initial_sd()) ** -2
        observed, idle = (np.float32(float(sd) ** -2) for sd in (equations.step_sd(), equations.idle_sd()))
        self.step_precision = np.where(series.seen > 0, observed, idle)
        self.step_precision[-1] = 0  # the last state has no successor
        # Normalising constants of the joint density. Its powers of 2 pi cancel the importance density's.
        self.constant = self.log_jacobian + 0.5 * (
            math.log(self.initial_precision)
            + series.observed_steps * math.log(observed)
            + (series.size - 1 - series.observed_steps) * math.log(idle)
        )
