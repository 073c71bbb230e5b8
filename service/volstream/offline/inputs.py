"""Users' arrays, Series and data frames as checked NumPy arrays. Neither pandas nor Polars is imported."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volkernels.arrays import Floats, Ints
from volkernels.filters import measures
from volkernels.models import get_model
from volkernels.models.base import Model
from volstream import limits

_DAY = 86_400 * 10**9


def index_of(data: Any) -> Any:
    """The pandas index, or None."""
    return data.index if type(data).__module__.startswith("pandas") and hasattr(data, "index") else None


def as_floats(data: Any, what: str) -> Floats:
    """Copy any kind of array into float64, with NaN for what is missing. `what` names it in a ValueError."""
    try:
        if index_of(data) is not None:
            columns = [data] if data.ndim == 1 else [data.iloc[:, k] for k in range(data.shape[1])]
            if any(column.dtype.kind in "Mm" for column in columns):
                raise TypeError("it has a column of times; make that the index")
            data = data.to_numpy(dtype=float, na_value=np.nan)
        elif type(data).__module__.startswith("polars"):
            if any(not kind.is_numeric() for kind in getattr(data, "dtypes", None) or [data.dtype]):
                raise TypeError("it has a column of another type; drop it")
            data = data.to_numpy()
        elif np.ma.isMaskedArray(data):
            data = np.ma.filled(data.astype(float), np.nan)
        if np.asarray(data).dtype.kind in "Mmc":
            raise TypeError(f"they are of type {np.asarray(data).dtype}")
        return np.array(data, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be numbers: {error}") from None


def _check_returns(values: Floats) -> Floats:
    if not values.size:
        raise ValueError("there are no returns")
    if (wrong := np.abs(values) > limits.LARGEST_RETURN).any():
        place = ", ".join(map(str, np.argwhere(wrong)[0]))
        raise ValueError(f"the return at position {place} is {values[wrong][0]:g}; use NaN for a missing one")
    known = values[~np.isnan(values)]
    if len(known) > 2 and known.min() > 0.5:
        warnings.warn("these look like prices: pass log returns, np.diff(np.log(prices))", stacklevel=5)
    return values


def as_returns(data: Any) -> Floats:
    """One checked series of returns, shape (T,). It warns if they look like prices."""
    values = as_floats(data, "returns")
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0].copy()
    if values.ndim != 1:
        raise ValueError(f"returns must be one series, not an array of shape {values.shape}")
    return _check_returns(values)


def as_panel(data: Any) -> tuple[Floats, list[str]]:
    """A time-by-asset array, and the assets' names. A mapping of names to series will do as well."""
    names = list(data) if isinstance(data, dict) else getattr(data, "columns", None)
    if isinstance(data, dict):
        columns = [as_floats(column, "returns") for column in data.values()]
        indexes = [index for index in map(index_of, data.values()) if index is not None]
        if len({column.shape for column in columns}) != 1 or not all(
            index.equals(indexes[0]) for index in indexes
        ):
            raise ValueError("the series must cover the same periods; use NaN where one has no return")
        data = np.column_stack(columns)
    values = as_floats(data, "returns")
    if values.ndim != 2:
        raise ValueError(f"returns must be a time-by-asset table, not an array of shape {values.shape}")
    labels = range(values.shape[1]) if names is None else names
    return _check_returns(values), [str(label) for label in labels]


