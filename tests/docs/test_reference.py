"""The reference pages that are written by hand agree with the source."""

import re

import msgspec

from tests.support.processes import ROOT
from volkernels.models import MODEL_NAMES, get_model
from volstream import limits
from volstream.engine import health
from volstream.engine.inputs import REASONS
from volstream.settings import AssetRule, Settings
from volstream.v1 import service_pb2
from volstream.web.endpoints import ENDPOINTS


def page(name):
    return (ROOT / f"docs/{name}.md").read_text()


def unnamed(names, text):
    return [name for name in names if f"`{name}`" not in text]


def test_every_setting_stands_with_its_default():
    tables = page("settings").partition("## Other variables")[0]
    documented = dict(re.findall(r"^\| `([a-z_]+)` \| `?(.*?)`? \|", tables, re.M))
    defaults = msgspec.to_builtins(Settings())
    assert documented == {
        name: "" if value in ("", (), {}) else str(value).lower() for name, value in defaults.items()
    }
    assert unnamed(AssetRule.__struct_fields__, re.search(r"(?s)A rule has.*?\n\n", tables)[0]) == []


def test_every_limit_stands_with_its_value():
    documented = dict(
        re.findall(r"^\| `([A-Z_]+)` \| (.*?) \|", page("settings").partition("## Limits")[2], re.M)
    )
    assert documented == {name: f"{value:,.15g}" for name, value in vars(limits).items() if name.isupper()}


def test_every_call_warning_and_reason_is_explained():
    calls = service_pb2.DESCRIPTOR.services_by_name["VolatilityService"].methods_by_name
    assert unnamed((*calls, *health.CODES, *REASONS), page("api")) == []


def test_every_path_stands_with_its_call_and_tables():
    rows = re.findall(r"^\| (`GET`, )?`\w+ (/v1\S+)` \| `(\w+)`.*?\|(.*)\|$", page("http"), re.M)
    documented = {path: (bool(posts), call, re.findall(r"\w+", tables)) for posts, path, call, tables in rows}
    assert documented == {
        re.sub(r"\{\w+\}", "NAME", one.path): (
            one.takes_body,
            one.call,
            [table.rpartition(".")[2] for table in one.tables],
        )
        for one in ENDPOINTS
    }


def test_every_parameter_has_a_meaning():
    names = {name for model in MODEL_NAMES for name in get_model(model).names}
    assert unnamed(sorted(names), re.search(r"(?s)## Parameters.*?\n## ", page("models"))[0]) == []
