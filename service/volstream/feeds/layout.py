"""One layout of records: which of them are ticks, and where their fields are."""

from collections.abc import Callable
from typing import Any, Literal

import msgspec

from volstream import durations
from volstream.engine.inputs import Refusal, Tick
from volstream.feeds import fields, structs
from volstream.feeds.paths import Row, Tree
from volstream.settings import FieldPaths

_VALUES = ("log_return", "price", "bid", "ask")
_USUAL_TYPES = {
    **dict.fromkeys(_VALUES, float),
    **dict.fromkeys(("high", "low", "realised_variance"), float | None),
    "asset": str,
    "time": int | float | str,
    "finished": bool,
}


class Unfinished(Exception):
    """The record is a bar that says that it is still open."""


def _as_text(value: Any) -> str:
    """Conditions compare texts, since numbers may come as text."""
    return str(value).lower() if isinstance(value, bool) else str(value)


class Layout:
    """Reads records as one `FieldPaths` says.

    `parse` is the quick way to a usual record's fields. `rows` and `fields_of` are the way that takes any
    record, and says what is wrong with it. Both end in `to_tick`.

    Args:
        given: The paths.
        prefix: Goes before each of them.
        takes_unfinished: Says whether an asset's bar is a tick while it is still open.
    """

    def __init__(self, given: FieldPaths, prefix: str, takes_unfinished: Callable[[str], bool]) -> None:
        self._paths = {name: prefix + path for name in _USUAL_TYPES if (path := getattr(given, name))}
        self._conditions: dict[str, set[str]] = {}
        types = dict(_USUAL_TYPES)
        for number, (path, values) in enumerate(given.conditions().items()):
            name = f"only{number}"
            self._paths[name], self._conditions[name] = prefix + path, set(map(_as_text, values))
            types[name] = Literal[values]
        self._shift, self._step = (
            durations.nanoseconds(text, "a time") if text else 0
            for text in (given.time_shift, given.time_round_up)
        )
        self._has_flag, self._takes_unfinished = bool(given.finished), takes_unfinished
        self._tree = Tree.of(self._paths)
        self.parse = structs.parser(self._tree, types)
        is_adjusted = self._shift or self._step or self._has_flag
        self.to_tick = self._to_adjusted_tick if is_adjusted else fields.to_tick

    def rows(self, document: Any) -> list[Row]:
        """One for each tick that a parsed record may hold."""
        return self._tree.rows(document)

    def mismatch(self, row: Row) -> str:
        """Why the row is no tick, but a heartbeat or another channel's message. Empty if it is a tick."""
        for name, allowed in self._conditions.items():
            if name not in row:
                return f"it has no {self._paths[name]}"
            if (found := _as_text(row[name])) not in allowed:
                return f"{self._paths[name]} is {found[:80]!r}, not {' or '.join(map(repr, sorted(allowed)))}"
        return "" if self._conditions else self._lack_of_value(row)

    def _lack_of_value(self, row: Row) -> str:
        if any(name in row for name in _VALUES):
            return ""
        return "it has no " + " or ".join(self._paths[name] for name in _VALUES if name in self._paths)

    def fields_of(self, row: Row) -> fields.Fields:
        """Of a row that is a tick. Raises a Refusal that names the path at fault."""
        if lack := self._lack_of_value(row):
            raise Refusal("bad_value", lack)
        if "time" in self._paths and row.get("time") is None:
            raise Refusal("bad_time", f"it has no {self._paths['time']}")
        given = {"return" if name == "log_return" else name: value for name, value in row.items()}
        if type(row.get("asset")) is int:  # some vendors number their instruments
            given["asset"] = str(row["asset"])
        try:
            found = msgspec.convert(given, _BarFields, strict=False)
        except (msgspec.ValidationError, UnicodeError, OverflowError) as error:
            raise fields.refusal_of(error) from None
        if found.finished is None and "finished" in self._paths:
            raise Refusal("malformed", f"it has no {self._paths['finished']}")
        return found

    def _to_adjusted_tick(self, given: Any, asset: str, arrival: int, source: Any = None) -> Tick:
        if self._has_flag and not given.finished and not self._takes_unfinished(asset):
            raise Unfinished
        tick = fields.to_tick(given, asset, arrival, source)
        if tick.time is not None:
            tick.time += self._shift
            if self._step:
                tick.time += -tick.time % self._step
            if tick.time >= 2**63:
                raise Refusal("bad_time", "the time lies after the year 2261")
        return tick


class _BarFields(fields.Fields, gc=False):
    finished: bool | None = None
