"""What all results can do: print a summary, and turn into a table or JSON."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np


def plain(value: Any) -> Any:
    """Ready for strict JSON: arrays are lists, and NaN is None."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Result:
    def summary(self) -> str:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def _table(self) -> tuple[dict[str, Any], Any]:
        """Columns, and the index."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary()

    def to_json(self) -> str:
        return json.dumps(plain(self.to_dict()), allow_nan=False)

    def to_frame(self) -> Any:
        """A pandas DataFrame."""
        import pandas

        columns, index = self._table()
        return pandas.DataFrame({name: np.asarray(column) for name, column in columns.items()}, index=index)


@dataclass(repr=False, eq=False)
class PathResult(Result):
    """Has one value for each period in each of COLUMNS: arrays, or Series if the input had a pandas index."""

    COLUMNS: ClassVar[Sequence[str]] = ()
    index: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.index is not None:
            import pandas

            for name in self.COLUMNS:
                setattr(self, name, pandas.Series(getattr(self, name), self.index, name=name))

    def columns(self) -> dict[str, Any]:
        return {name: np.asarray(getattr(self, name)) for name in self.COLUMNS}

    def _table(self) -> tuple[dict[str, Any], Any]:
        return self.columns(), self.index

    def _about(self, names: Iterable[str]) -> dict[str, Any]:
        index = {} if self.index is None else {"index": [str(label) for label in self.index]}
        return {name: getattr(self, name) for name in names} | index | self.columns()
