"""The filters of many assets that share a model, held as rows of a few arrays."""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volkernels.arrays import Floats, Ints, Records, Singles, with_rows
from volkernels.filters import feed, hidden, marginal, outliers
from volkernels.filters.stream import ESTIMATE, SKIPPED, STATE, Rows, advance
from volkernels.jit import FixedTypes
from volkernels.models import measure
from volkernels.models.base import Model, Params

_NO_RULES = outliers.OutlierRules()
_WORTH_SHARING = 400
"""Ticks in a batch. Fewer are filtered in little more time than another thread takes to wake."""


class Particles(NamedTuple):
    """The state for the next tick."""

    weights: Floats
    """They sum to 1."""
    means: Floats
    """A row for each element of the state. The first, h, is exact."""
    covariance: Floats
    """Of the other elements, about their means."""


class FilterBank:
    """One filter in each row, or slot. A batch of ticks for any of them is one compiled call.

    With a `helper`, that thread takes half the slots of a large batch. Filters share nothing, so this
    changes no bit.
    """

    def __init__(self, model: Model, helper: Executor | None = None) -> None:
        self.model, self._helper, size = model, helper, model.dimension
        self.rows = Rows(
            np.zeros(1, STATE),
            np.zeros((1, len(model.prepare(model.typical())[0]))),
            np.zeros((1, marginal.MAX_PARTICLES), np.float32),
            np.zeros((1, len(hidden.MATRICES), size, size)),
            np.zeros((1, size - 1, marginal.MAX_PARTICLES), np.float32),
            np.zeros((1, len(measure.PARAMETERS))),
        )
        self._work = np.zeros(
            (hidden.CARRIED + size + 2 - marginal.HEIGHTS, marginal.MAX_PARTICLES), np.float32
        )
        self._helpers_work = np.zeros_like(self._work)
        self._advance = FixedTypes(advance)

    @property
    def states(self) -> Records:
        return self.rows.states

    def reserve(self, capacity: int) -> None:
        if capacity > len(self.states):
            self.rows = Rows(*(with_rows(rows, max(capacity, len(rows) * 3 // 2)) for rows in self.rows))

    def set_parameters(self, slot: int, params: Params) -> None:
        """The filter then starts again at its next tick."""
        self.rows.constants[slot], dynamics = self.model.prepare(params)
        if self.model.dimension > 1:
            self.rows.matrices[slot] = hidden.matrices(dynamics)
        if self.model.has_measure:
            self.rows.measures[slot] = measure.constants(params)
        self.states["size"][slot] = 0

    def reset(self, slot: int, params: Params, key: int) -> None:
        """Make a row a filter that has seen nothing."""
        self.states[slot] = 0
        self.states["key"][slot] = key
        self.set_parameters(slot, params)

    def settle(self, slot: int, count: int, learned: int, *, free_scale: bool) -> None:
        """Let a new filter pass for one that has had `count` ticks, and learned its scale from `learned`."""
        state = self.states[slot]
        state["count"], state["learned"] = count, learned
        state["free_scale"] = state["learns_scale"] = free_scale

    def advance(self, slots: Ints, ticks: Records, rules: outliers.OutlierRules = _NO_RULES) -> Records:
        """Apply each `feed.TICK` to its row, in order. Gives one ESTIMATE for each."""
        estimates = np.zeros(len(slots), ESTIMATE)
        slots, ticks = np.ascontiguousarray(slots, np.int64), np.ascontiguousarray(ticks, feed.TICK)
        if self._helper is None or len(slots) < _WORTH_SHARING:
            self._advance.call(self.model.equations, self.rows, slots, ticks, rules, estimates, self._work)
        else:
            self._share(self._helper, slots, ticks, rules, estimates)
        return estimates

    def _share(
        self, helper: Executor, slots: Ints, ticks: Records, rules: outliers.OutlierRules, estimates: Records
    ) -> None:
        def apply(is_chosen: NDArray[np.bool_], work: Singles) -> None:
            chosen = np.where(is_chosen, slots, SKIPPED)
            self._advance.call(self.model.equations, self.rows, chosen, ticks, rules, estimates, work)

        is_upper = slots > slots.mean()
        helping = helper.submit(apply, is_upper, self._helpers_work)
        apply(~is_upper, self._work)
        if helping.cancel():  # the helper has found no free core
            apply(is_upper, self._work)
        else:
            helping.result()

    def particles(self, slot: int) -> Particles:
        state, size = self.states[slot], int(self.states[slot]["size"])
        weights = np.exp(self.rows.log_weights[slot, :size].astype(float))
        means = np.vstack(
            [state["origin"] + state["spacing"] * np.arange(size), self.rows.hidden_means[slot, :, :size]]
        )
        return Particles(
            weights / weights.sum(), means, self.rows.matrices[slot, hidden.COVARIANCE, 1:, 1:].copy()
        )


def regress(model: Model, ticks: Records, coefficients: Floats, design: Floats, next_design: Floats) -> None:
    """Note the regressors' effects in the ticks, and the measures if the design has them."""
    if design.shape[1] > len(model.regressors.terms):
        ticks["log_measure"] = design[:, -1]
    ticks["shift"], ticks["regressor_scale"] = model.regressors.effects(coefficients, design)
    ticks["next_regressor_scale"] = model.regressors.effects(coefficients, next_design)[1]


def run_filter(
    model: Model, params: Params, returns: Floats, key: int, design: Floats | None = None
) -> tuple[FilterBank, Records]:
    """The model's own filter over one series. `design` has a row for each return, and one for the next."""
    bank, ticks = FilterBank(model), feed.plain(returns)
    bank.reset(0, params, key)
    if design is not None and model.regressors:
        regress(model, ticks, model.regressors.coefficients(params), design[:-1], design[1:])
    return bank, bank.advance(np.zeros(len(returns), np.int64), ticks)


def filter_series(
    model: Model, params: Params, returns: Floats, key: int, design: Floats | None = None
) -> Records:
    """An estimate for each return, by the model's own filter, with none of the daemon's rules."""
    return run_filter(model, params, returns, key, design)[1]


def log_likelihood(
    model: Model,
    params: Params,
    returns: Floats,
    key: int,
    design: Floats | None,
    measure_weight: float = 1.0,
) -> float:
    """By the filter. In a model with a measure, it is that of the returns and the log measures together."""
    estimates = filter_series(model, params, returns, key, design)
    return float(np.nansum(estimates["log_score"]) + measure_weight * estimates["measure_score"].sum())
