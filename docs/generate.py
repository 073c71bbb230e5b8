"""Writes the pages of docs/reference from the source. With --check, fails if that would change any."""

import argparse
import asyncio
import inspect
import sys
import tempfile
from pathlib import Path

from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorSet
from grpc_tools import protoc

import volstream
from volstream.access import right_for
from volstream.cli.parser import build_parser
from volstream.daemon import Daemon
from volstream.settings import Settings

DOCS = Path(__file__).parent
PROTO = DOCS.parent / "proto"
# The numbers of descriptor.proto's fields, by which a file's comments are indexed.
MESSAGES, ENUMS, SERVICES, MEMBERS = 4, 5, 6, 2


def table(header, rows):
    def line(cells):
        return "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in cells) + " |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def sentence(text):
    return text[:1].upper() + text[1:]


def flag_row(action):
    value = "" if action.nargs == 0 else action.metavar or action.dest.upper()
    if action.choices and not action.metavar:
        value = ",".join(action.choices).join("{}")
    many = " ..." if action.nargs in ("*", "+") else ""
    spelling = f"{', '.join(action.option_strings)} {value}{many}".strip()
    about = (action.help or "").replace("%%", "%")
    return f"`{spelling}`", sentence(about.partition(" (default: True")[0])


def command_line():
    (commands,) = (one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction))
    yield "# Command line"
    yield (
        "`volstream COMMAND --help` prints the same. Results go to standard output, and remarks to standard "
        "error. A failure prints one line and exits with 1."
    )
    shared = {}
    for name, parser in commands.choices.items():
        yield f"## volstream {name}"
        yield parser.description
        own, links = [], []
        for group in parser._action_groups:
            actions = [one for one in group._group_actions if one.dest != "help"]
            if group in (parser._positionals, parser._optionals):
                own += actions
            else:
                shared[title := f"Flags for {group.title}"] = group.description, actions
                links.append(f"the [{title.lower()}](#{title.lower().replace(' ', '-')})")
        settings = [one for one in own if one.dest.startswith("setting.")]
        if rows := [flag_row(one) for one in own if one not in settings]:
            yield table(("Argument", "Meaning"), rows)
        if name in ("serve", "settings"):
            links.append("a flag for each [setting](../settings.md)")
        elif settings:
            flags = ", ".join(f"`{one.option_strings[0]}`" for one in settings)
            links.append(f"these [settings](../settings.md): {flags}")
        if links:
            yield f"It takes {', and '.join(links)}."
    for title, (description, actions) in shared.items():
        yield from filter(None, (f"## {title}", description))
        yield table(("Flag", "Meaning"), map(flag_row, actions))


def proto_files():
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "descriptors")
        flags = f"-I{PROTO}", "--include_imports", "--include_source_info", f"--descriptor_set_out={output}"
        assert protoc.main(["protoc", *flags, str(PROTO / "volstream/v1/service.proto")]) == 0
        return FileDescriptorSet.FromString(output.read_bytes()).file[::-1]


def link(type_name):
    name = type_name.rpartition(".")[2]
    return f"[{name}](#{name.lower()})"


def type_of(field, message):
    for entry in message.nested_type:
        if field.type_name.endswith(f".{entry.name}"):
            return "map of {} to {}".format(*(type_of(one, entry) for one in entry.field))
    plain = FieldDescriptorProto.Type.Name(field.type).removeprefix("TYPE_").lower()
    label = (
        "repeated " if field.label == field.LABEL_REPEATED else "optional " if field.proto3_optional else ""
    )
    return label + (link(field.type_name) if field.type_name else plain)


