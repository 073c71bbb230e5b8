"""A reply's tables as CSV, for spreadsheets and data frames."""

import csv
import io
from collections.abc import Iterator
from typing import Any

from google.protobuf.descriptor import Descriptor

from volstream.queries.plain import covariance_rows, to_plain
from volstream.tables import as_text

# Rows for what the table lacks, with a column that says why. No row may go missing in silence.
_ABSENT = {"GetVolatilityResponse": ("not_found", "unavailable"), "GetRiskResponse": ("uncovered",)}


def _cells(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """What is nested gets columns of its own, such as `parameters.phi` and `risks.0.01.value_at_risk`."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _cells(f"{name}.{key}" if name else key, inner)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for inner in value:
            yield from _cells(f"{name}.{inner.pop('level')}", inner)
    else:
        yield name, "; ".join(map(str, value)) if isinstance(value, list) else value


def _rows(reply: Any, table: str) -> list[list[Any]]:
    *path, last = table.split(".")
    holder = getattr(reply, path[0]) if path else reply
    described: Descriptor = holder.DESCRIPTOR.fields_by_name[last].message_type
    rows = [dict(_cells("", to_plain(row))) for row in getattr(holder, last)]
    for kind in _ABSENT.get(reply.DESCRIPTOR.name, ()):
        for one in getattr(reply, kind):
            if isinstance(one, str):
                rows.append({"asset": one, "status": kind})
            else:
                rows.append({"asset": one.asset, "amount": one.amount, kind: one.reason})
    if codes := warning_codes(reply):
        rows = [row | {"warnings": "; ".join(codes)} for row in rows]
    header = list(dict.fromkeys(name for row in rows for name in row) or described.fields_by_name)
    return [header, *([row.get(name) for name in header] for row in rows)]


def warning_codes(reply: Any) -> list[str]:
    """Those that concern the whole reply."""
    holder = getattr(reply, "estimate", reply)
    texts = (*getattr(holder, "warnings", ()), *getattr(holder, "member_warnings", ()))
    return list(dict.fromkeys(text.partition(":")[0] for text in texts))


def to_csv(reply: Any, table: str) -> bytes:
    """One of an endpoint's tables. No cell starts a formula, and a byte order mark tells Excel of UTF-8."""
    file = io.StringIO()
    rows = covariance_rows(reply) if table == "covariance" else _rows(reply, table)
    csv.writer(file).writerows(
        [as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return file.getvalue().encode("utf-8" if file.getvalue().isascii() else "utf-8-sig")
