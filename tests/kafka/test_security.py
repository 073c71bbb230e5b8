"""SASL and TLS, against a real broker that also refuses to let the daemon's user create topics."""

import os

import pytest
from confluent_kafka import admin as kafka

from tests.support.certificates import issue
from tests.support.processes import Broker, command, eventually, free_port

PASSWORD = "correct-horse"


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    directory = issue(tmp_path_factory.mktemp("secured"))
    ports = {name: free_port() for name in ("PLAINTEXT", "SASL_SSL", "SSL")}
    login = "org.apache.kafka.common.security.{}LoginModule required {};"
    users = f'user_daemon="{PASSWORD}" user_limited="{PASSWORD}"'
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
        "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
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
