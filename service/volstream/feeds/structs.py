"""A layout as a msgspec type, which parses a usual record in one call and skips all that is not mapped."""

from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any

import msgspec

from volstream.feeds.fields import Fields
from volstream.feeds.paths import Tree


def _members(tree: Tree, types: Mapping[str, Any]) -> tuple[list[Any], dict[str, str], dict[str, str]]:
    """A struct's members, the key of each, and the chain of attributes that leads to each path's value."""
    members, keys, chains = [], {}, {}
    for number, (key, branch) in enumerate(tree.branches.items()):
        if key.isdecimal() or len(branch.names) + bool(branch.branches) > 1:
            raise ValueError("a struct cannot pick from a list, or give one key two meanings")
        if branch.names:
            (member,) = branch.names
            kind, chains[member] = types[member], member
        else:
            member = f"part{number}"
            inner_members, inner_keys, inner_chains = _members(branch, types)
            kind = msgspec.defstruct("Part", inner_members, rename=inner_keys, gc=False)
            chains |= {name: f"{member}.{chain}" for name, chain in inner_chains.items()}
        members.append((member, kind))
        keys[member] = key
    return members, keys, chains


def parser(tree: Tree, types: Mapping[str, Any]) -> Callable[[bytes], Any] | None:
    """A function from JSON to an object with the attributes of `Fields`, or to a list of such objects.

    It raises unless every path is there and has its type in `types`. None if no struct can express the paths.
    """
    try:
        members, keys, chains = _members(tree, types)
        unmapped = msgspec.structs.asdict(Fields())
        namespace = {name: absent for name, absent in unmapped.items() if name not in chains}
        namespace |= {name: property(attrgetter(chain)) for name, chain in chains.items() if name != chain}
        record: Any = msgspec.defstruct("Record", members, rename=keys, namespace=namespace, gc=False)
        return msgspec.json.Decoder(record | list[record], strict=False).decode
    except (ValueError, TypeError):
        return None
