import base64
import os
import ssl
import urllib.request

import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc

import volstream
from tests.support import certificates
from tests.support.processes import Daemons, command, eventually, fetch
from tests.support.ticks import market, records
from volstream.access import Access
from volstream.settings import load_settings
from volstream.v1 import peer_pb2, service_pb2

TOKENS = {right: f"secret-{right}-0123456789" for right in ("read", "publish", "admin")}
ADMIN_CALLS = {
    "PutBasket",
    "DeleteBasket",
    "Refit",
    "SetParameters",
    "AmendTick",
    "ResetAsset",
    "DeleteAsset",
}
METHODS = [
    method
    for module in (service_pb2, peer_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
]


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    directory = certificates.issue(tmp_path_factory.mktemp("keys"))
    for right, token in TOKENS.items():
        (directory / right).write_text(f"{token}\n")
    (directory / "empty").write_text("\n")
    return directory


def token_flags(keys):
    return [part for right in TOKENS for part in (f"--{right}-tokens-file", keys / right)]


def https(daemon, keys, path, authorization=None, certificate=None):
    context = ssl.create_default_context(cafile=keys / "ca.pem")
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # the throwaway authority is not that tidy
    if certificate:
        context.load_cert_chain(certificate)
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    headers = {"Authorization": authorization} if authorization else {}
    return fetch(f"https://{daemon.http}{path}", headers, urllib.request.build_opener(*handlers))


def ready(daemon, keys):
    eventually(lambda: https(daemon, keys, "/readyz")[0] == 200, 200)
    return daemon


@pytest.fixture(scope="module")
def daemon(tmp_path_factory, keys):
    with Daemons(tmp_path_factory.mktemp("tokens")) as daemons:
        tls = "--tls-cert-file", keys / "server.crt", "--tls-key-file", keys / "server.key"
        # These tests fail to sign in more often than a client may. test_rates.py has that limit.
        (daemons.directory / "sitecustomize.py").write_text(
            "from volstream import limits\nlimits.FAILED_SIGN_INS_PER_MINUTE = 10**6\n"
        )
        environment = os.environ | {"PYTHONPATH": str(daemons.directory)}
        flags = "--no-refit", "--log-level", "debug", *tls, *token_flags(keys)
        yield ready(daemons.start(*flags, env=environment), keys)
        assert "secret-" not in daemons.all[0].log.read_text()


@pytest.fixture(scope="module")
def channel(daemon, keys):
    with grpc.secure_channel(
        daemon.grpc, grpc.ssl_channel_credentials((keys / "ca.pem").read_bytes())
    ) as made:
        yield made


def outcome(channel, method, token):
    call = channel.unary_stream(f"/{method.containing_service.full_name}/{method.name}")
    try:
        next(call(b"", timeout=30, metadata=[("authorization", f"Bearer {token}")] if token else []))
    except grpc.RpcError as error:
        return error.code()
    return StatusCode.OK


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_each_call_needs_its_own_right(channel, method):
    needed = "admin" if method.name in ADMIN_CALLS else "publish" if method.name == "Publish" else "read"
    for token in (None, "secret-of-nobody-0123456789", TOKENS[needed][:-1]):
        assert outcome(channel, method, token) == StatusCode.UNAUTHENTICATED
    for right, token in TOKENS.items():
        allowed = {StatusCode.OK, StatusCode.INVALID_ARGUMENT, StatusCode.NOT_FOUND}  # the request is empty
        assert outcome(channel, method, token) in (
            allowed if right == needed else {StatusCode.PERMISSION_DENIED}
        )


@pytest.mark.parametrize(
    "path",
    [
        "/",
        "/page.js",
        "/metrics",
        "/data/table",
        "/data/asset",
        "/data/basket",
        "/v1/assets",
        "/openapi.json",
    ],
)
def test_the_page_and_its_data_need_the_read_right(daemon, keys, path):
    for wrong in (None, "Bearer secret-of-nobody", "Basic !", "Basic /w==", "Bearer \xe9", TOKENS["read"]):
        assert https(daemon, keys, path, wrong)[0] == 401
    assert https(daemon, keys, path, f"Bearer {TOKENS['publish']}")[0] == 403
    basic = base64.b64encode(f"anyone:{TOKENS['read']}".encode()).decode()
    for right in (f"Bearer {TOKENS['read']}", f"Basic {basic}"):
        assert https(daemon, keys, path, right)[0] == {"/data/asset": 400, "/data/basket": 404}.get(path, 200)


def test_health_checks_need_no_token(daemon, keys, channel):
    assert https(daemon, keys, "/healthz")[0] == 200
    check = health_pb2_grpc.HealthStub(channel).Check
    eventually(
        lambda: check(health_pb2.HealthCheckRequest()).status == health_pb2.HealthCheckResponse.SERVING
    )


def test_a_command_says_which_credential_it_lacks(daemon, keys):
    plain, secure = ["assets", "--server", daemon.grpc], ["--ca-file", keys / "ca.pem"]
    assert "--tls" in command(*plain).stderr
    assert "VOLSTREAM_TOKEN" in command(*plain, *secure).stderr
    assert command(*plain, *secure, "--token-file", keys / "read").returncode == 0


def test_instances_call_each_other_under_mutual_tls_and_tokens(daemons, broker, keys, tmp_path):
    topic, ticks = broker.create(2), market(2, 30)
    broker.send(topic, [record | {"partition": int(record["key"][1])} for record in records(ticks)])
    tls = "--tls-cert-file", keys / "server.pem", "--tls-client-ca-file", keys / "ca.pem"
    flags = *broker.flags(topic), "--no-refit", *tls, "--tls-peer-name", "localhost", *token_flags(keys)
    identity = {"ca_file": keys / "ca.pem", "cert_file": keys / "client.pem"}
    pair = [daemons.start(*flags, client=identity | {"token": TOKENS["read"]}) for _ in range(2)]
    first, bearer = pair[0], f"Bearer {TOKENS['read']}"

    def page(daemon, path):
        return https(daemon, keys, path, bearer, keys / "client.pem")[1]

    eventually(lambda: all("volstream_partitions 1.0" in page(one, "/metrics") for one in pair), 200)
    eventually(lambda: [one.count for one in first.client.list_assets()] == [30, 30])
    eventually(lambda: '"matches":2' in page(first, "/data/table"))
    watched = set()
    for reply in first.client.watch():
        if (watched := watched | {one.asset for one in reply.estimates}) == {"A0", "A1"}:
            break
    with volstream.Client(first.grpc, token=TOKENS["admin"], **identity) as admin:
        for name in sorted(watched):  # one of the two is the other instance's
            assert '"density"' in page(first, f"/data/asset?name={name}")
            admin.reset_asset(name)
            assert first.client.get(name).count == 0

    stranger = certificates.issue(tmp_path) / "client.pem"
    for certificate in (None, stranger):
        options = {"token": TOKENS["read"], "ca_file": keys / "ca.pem", "cert_file": certificate}
        with volstream.Client(first.grpc, **options) as client, pytest.raises(grpc.RpcError) as raised:
            client.list_assets()
        assert raised.value.code() == StatusCode.UNAVAILABLE
    assert https(first, keys, "/data/table", bearer) == (403, "this needs a client certificate\n")
    assert https(first, keys, "/healthz")[0] == 200
    with pytest.raises(OSError):
        https(first, keys, "/data/table", bearer, stranger)
    assert not any("secret-" in one.log.read_text() for one in pair)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"grpc": "0.0.0.0:1"}, "setting grpc.*allow_unauthenticated"),
        ({"http": "[::]:1", "tls_cert_file": "server.pem"}, "setting http.*allow_unauthenticated"),
        ({"read_tokens": "secret-short"}, "read_tokens: a token must have 16"),
        ({"admin_tokens_file": "empty"}, "admin_tokens_file: it holds no token"),
        ({"admin_tokens_file": "secret-in-the-wrong-place"}, "admin_tokens_file: cannot read"),
        ({"tls_cert_file": "server.crt"}, "tls_cert_file: it needs"),
        ({"tls_cert_file": "server.crt", "tls_key_file": "client.key"}, "matching private key"),
        (
            {"tls_cert_file": "server.pem", "tls_client_ca_file": "empty"},
            "tls_client_ca_file: the file holds no",
        ),
        ({"tls_client_ca_file": "ca.pem"}, "tls_client_ca_file needs tls_cert_file"),
    ],
)
def test_unsafe_or_impossible_settings_are_refused_by_name(keys, monkeypatch, values, message):
    monkeypatch.chdir(keys)
    with pytest.raises(ValueError, match=message) as raised:
        Access(load_settings(environment={}, values=values))
    assert "secret-" not in str(raised.value)


@pytest.mark.parametrize(
    "values",
    [
        {"allow_unauthenticated": True},
        {"read_tokens_file": "read"},
        {"tls_cert_file": "server.pem", "tls_client_ca_file": "ca.pem"},
    ],
)
def test_access_control_or_consent_opens_other_addresses(keys, monkeypatch, values):
    monkeypatch.chdir(keys)
    assert Access(load_settings(environment={}, values=values | {"grpc": "0.0.0.0:1"})).exposed == ["grpc"]


def test_the_settings_in_force_hide_tokens(monkeypatch):
    monkeypatch.setenv("VOLSTREAM_ADMIN_TOKENS", TOKENS["admin"])
    printed = command("settings").stdout
    assert "# admin_tokens is set" in printed and "secret-" not in printed
