"""Users' arrays, Series and data frames as checked NumPy arrays. Neither pandas nor Polars is imported."""

import warnings
from typing import Any

import numpy as np

from volkernels.arrays import Floats
from volstream import limits


def index_of(data: Any) -> Any:
    """The pandas index, or None."""
    return data.index if type(data).__module__.startswith("pandas") and hasattr(data, "index") else None


def as_floats(data: Any, what: str) -> Floats:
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
        warnings.warn("these look like prices: pass log returns, np.diff(np.log(prices))", stacklevel=4)
    return values


def as_returns(data: Any) -> Floats:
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
    return _check_returns(values), [
        str(name) for name in (range(values.shape[1]) if names is None else names)
    ]