def proto_file(file):
    notes = {tuple(place.path): place.leading_comments for place in file.source_code_info.location}

    def note(*path):
        return " ".join(notes.get(path, "").split())

    for k, service in enumerate(file.service):
        yield from (f"## {service.name}", note(SERVICES, k))
        rows = [
            (
                f"`{call.name}`",
                right_for(call.name),
                link(call.input_type),
                ("stream of " if call.server_streaming else "") + link(call.output_type),
                note(SERVICES, k, MEMBERS, n),
            )
            for n, call in enumerate(service.method)
        ]
        yield table(("Call", "Right", "Request", "Reply", "Notes"), rows)
    for k, enum in enumerate(file.enum_type):
        yield from (f"## {enum.name}", note(ENUMS, k))
        rows = [(f"`{one.name}`", note(ENUMS, k, MEMBERS, n)) for n, one in enumerate(enum.value)]
        yield table(("Value", "Meaning"), rows)
    for k, message in enumerate(file.message_type):
        yield from (f"## {message.name}", note(MESSAGES, k))
        rows = [
            (f"`{field.name}`", type_of(field, message), note(MESSAGES, k, MEMBERS, n))
            for n, field in enumerate(message.field)
        ]
        yield table(("Field", "Type", "Meaning"), rows) if rows else "It has no fields."


def grpc_messages():
    yield "# gRPC calls and messages"
    yield "From the files in `proto/`. The [API](../api.md) explains statuses, warnings and errors."
    for file in proto_files():
        yield from filter(None, proto_file(file))


def metrics():
    yield "# Metrics"
    yield (
        "Served at `/metrics`, beside the usual `process_` series. Their number does not grow with the "
        "number of assets. [Operations](../operations.md#monitoring) has the alerts and the dashboard."
    )
    yield table(("Series", "Type", "Labels", "Meaning"), sorted(asyncio.run(metric_rows())))


async def metric_rows():
    """Of a daemon that is put together, and never started."""
    rows, daemon = [], Daemon(Settings(kafka="localhost:9092"))
    for one in daemon.metrics.registry.collect():
        values = {}
        for sample in one.samples:
            for label in sample.labels.keys() - {"le"}:
                values.setdefault(label, {})[sample.labels[label]] = None
        labels = [
            f"`{label}`" + ("" if label in ("method", "code") else f": {', '.join(listed)}")
            for label, listed in sorted(values.items())
        ] or [f"`{label}`" for label in getattr(one, "_labelnames", ())]
        name = one.name + ("_total" if one.type == "counter" else "")
        rows.append((f"`{name}`", one.type, "; ".join(labels), one.documentation))
    return [row for row in rows if row[0].startswith("`volstream_")]


def python():
    yield "# Python"
    yield (
        "Everything that `import volstream` offers. On the site this page shows each docstring, as `help` "
        "does. The clients and `Stream` reply with the [API's messages](grpc.md)."
    )
    results = {}
    for name in sorted(volstream.__all__, key=lambda name: (name.islower(), name)):
        thing = getattr(volstream, name)
        yield from (f"## {name}", directive(f"volstream.{name}", thing))
        if inspect.isfunction(thing) and inspect.isclass(result := thing.__annotations__["return"]):
            results[result.__name__] = result
    yield "## Results"
    for name, result in sorted(results.items()):
        yield directive(f"{result.__module__}.{name}", result)


def directive(path, thing):
    lines = [f".. auto{'class' if inspect.isclass(thing) else 'function'}:: {path}"]
    if inspect.isclass(thing) and not issubclass(thing, Exception):
        lines += ["   :members:", "   :inherited-members:"]
    return "\n".join(["```{eval-rst}", *lines, "```"])


def main():
    for name, page in {
        "cli": command_line,
        "grpc": grpc_messages,
        "metrics": metrics,
        "python": python,
    }.items():
        path = DOCS / "reference" / f"{name}.md"
        text = "\n\n".join(["<!-- Generated by scripts/generate. -->", *page()]) + "\n"
        if "--check" not in sys.argv:
            path.write_text(text)
        elif path.read_text() != text:
            sys.exit(f"{path} is out of date: run scripts/generate")


if __name__ == "__main__":
    main()
