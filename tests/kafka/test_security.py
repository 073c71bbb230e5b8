"""SASL and TLS, against a real broker that also refuses to let the daemon's user create topics."""

import base64
import http.server
import json
import os
import re
import threading
import time

import pytest
from confluent_kafka import admin as kafka

from tests.support.certificates import issue
from tests.support.processes import ROOT, Broker, command, eventually, free_port
from tests.support.ticks import market, records, settle

PASSWORD = "correct-horse"


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    directory = issue(tmp_path_factory.mktemp("secured"))
    ports = {name: free_port() for name in ("PLAINTEXT", "SASL_SSL", "SSL")}
    login = "org.apache.kafka.common.security.{}LoginModule required {};"
    users = f'user_daemon="{PASSWORD}" user_limited="{PASSWORD}" user_documented="{PASSWORD}"'
    overrides = [
        "listeners="
        + ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items())
        + ",@CONTROLLER@",
        "listener.security.protocol.map="
        + ",".join(f"{name}:{name}" for name in ports)
        + ",CONTROLLER:PLAINTEXT",
        "ssl.keystore.type=PEM",
        f"ssl.keystore.location={directory}/server.pem",
        "ssl.truststore.type=PEM",
        f"ssl.truststore.location={directory}/ca.pem",
        "ssl.client.auth=required",
        "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        # Kafka's own validator for trials, which takes tokens without a signature.
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config="
        + login.format("oauthbearer.OAuthBearer", 'unsecuredLoginStringClaim_sub="broker"'),
        "listener.name.sasl_ssl.plain.sasl.jaas.config=" + login.format("plain.Plain", users),
        *(
            f"listener.name.sasl_ssl.scram-sha-{n}.sasl.jaas.config=" + login.format("scram.Scram", "")
            for n in (256, 512)
        ),
        "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users=User:ANONYMOUS;User:daemon;User:CN=client",
    ]
    with Broker(directory / "kafka", *overrides, port=ports["PLAINTEXT"]) as broker:
        for mechanism in (kafka.ScramMechanism.SCRAM_SHA_256, kafka.ScramMechanism.SCRAM_SHA_512):
            change = kafka.UserScramCredentialUpsertion(
                "daemon", kafka.ScramCredentialInfo(mechanism, 4096), PASSWORD.encode()
            )
            broker.admin.alter_user_scram_credentials([change])["daemon"].result()
        (directory / "password").write_text(PASSWORD + "\n")
        (directory / "returns.csv").write_text("time,asset,return\n2024-01-02,A,0.01\n2024-01-03,A,-0.02\n")
        yield broker, directory, ports


def flags(secured, topic, mechanism, user="daemon"):
    _, directory, ports = secured
    common = ["--topic", topic, "--kafka-tls", "--kafka-ca-file", directory / "ca.pem"]
    if mechanism is None:
        return [
            *common,
            "--kafka",
            f"127.0.0.1:{ports['SSL']}",
            "--kafka-cert-file",
            directory / "client.pem",
        ]
    login = [
        "--kafka-sasl",
        mechanism,
        "--kafka-username",
        user,
        "--kafka-password-file",
        directory / "password",
    ]
    return [*common, "--kafka", f"127.0.0.1:{ports['SASL_SSL']}", *login]


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", None])
def test_ticks_flow_over_tls(secured, daemons, mechanism):
    given = flags(secured, secured[0].create(), mechanism)
    daemon = daemons(*given, "--no-refit", "--log-level", "debug")
    assert command("publish", secured[1] / "returns.csv", *given).returncode == 0
    eventually(lambda: daemon.client.get("A").count == 2)
    assert PASSWORD not in daemon.log.read_text()


def test_a_wrong_password_is_reported_and_not_logged(secured, daemons):
    environment = os.environ | {"VOLSTREAM_KAFKA_PASSWORD": "wrong-pony"}
    daemon = daemons.start(*flags(secured, "unused", "PLAIN"), "--no-refit", env=environment)
    eventually(lambda: daemon.events("Authentication failed"))
    assert daemon.get("/readyz")[0] == 503 and "wrong-pony" not in daemon.log.read_text()


def test_a_user_who_may_not_create_topics_is_told_which_are_needed(secured, daemons):
    broker = secured[0]
    topic = broker.create(2)
    resource = kafka.ResourceType.TOPIC, "*", kafka.ResourcePatternType.LITERAL
    right = kafka.AclBinding(
        *resource, "User:limited", "*", kafka.AclOperation.READ, kafka.AclPermissionType.ALLOW
    )
    broker.admin.create_acls([right])[right].result()
    daemon = daemons.start(*flags(secured, topic, "PLAIN", "limited"), "--no-refit")
    eventually(
        lambda: f"{topic}.state with 2 partitions and cleanup.policy=compact" in daemon.get("/readyz")[1]
    )


