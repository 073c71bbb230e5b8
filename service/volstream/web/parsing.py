"""From an address's parameters, or a JSON body, to a request message."""

import json
from collections.abc import Iterable
from typing import Any

from google.protobuf import json_format, message_factory
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import Message

from volstream.queries.plain import STATUSES

_SHOWN = 130


def is_map(field: FieldDescriptor) -> bool:
    """Whether the field maps names to values."""
    return field.message_type is not None and field.message_type.GetOptions().map_entry


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Or the second of two positions in an asset would replace the first in silence."""
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise ValueError(f"{name[:_SHOWN]!r} is given twice")
        found[name] = value
    return found


def _field(described: Descriptor, name: str) -> FieldDescriptor:
    if name not in described.fields_by_name:
        raise ValueError(f"unknown field {name[:_SHOWN]!r}; there are {', '.join(described.fields_by_name)}")
    field: FieldDescriptor = described.fields_by_name[name]
    return field


def from_body(body: bytes) -> dict[str, Any]:
    """The fields of a JSON object."""
    try:
        fields = json.loads(body, object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"the body is not JSON: {error}") from None
    if not isinstance(fields, dict):
        raise ValueError("the body must be a JSON object")
    return fields


def from_parameters(described: Descriptor, pairs: Iterable[tuple[str, str]]) -> dict[str, Any]:
    """A list repeats its name, as in assets=A&assets=B, and a map is written positions[A]=1."""
    single, lists, maps = [], dict[str, list[str]](), dict[str, list[tuple[str, str]]]()
    for key, text in pairs:
        name, _, entry = key.partition("[")
        field = _field(described, name)
        if is_map(field) != entry.endswith("]"):
            raise ValueError(f"write {name}[NAME]=NUMBER" if is_map(field) else f"write {name}=VALUE")
        if is_map(field):
            maps.setdefault(name, []).append((entry[:-1], text))
        elif field.is_repeated:  # a name may hold a comma, and a number cannot
            lists.setdefault(name, []).extend([text] if field.type == field.TYPE_STRING else text.split(","))
        else:
            flag = {"true": True, "false": False}.get(text.lower()) if field.type == field.TYPE_BOOL else None
            single.append((name, text if flag is None else flag))
    return _without_repeats(single) | lists | {name: _without_repeats(one) for name, one in maps.items()}


def to_request(described: Descriptor, fields: dict[str, Any]) -> Message:
    """Fields are named as in `proto/`. A status is a word, and any horizon may be a number or a text."""
    fields = {_field(described, name).name: value for name, value in fields.items()}
    for name, entries in fields.items():
        for key, value in entries.items() if isinstance(entries, dict) else ():
            if value is None or isinstance(value, bool):  # protobuf would take true for 1
                raise ValueError(f"{name}[{key[:_SHOWN]}] must be a number, not {json.dumps(value)}")
    if (status := fields.get("status")) is not None:
        if status not in STATUSES:
            raise ValueError(f"status must be one of {', '.join(STATUSES[1:])}")
        fields["status"] = f"STATUS_{status.upper()}"
    if (horizon := fields.get("horizon")) is not None:
        if _field(described, "horizon").type == FieldDescriptor.TYPE_STRING:
            fields["horizon"] = str(horizon)
        elif "horizons" in set(described.fields_by_name) - set(fields) and not str(horizon).isdecimal():
            fields["horizons"] = [str(fields.pop("horizon"))]
    try:
        return json_format.ParseDict(fields, message_factory.GetMessageClass(described)())
    except (json_format.ParseError, OverflowError) as error:
        raise ValueError(str(error)) from None
