"""What all results can do: print a summary, and turn into a table or JSON."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np


def plain(value: Any) -> Any:
    """Make a value ready for strict JSON: arrays become lists, and NaN becomes None."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Result:
    """The base of what the offline functions return. Printing one shows its summary."""

    def summary(self) -> str:
        """A few lines of text for a person to read."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The result's values by name. Arrays stay arrays; `to_json` turns them into lists."""
        raise NotImplementedError

    def _table(self) -> tuple[dict[str, Any], Any]:
        """Columns, and the index."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary()

    def to_json(self) -> str:
        """`to_dict` as strict JSON, in which NaN is null."""
        return json.dumps(plain(self.to_dict()), allow_nan=False)

    def to_frame(self) -> Any:
        """The result's main table as a pandas DataFrame. It needs pandas to be installed."""
        import pandas

        columns, index = self._table()
        return pandas.DataFrame({name: np.asarray(column) for name, column in columns.items()}, index=index)


@dataclass(repr=False, eq=False)
class PathResult(Result):
    """A result with one value for each period in each of COLUMNS.

    Attributes:
        index: The input's pandas index, or None. With one, the columns are Series; without, NumPy arrays.
    """

    COLUMNS: ClassVar[Sequence[str]] = ()
    index: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.index is not None:
            import pandas

            for name in self.COLUMNS:
                setattr(self, name, pandas.Series(getattr(self, name), self.index, name=name))

    def columns(self) -> dict[str, Any]:
        """The per-period values by name, always as NumPy arrays of shape (T,)."""
        return {name: np.asarray(getattr(self, name)) for name in self.COLUMNS}

    def _table(self) -> tuple[dict[str, Any], Any]:
        return self.columns(), self.index

    def _about(self, names: Iterable[str]) -> dict[str, Any]:
        index = {} if self.index is None else {"index": [str(label) for label in self.index]}
        return {name: getattr(self, name) for name in names} | index | self.columns()
