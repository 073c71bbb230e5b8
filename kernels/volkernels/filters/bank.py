"""The filters of many assets that share a model, held as rows of a few arrays."""

import numpy as np

from volkernels.arrays import Floats, Ints, Records
from volkernels.filters import marginal
from volkernels.filters.stream import ESTIMATE, NO_ZERO_LIMIT, STATE, advance
from volkernels.models.base import Model, Params


class FilterBank:
    def __init__(self, model: Model, capacity: int = 1) -> None:
        self.model = model
        self.states: Records = np.zeros(capacity, STATE)
        self.constants: Records = np.zeros((capacity, len(model.constants(model.typical()))))
        self.log_weights: Records = np.zeros((capacity, marginal.MAX_PARTICLES), np.float32)
        self._work = marginal.workspace()

    def reserve(self, capacity: int) -> None:
        if capacity > len(self.states):
            extra = max(capacity - len(self.states), len(self.states) // 2)
            self.states, self.constants, self.log_weights = (
                np.concatenate([rows, np.zeros((extra, *rows.shape[1:]), rows.dtype)])
                for rows in (self.states, self.constants, self.log_weights)
            )

    def reset(
        self,
        slot: int,
        params: Params,
        key: int,
        *,
        learns_scale: bool = False,
        zero_limit: int = NO_ZERO_LIMIT,
    ) -> None:
        """Make a row a filter that has seen nothing."""
        self.states[slot] = 0
        state = self.states[slot]
        state["key"], state["learns_scale"], state["zero_limit"] = key, learns_scale, zero_limit
        self.constants[slot] = self.model.constants(params)

    def advance(self, slots: Ints, returns: Floats) -> Records:
        """Apply each return to its row, in order. Gives one ESTIMATE for each."""
        estimates = np.empty(len(slots), ESTIMATE)
        rows = self.states, self.constants, self.log_weights
        # One array type means one compiled version: a read-only or strided array would need another.
        returns = np.require(returns, np.float64, ["C", "W", "A"])
        advance(self.model.equations, *rows, slots, returns, estimates, self._work)
        return estimates

    def particles(self, slot: int) -> tuple[Floats, Floats]:
        """Values of h for the next tick, and their weights, which sum to 1."""
        state = self.states[slot]
        weights = np.exp(self.log_weights[slot, : state["size"]].astype(float))
        return state["origin"] + state["spacing"] * np.arange(state["size"]), weights / weights.sum()


def filter_series(model: Model, params: Params, returns: Floats, key: int) -> Records:
    """The model's own filter over one series."""
    bank = FilterBank(model)
    bank.reset(0, params, key)
    return bank.advance(np.zeros(len(returns), np.int64), returns)