def allow(broker, kind, name, operations):
    pattern = kafka.ResourcePatternType["PREFIXED" if name.endswith("*") else "LITERAL"]
    resource = kind, name.rstrip("*"), pattern
    rights = [
        kafka.AclBinding(*resource, "User:documented", "*", operation, kafka.AclPermissionType.ALLOW)
        for operation in operations
    ]
    for created in broker.admin.create_acls(rights).values():
        created.result()


def test_the_documented_acls_are_enough_and_the_check_of_settings_is_not_skipped(secured, daemons, tmp_path):
    broker, ticks = secured[0], market(4, 20)
    topic, table = broker.create(2), (ROOT / "docs/guarantees.md").read_text()
    names = {"TOPIC": topic, "GROUP": f"volstream-{topic}", "OUTPUT": f"{topic}-out"}
    kinds = {"Topic": "TOPIC", "Group": "GROUP", "Transactional id": "TRANSACTIONAL_ID"}
    withheld = []
    for kind, name, listed in re.findall(rf"^\| ({'|'.join(kinds)}) `([A-Z]+\S*)` \| (.*?) \|", table, re.M):
        resource = kafka.ResourceType[kinds[kind]], re.sub("[A-Z]+", lambda word: names[word[0]], name)
        operations = {
            kafka.AclOperation[re.sub(r"\B(?=[A-Z])", "_", one).upper()] for one in listed.split(", ")
        }
        allow(broker, *resource, operations - {kafka.AclOperation.DESCRIBE_CONFIGS})
        withheld += [resource] if kafka.AclOperation.DESCRIBE_CONFIGS in operations else []
    given = flags(secured, topic, "PLAIN", "documented")
    daemon = daemons.start(
        *given, "--no-refit", "--output-topic", names["OUTPUT"], "--snapshot-interval", 0.3
    )
    eventually(lambda: "please allow DescribeConfigs" in daemon.get("/readyz")[1])
    for resource in withheld:
        allow(broker, *resource, [kafka.AclOperation.DESCRIBE_CONFIGS])

    broker.send(topic, [*records(ticks), b"?"])
    settle(daemon.ready(), ticks)
    daemon.client.put_basket("pair", ["A0", "A1"])
    eventually(lambda: broker.committed(names["GROUP"], topic) == len(ticks) + 1)
    eventually(lambda: broker.read(names["OUTPUT"]) and broker.read(f"{names['GROUP']}.rejected"))
    broker.admin.create_partitions([kafka.NewPartitions(topic, 3)])[topic].result()
    eventually(lambda: daemon.metric("partitions") == 3)
    assert command("backup", tmp_path / "backup.zip", *given).returncode == 0


def token(seconds):
    parts = {"alg": "none"}, {"sub": "daemon", "iat": time.time() - 7200, "exp": time.time() + seconds}
    return "".join(base64.urlsafe_b64encode(json.dumps(p).encode()).decode().rstrip("=") + "." for p in parts)


def test_a_token_file_is_read_afresh_and_the_brokers_refusal_is_logged(secured, daemons, tmp_path):
    (file := tmp_path / "token").write_text(expired := token(-3600))
    given = flags(secured, secured[0].create(), "OAUTHBEARER")
    daemon = daemons.start(*given, "--kafka-oauth-token-file", file, "--no-refit")
    eventually(lambda: daemon.events("invalid_token"))
    file.write_text(token(3600) + "\n")
    assert expired not in daemon.ready().log.read_text()


def test_a_token_is_got_from_an_identity_provider_and_kept(secured, daemons):
    asked = []

    class Provider(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            asked.append(
                (self.headers["Authorization"], self.rfile.read(int(self.headers["Content-Length"])))
            )
            self.send_response(200 if len(asked) > 1 else 503)
            self.end_headers()
            self.wfile.write(
                json.dumps({"access_token": token(3600), "expires_in": 3600}).encode()
                if len(asked) > 1
                else b"busy"
            )

    with http.server.HTTPServer(("127.0.0.1", 0), Provider) as provider:
        threading.Thread(target=provider.serve_forever, daemon=True).start()
        daemon = daemons(
            *flags(secured, secured[0].create(), "OAUTHBEARER"),
            *("--kafka-oauth-url", f"http://127.0.0.1:{provider.server_port}/token", "--no-refit"),
            *("--kafka-oauth-scope", "kafka", "--kafka-oauth-extensions", "logicalCluster=abc"),
        )
        provider.shutdown()
    login = "Basic " + base64.b64encode(f"daemon:{PASSWORD}".encode()).decode()
    assert asked == [(login, b"grant_type=client_credentials&scope=kafka")] * 2
    assert daemon.events("gives no token: status 503: busy")
