"""`python describe.py DOCUMENTS` prints what the importable volstream offers, as JSON.

It runs under the released code and under today's. Each part maps a short description to a value, so the
release is kept if all of its entries are among today's. DOCUMENTS is the release's directory in both runs.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import sys
import typing
from pathlib import Path

import msgspec

import volstream
import volstream.v1
from volstream.cli.parser import build_parser
from volstream.settings import Settings

PROTOCOLS = ("__init__", "__enter__", "__exit__", "__aenter__", "__aexit__")


def mentioned_paths(root):
    """Some are not Python's, such as volstream.toml. Those resolve under neither code."""
    files = [root / "README.md", *root.glob("docs/*.md"), *root.glob("examples/*.py")]
    text = "\n".join(file.read_text() for file in files)
    paths = set(re.findall(r"\b(?:volstream|volkernels)(?:\.[A-Za-z_]\w*)*", text))
    for module, names in re.findall(r"from (vol[\w.]+) import ([\w, ]+)", text):
        paths |= {f"{module}.{name.split()[0]}" for name in names.split(",")}
    return paths


def function_entries(path, function):
    parameters = list(inspect.signature(function).parameters.values())
    yield f"{path}: is async", inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function)
    required = []
    for position, parameter in enumerate(parameters):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{path}: takes {parameter.kind.name}", True
            continue
        place = None if parameter.kind is parameter.KEYWORD_ONLY else position
        yield f"{path}({parameter.name})", [parameter.kind.name, place, repr(parameter.default)]
        if parameter.default is parameter.empty:
            required.append(parameter.name)
    yield f"{path}: requires", required


def field_types(cls):
    if dataclasses.is_dataclass(cls) or hasattr(cls, "_fields") or issubclass(cls, msgspec.Struct):
        return {name: hint for name, hint in typing.get_type_hints(cls).items() if not name.startswith("_")}
    return {}


def class_entries(path, cls, *, is_result):
    """Users do not construct results, so a result may gain fields that have no default."""
    for base in cls.__mro__:
        if base.__module__ == "builtins":
            yield f"{path}: is a {base.__name__}", True
    if hasattr(cls, "_fields"):
        yield f"{path}: unpacks as", cls._fields
    for name, member in inspect.getmembers(cls):
        if not name.startswith("_") or (name in PROTOCOLS and not is_result):
            if inspect.isfunction(member):
                yield from function_entries(f"{path}.{name}", member)
            else:
                yield f"{path}.{name}", "attribute"
    for name, hint in field_types(cls).items():
        yield f"{path}.{name}", "attribute"
        yield from result_entries(f"{path}.{name}", hint)


def result_entries(path, hint):
    """The classes of ours in a type, under the path by which a user reaches them."""
    for argument in typing.get_args(hint):
        yield from result_entries(f"{path}[]", argument)
    if inspect.isclass(hint) and hint.__module__.startswith(("volstream", "volkernels")):
        yield f"{path}: class", hint.__name__
        yield from class_entries(path, hint, is_result=True)


def python_entries(root):
    exported = {f"volstream.{name}" for name in volstream.__all__}
    for path in sorted(exported):
        yield f"{path}: in __all__", True
    for path in sorted(exported | mentioned_paths(root)):
        try:
            value = pkgutil.resolve_name(path)
        except (ImportError, AttributeError):
            continue
        yield path, value if isinstance(value, int | str) else "exists"
        if inspect.isclass(value):
            yield from class_entries(path, value, is_result=False)
        elif inspect.isfunction(value):
            yield from function_entries(path, value)
            yield from result_entries(f"{path}()", typing.get_type_hints(value).get("return"))


def command_entries(path, parser):
    required, positionals = [], 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from command_entries(f"{path} {name}", command)
            continue
        names = action.option_strings
        if not names:
            positionals += 1
            names = [f"argument {positionals}"]
        if action.required and action.nargs != "*":
            required.append(names[0])
        for name in names:
            yield f"{path} {name}", [type(action).__name__, action.nargs, action.const, action.default]
            for choice in action.choices or ():
                yield f"{path} {name} {choice}", True
    yield f"{path}: requires", required


def setting_entries(path, kind):
    """`kind` is from `msgspec.inspect`."""
    while isinstance(kind, msgspec.inspect.Metadata):
        kind = kind.type
    yield f"{path}: is a {type(kind).__name__}", True
    for bound in ("ge", "gt", "le", "lt", "max_length"):
        if (value := getattr(kind, bound, None)) is not None:
            yield f"{path}: {'least' if bound in ('ge', 'gt') else 'most'}", value
    for value in getattr(kind, "values", ()):
        yield f"{path} = {value!r}", True
    for option in getattr(kind, "types", ()):
        yield from setting_entries(path, option)
    if hasattr(kind, "item_type"):
        yield from setting_entries(f"{path}[]", kind.item_type)
    if isinstance(kind, msgspec.inspect.StructType):
        yield f"{path}: requires", [field.name for field in kind.fields if field.required]
        for field in kind.fields:
            default = field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
            yield f"{path}.{field.name}: default", repr(default)
            yield from setting_entries(f"{path}.{field.name}", field.type)


def enum_entries(enums):
    for enum in enums:
        for value in enum.values:
            yield f"{enum.full_name}.{value.name}", value.number


def message_entries(messages):
    for message in messages:
        yield message.full_name, "message"
        for field in message.fields:
            named_type, oneof = field.message_type or field.enum_type, field.containing_oneof
            yield (
                field.full_name,
                {
                    "number": field.number,
                    "type": named_type.full_name if named_type else field.type,
                    "repeated": field.is_repeated,
                    "presence": field.has_presence,
                    "oneof": oneof and oneof.name,
                },
            )
        yield from message_entries(message.nested_types)
        yield from enum_entries(message.enum_types)


def protobuf_entries():
    for module in pkgutil.iter_modules(volstream.v1.__path__):
        yield f"volstream.v1.{module.name}", "module"
        if not module.name.endswith("_pb2"):
            continue
        file = importlib.import_module(f"volstream.v1.{module.name}").DESCRIPTOR
        for name in (*file.message_types_by_name, *file.enum_types_by_name):
            yield f"{file.name}: defines {name}", True
        yield from message_entries(file.message_types_by_name.values())
        yield from enum_entries(file.enum_types_by_name.values())
        for service in file.services_by_name.values():
            for method in service.methods:
                types = method.input_type.full_name, method.output_type.full_name
                yield method.full_name, [*types, method.client_streaming, method.server_streaming]


if __name__ == "__main__":
    description = {
        "source": volstream.__file__,
        "python": dict(python_entries(Path(sys.argv[1]))),
        "commands": dict(command_entries("volstream", build_parser())),
        "settings": dict(setting_entries("settings", msgspec.inspect.type_info(Settings))),
        "protobuf": dict(protobuf_entries()),
    }
    print(json.dumps(description))
