"""Dotted paths into a JSON record.

A path that meets a list goes on into each of its items, so a record may hold many ticks. A number in a path
picks one item instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from volstream import limits
from volstream.engine.inputs import Refusal

Row = dict[str, Any]
"""What one tick has at the end of each path, by the path's name. A path that leads nowhere is left out."""


@dataclass
class Tree:
    """Paths with their common beginnings merged. `names` are those of the paths that end here.

    >>> tree = Tree.of({"asset": "s", "price": "data.p"})
    >>> tree.rows({"s": "A", "data": [{"p": 1}, {"p": 2}]})
    [{'asset': 'A', 'price': 1}, {'asset': 'A', 'price': 2}]
    """

    names: list[str] = field(default_factory=list)
    branches: dict[str, "Tree"] = field(default_factory=dict)

    @staticmethod
    def of(paths: Mapping[str, str]) -> "Tree":
        """From the paths by their names."""
        root = Tree()
        for name, path in paths.items():
            node = root
            for key in path.split("."):
                node = node.branches.setdefault(key, Tree())
            node.names.append(name)
        return root

    def _is_list_of_ticks(self, items: list[Any]) -> bool:
        """Otherwise the paths pick among its items by number."""
        if not all(key.isdecimal() for key in self.branches):
            return True
        ends_here = all(branch.names for branch in self.branches.values())
        return ends_here and all(isinstance(item, list) for item in items)

    def _parts(self, value: Any) -> Mapping[str, Any]:
        if isinstance(value, list):
            return {key: value[int(key)] for key in self.branches if int(key) < len(value)}
        return value if isinstance(value, dict) else {}

    def rows(self, value: Any) -> list[Row]:
        """One row for each tick that the value may hold, and at least one. Raises a Refusal."""
        if self.branches and isinstance(value, list) and self._is_list_of_ticks(value):
            return [row for item in value for row in self.rows(item)] or [{}]
        rows, parts = [dict.fromkeys(self.names, value)], self._parts(value)
        for key, branch in self.branches.items():
            if key not in parts:
                continue
            below = branch.rows(parts[key])
            if len(rows) > 1 and len(below) > 1:
                raise Refusal("malformed", f"the paths lead into two lists side by side; one is {key!r}")
            if len(below) > limits.TICKS_PER_RECORD:
                raise Refusal("too_large", f"the list {key!r} has over {limits.TICKS_PER_RECORD:,} ticks")
            rows = [row | more for row in rows for more in below]
        return rows
