"""The deployment files pass their linters, and the daemon accepts the settings in them."""

import re
import sys
import tomllib

import pytest
import yaml

from tests.operations.programs import output, program
from tests.support.processes import ROOT
from volstream import limits
from volstream.access import Access
from volstream.engine import health
from volstream.settings import Settings, load_settings
from volstream.v1 import service_pb2

DEPLOY = ROOT / "deploy"
IMAGE = dict(re.findall(r"(VOLSTREAM_\w+)=(\S+)", (ROOT / "Dockerfile").read_text()))


def test_the_dockerfile():
    assert output(program("hadolint"), ROOT / "Dockerfile") == ""
    with pytest.raises(ValueError, match="allow_unauthenticated"):
        Access(load_settings(environment=IMAGE))


def test_the_compose_file():
    path = DEPLOY / "compose.yml"
    output(sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", path)
    services = yaml.safe_load(path.read_text())["services"]
    assert Access(load_settings(environment=IMAGE | services["volstream"]["environment"])).exposed
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        sources = [volume.partition(":")[0] for volume in service.get("volumes", [])]
        assert all((DEPLOY / source).exists() for source in sources if source.startswith("."))


def test_the_kubernetes_manifests():
    path = DEPLOY / "kubernetes/volstream.yml"
    output(program("kubernetes-validate"), "--strict", path)
    objects = {one["kind"]: one for one in yaml.safe_load_all(path.read_text())}
    values = tomllib.loads(objects["ConfigMap"]["data"]["volstream.toml"])
    assert load_settings(environment=IMAGE, values=values).read_tokens_file
    (container,) = objects["Deployment"]["spec"]["template"]["spec"]["containers"]
    mounts = tuple(mount["mountPath"] for mount in container["volumeMounts"])
    assert all(value.startswith(mounts) for name, value in values.items() if name.endswith("_file"))


def test_the_systemd_unit(tmp_path):
    unit = tmp_path / "volstream.service"
    text = (DEPLOY / "systemd/volstream.service").read_text()
    unit.write_text(text.replace("/opt/volstream/bin/volstream", sys.executable))
    output(program("systemd-analyze"), "verify", "--recursive-errors=no", unit)
    assert load_settings(environment=dict(re.findall(r"(VOLSTREAM_\w+)=(\S+)", text))).data_dir.startswith(
        "/var"
    )


def test_the_docs_name_every_setting_limit_call_and_warning():
    text = (ROOT / "docs/settings.md").read_text()
    assert [name for name in Settings.__struct_fields__ if f"`{name}`" not in text] == []
    values = {name: value for name, value in vars(limits).items() if name.isupper()}
    assert [name for name, value in values.items() if f"| `{name}` | {value:,.15g} |" not in text] == []
    calls = service_pb2.DESCRIPTOR.services_by_name["VolatilityService"].methods_by_name
    assert [
        name for name in (*calls, *health.CODES) if f"`{name}`" not in (ROOT / "docs/api.md").read_text()
    ] == []