def _is_weekend(times: Ints) -> NDArray[np.bool_]:
    return (times // _DAY + 3) % 7 >= 5  # the epoch was a Thursday


def _as_times(given: Any) -> Ints:
    """Nanoseconds since the epoch, in UTC."""
    if type(given).__module__.startswith("pandas"):
        given = given.array.tz_convert(None) if getattr(given.dtype, "tz", None) else given
    array = np.asarray(given)
    try:
        stamps = (
            array.astype("datetime64[ns]").view(np.int64)
            if array.dtype.kind in "MOU"
            else array.astype(np.int64)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"times must be datetimes, or nanoseconds since the epoch: {error}") from None
    if (stamps == np.iinfo(np.int64).min).any() or (stamps[1:] < stamps[:-1]).any():
        raise ValueError("times must be known and in order, oldest first")
    return stamps


def _beside(data: Any, name: str, returns: Floats) -> Floats | None:
    if data is None:
        return None
    if (values := as_floats(data, name)).shape != returns.shape:
        raise ValueError(f"{name} must have one value for each of the {len(returns)} returns")
    return values


def _ranges(high: Any, low: Any, returns: Floats) -> Floats | None:
    highs, lows = _beside(high, "high", returns), _beside(low, "low", returns)
    if highs is None or lows is None:
        if highs is not lows:
            raise ValueError("give both high and low, or neither")
        return None
    if (highs < lows).sum() > (highs > lows).sum():
        raise ValueError("high is mostly below low; are the two swapped?")
    with np.errstate(all="ignore"):
        return np.where((highs > lows) & (lows > 0) & (highs < np.inf), np.log(highs) - np.log(lows), np.nan)


@dataclass(frozen=True)
class Observed:
    """A series with what comes beside it."""

    returns: Floats
    times: Ints | None = None
    carried: Mapping[str, Floats] = field(default_factory=dict)
    """Like a tick, each row carries what may explain the next return."""
    index: Any = None
    ranges: Floats | None = None
    """log(high / low) of each return's own period, or NaN."""
    variances: Floats | None = None
    """Likewise, its realised variance."""

    @staticmethod
    def of(
        returns: Any,
        times: Any = None,
        regressors: Any = None,
        high: Any = None,
        low: Any = None,
        realised_variance: Any = None,
    ) -> "Observed":
        """Check and convert the arguments that the offline functions share. See `volstream.fit`."""
        values, index = as_returns(returns), index_of(returns)
        if times is None and index is not None and index.dtype.kind == "M":
            times = index
        stamps = None if times is None else _as_times(times)
        names = [] if regressors is None else getattr(regressors, "columns", regressors)
        carried = {str(name): as_floats(regressors[name], f"the regressor {name}") for name in names}
        columns: list[tuple[str, Floats | Ints]] = list(carried.items())
        if stamps is not None:
            columns.append(("times", stamps))
        for name, column in columns:
            if column.shape != values.shape:
                raise ValueError(f"{name} must have one value for each of the {len(values)} returns")
            if name != "times" and (np.abs(column) > limits.LARGEST_RETURN).any():
                raise ValueError(
                    f"the regressor {name} must be finite, and at most {limits.LARGEST_RETURN:g} in size"
                )
        for name, given in {"high": high, "low": low, "realised_variance": realised_variance}.items():
            own = index_of(given)
            if index is not None and own is not None and len(own) == len(index) and not own.equals(index):
                raise ValueError(f"{name} has another index than the returns; align them, or pass an array")
        variances = _beside(realised_variance, "realised_variance", values)
        return Observed(values, stamps, carried, index, _ranges(high, low, values), variances)

    @property
    def has_measures(self) -> bool:
        """Whether a range or a realised variance was given."""
        return self.ranges is not None or self.variances is not None

    def model_named(self, name: str) -> Model:
        """With its measure, if the series has any."""
        model, (core, plus, regressors) = get_model(name), name.partition("+")
        is_lacking = self.has_measures and not model.has_measure
        return get_model(f"{core}-measure{plus}{regressors}") if is_lacking else model

    def log_measures(self) -> Floats:
        """Those that can be used, and NaN for the rest. It warns of how many those are."""
        given = (np.zeros(len(self.returns)) if one is None else one for one in (self.ranges, self.variances))
        logs, fates = measures.of_series(self.returns, *given)
        if wrong := np.count_nonzero((fates == measures.STALE) | (fates == measures.IMPOSSIBLE)):
            warnings.warn(f"{wrong} measures are skipped, as stale or impossible", stacklevel=4)
        return logs

    def check_for(self, model: Model) -> None:
        """Raise ValueError if the model needs times or a regressor that this series lacks."""
        if model.regressors.needs_times and self.times is None:
            raise ValueError(f"{model.name} needs the returns' times")
        if model.has_measure and not self.has_measures:
            raise ValueError(f"{model.name} needs high and low, or realised_variance")
        for name in model.regressors.carried:
            if name != "lag" and name not in self.carried:
                hint = ", which is log(high / low)" if name == "range" else ""
                raise ValueError(f"{model.name} needs the regressor {name!r}{hint}")

    def later_times(self, count: int) -> Ints:
        """Guess the times of the next returns: at the usual gap, and on no weekend if none was before."""
        if self.times is None or len(self.times) < 2:
            return np.zeros(count, np.int64) + (0 if self.times is None else self.times[-1])
        later = self.times[-1] + int(np.median(np.diff(self.times[-100:]))) * np.arange(1, 2 * count + 3)
        on_weekdays = later[~_is_weekend(later)]
        if _is_weekend(self.times).any() or len(on_weekdays) < count:
            return np.asarray(later[:count])
        return np.asarray(on_weekdays[:count])

    def design(self, model: Model, ahead: int = 0) -> Floats | None:
        """The model's regressors: a row for each return, and `ahead` more."""
        if not (regressors := model.regressors):
            return None
        self.check_for(model)
        size, columns = len(self.returns), {**self.carried, "lag": self.returns}
        values = np.empty((size, len(regressors.carried)))
        for index, name in enumerate(regressors.carried):
            values[:, index] = columns[name]
        own = regressors.carry(np.zeros((1, values.shape[1] + 2)), np.zeros(size, np.int64), values)
        later = regressors.ahead(values[-1], ahead)
        times = np.zeros(size, np.int64) if self.times is None else self.times
        design = regressors.design(np.concatenate([times, self.later_times(ahead)]), np.vstack([own, later]))
        return regressors.with_measures(design, self.log_measures()) if model.has_measure else design
