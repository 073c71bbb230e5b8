"""The deployment files pass their linters, and the daemon accepts the settings in them."""

import os
import re
import secrets
import socket
import sys
import tomllib

import pytest
import yaml

from tests.operations.programs import output, program
from tests.support.processes import ROOT, eventually, fetch, free_port
from volstream.access import Access
from volstream.settings import load_settings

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


def test_a_pod_with_an_ipv6_address_is_reached_on_both_ports(daemons, broker):
    objects = {
        one["kind"]: one for one in yaml.safe_load_all((DEPLOY / "kubernetes/volstream.yml").read_text())
    }
    (container,) = objects["Deployment"]["spec"]["template"]["spec"]["containers"]
    given = {one["name"]: one.get("value") for one in container["env"]}
    ports, topic = {"grpc": free_port(), "http": free_port()}, broker.create()
    flags = [
        f"--{name}={given[f'VOLSTREAM_{name.upper()}'].rpartition(':')[0]}:{port}"
        for name, port in ports.items()
    ]
    advertised = given["VOLSTREAM_ADVERTISE"].replace("$(POD_IP)", "::1").replace("50051", str(ports["grpc"]))
    environment = os.environ | {"VOLSTREAM_READ_TOKENS": secrets.token_hex(12)}
    daemons.start(*broker.flags(topic), *flags, "--advertise", advertised, "--no-refit", env=environment)
    for host in ["127.0.0.1", *(["[::1]"] if has_ipv6_loopback() else [])]:
        eventually(lambda host=host: fetch(f"http://{host}:{ports['http']}/readyz")[0] == 200, 200)
        socket.create_connection((host.strip("[]"), ports["grpc"])).close()
    owners = [record.value() for record in broker.read(f"volstream-{topic}.control")]
    assert any(f"[::1]:{ports['grpc']}".encode() in value for value in owners)


def has_ipv6_loopback():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True
