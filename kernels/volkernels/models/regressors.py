"""Regressors in the mean and in the log variance. They shift and scale a return before a model sees it:

    z_t = (y_t - mu - sum_k b_k x_kt) / (sigma exp(sum_k g_k w_kt / 2))

so they combine with every model. A design has a row for each return and a column for each term. In a model
with a measure, it has one more: the log of the return's own measure, or NaN.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from volkernels.arrays import Floats, Ints
from volkernels.jit import kernel
from volkernels.models.parameters import COEFFICIENT, Parameter

_DAY = 86_400 * 10**9
_WEEKDAYS = ("tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_WAVES = tuple(f"{wave}{cycles}" for cycles in (1, 2, 3) for wave in ("sin", "cos"))
_CALENDAR = {"weekday": _WEEKDAYS, "time_of_day": _WAVES}
_RANGE_MEMORY = 250
_LARGEST_EFFECT = 40.0
MOST_COLUMNS = 32


@dataclass(frozen=True)
class Regressors:
    """The regressors in a model's name: their parameters, design matrix, and effect on a return."""

    terms: tuple[tuple[str, str], ...] = ()
    """For each coefficient, "mean" or "var", and its column."""
    has_measure: bool = False

    @staticmethod
    def parse(texts: list[str]) -> "Regressors":
        """Each text is NAME, var:NAME or mean:NAME. `lag`, the previous return, goes in the mean."""
        terms: list[tuple[str, str]] = []
        for text in texts:
            found = re.fullmatch(r"(?:(mean|var):)?([A-Za-z]\w{0,39})", text, re.ASCII)
            if not found or found[2] in (*_WEEKDAYS, *_WAVES) or text == "var:lag":
                raise ValueError(f"{text!r} is not a regressor: write NAME, var:NAME or mean:NAME")
            place = found[1] or ("mean" if found[2] == "lag" else "var")
            terms += [(place, column) for column in _CALENDAR.get(found[2], [found[2]])]
        if len(terms) > MOST_COLUMNS:
            raise ValueError(f"a model may have at most {MOST_COLUMNS} coefficients of regressors")
        return Regressors(tuple(dict.fromkeys(terms)))

    def __bool__(self) -> bool:
        """Whether the model needs a design."""
        return bool(self.terms) or self.has_measure

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """A coefficient for each term, named `lag`, `mean_COLUMN` or `var_COLUMN`."""

        def parameter(place: str, column: str) -> Parameter:
            if column == "lag":
                return replace(COEFFICIENT, name="lag", valid=(-1, 1), search=(-0.9, 0.9), prior_sd=0.05)
            if place == "mean":
                return replace(COEFFICIENT, name=f"mean_{column}", prior_sd=0.1, units=1)
            return replace(COEFFICIENT, name=f"var_{column}", spread=2)

        return tuple(parameter(*term) for term in self.terms)

    @cached_property
    def carried(self) -> tuple[str, ...]:
        """The columns whose values come with the previous tick: lag, range, and the user's own."""
        return tuple(dict.fromkeys(c for _, c in self.terms if c not in (*_WEEKDAYS, *_WAVES)))

    @property
    def needs_times(self) -> bool:
        """Whether any column comes from the calendar."""
        return any(column not in self.carried for _, column in self.terms)

    @cached_property
    def _in_mean(self) -> Floats:
        return np.array([place == "mean" for place, _ in self.terms], float)

    def design(self, times: Ints, carried: Floats) -> Floats:
        """A column for each term. `carried` has a column for each name in `self.carried`."""
        design = np.empty((len(times), len(self.terms)))
        for index, (_, column) in enumerate(self.terms):
            if column in _WEEKDAYS:  # the epoch was a Thursday
                design[:, index] = (times // _DAY + 2) % 7 == _WEEKDAYS.index(column)
            elif column in _WAVES:
                wave = np.sin if column.startswith("sin") else np.cos
                design[:, index] = wave(2 * np.pi * int(column[3:]) * (times % _DAY / _DAY))
            else:
                design[:, index] = carried[:, self.carried.index(column)]
        return design

    def with_measures(self, design: Floats, log_measures: Floats) -> Floats:
        """Add their column, if the model has one. Rows beyond the last measure have none."""
        if not self.has_measure:
            return design
        return np.column_stack(
            [design, np.append(log_measures, np.full(len(design) - len(log_measures), np.nan))]
        )

    def ahead(self, carried: Floats, count: int) -> Floats:
        """From the next tick's `carried`, a row for it and for each later one.

        The user's regressors keep their values, and the lag and the range are at their means.
        """
        rows = np.tile(carried, (count, 1))
        rows[1:, [column in ("lag", "range") for column in self.carried]] = 0
        return rows

    def coefficients(self, params: Mapping[str, float]) -> Floats:
        """The terms' values among these parameters, in the order of the design's columns."""
        return np.array([params[parameter.name] for parameter in self.parameters])

    def effects(self, coefficients: Floats, design: Floats) -> tuple[Floats, Floats]:
        """The shift and the scale of each row. `coefficients` may differ from row to row."""
        products = design[:, : len(self.terms)] * coefficients
        log_variance = (products * (1 - self._in_mean)).sum(axis=1)
        shifts = (products * self._in_mean).sum(axis=1)
        scales = np.exp(0.5 * np.clip(log_variance, -_LARGEST_EFFECT, _LARGEST_EFFECT))
        return shifts, scales

    def carry(self, memory: Floats, slots: Ints, values: Floats) -> Floats:
        """Turn what ticks bring into the next ticks' regressors, in place. Gives the ticks' own.

        memory[slot] holds the last of each column, then the mean and the count of log ranges.
        """
        own = np.empty(values.shape)
        names = [*self.carried, "lag", "range"]  # a column that the model lacks gets an index past the end
        _carry(memory, slots, values, own, names.index("lag"), names.index("range"))
        return own


@kernel
def _carry(memory: Floats, slots: Ints, values: Floats, own: Floats, lag: int, range_column: int) -> None:
    for k in range(len(slots)):
        last = memory[slots[k]]
        for column in range(values.shape[1]):
            own[k, column], value = last[column], values[k, column]
            if column == range_column:  # the log range, less its slow mean
                if value > 0:
                    last[-1] = min(last[-1] + 1, _RANGE_MEMORY)
                    last[-2] += (np.log(value) - last[-2]) / last[-1]
                value = np.log(value) - last[-2] if value > 0 else 0.0
            elif np.isnan(value):
                value = 0.0 if column == lag else last[column]
            last[column] = values[k, column] = value
