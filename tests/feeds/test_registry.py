"""Records in a schema registry's framing, against a mock registry on loopback."""

import base64
import datetime
import decimal
import io
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro
import grpc
import pytest

import volstream
from tests.feeds.samples import decoded, end, feed_of
from tests.support.processes import eventually
from volstream.feeds.decode import Loose, decode
from volstream.feeds.registry import RegistryDown

PRICE = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
QUOTE = {"type": "record", "name": "Quote", "fields": [{"name": "px", "type": ["null", PRICE]}]}
TIME = {"name": "ts", "type": {"type": "long", "logicalType": "timestamp-millis"}}
FIELDS = {"asset": "s", "time": "ts", "price": "quote.px"}


def trade_schema(quote):
    members = [{"name": "s", "type": "string"}, TIME, {"name": "quote", "type": quote}]
    return {"type": "record", "name": "Trade", "fields": members}


ANSWERS = {
    "/schemas/ids/1": {"schema": json.dumps(trade_schema(QUOTE))},
    "/schemas/ids/2": {"schema": "{}", "schemaType": "JSON"},
    "/schemas/ids/3": {"schema": "", "schemaType": "PROTOBUF"},
    "/schemas/ids/4": {
        "schema": json.dumps(trade_schema("Quote")),
        "references": [{"name": "Quote", "subject": "quote", "version": 1}],
    },
    "/subjects/quote/versions/1": {"schema": json.dumps(QUOTE)},
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.authorization = self.headers["Authorization"]
        status, answer = (200, ANSWERS[self.path]) if self.path in ANSWERS else (404, {"error_code": 40403})
        if self.server.failure:
            status, answer = self.server.failure, {"error_code": self.server.failure}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def registry():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.failure, server.url = None, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def framed(number, minute):
    frame = b"\0" + number.to_bytes(4)
    if number == 2:
        return frame + json.dumps({"s": "A", "ts": end(minute), "quote": {"px": 100.25 + minute}}).encode()
    time = datetime.datetime.fromtimestamp(end(minute) / 1000, datetime.UTC)
    record = {"s": "A", "ts": time, "quote": {"px": decimal.Decimal("100.25") + minute}}
    fastavro.schemaless_writer(body := io.BytesIO(), trade_schema(QUOTE), record)
    return frame + body.getvalue()


def test_avro_and_json_are_read_and_the_rest_is_explained(registry):
    login = {"schema_registry_username": "me", "schema_registry_password": "word"}
    feed = feed_of(schema_registry=registry.url, fields=FIELDS, **login)
    values = [framed(number, number) for number in (1, 2, 4, 3, 9)] + [framed(1, 1)[:-2], framed(1, 1) + b"x"]
    feed.registry.learn(feed.registry.needed_for(values))
    ticks, rejections = decode([Loose(0, value) for value in values], feed)
    assert [(tick.time, tick.value) for tick in ticks] == [(end(k) * 10**6, 100.25 + k) for k in (1, 2, 4)]
    for rejection, words in zip(rejections, ("PROTOBUF", "no schema 9", "not fit", "left over"), strict=True):
        assert words in rejection.detail
    assert base64.b64decode(registry.authorization.split()[1]) == b"me:word"
    assert not feed.registry.needed_for(values[:3])


def test_with_no_registry_the_message_says_what_the_record_is():
    _, rejections, _ = decoded([framed(1, 1), framed(2, 1)])
    assert ["Schema Registry framing" in one.detail for one in rejections] == [True, True]


@pytest.mark.parametrize("status", [401, 404, 500])
def test_no_failure_of_the_registry_is_blamed_on_the_record(registry, status):
    registry.failure = status
    with pytest.raises(RegistryDown, match=f"HTTP {status}"):
        feed_of(schema_registry=registry.url).registry.learn({1})


def test_publish_applies_nothing_until_the_registry_answers(registry, daemons):
    daemon = daemons("--no-refit", "--schema-registry", registry.url, "--fields", json.dumps(FIELDS))
    for target in (daemon.client, volstream.Stream(schema_registry=registry.url, fields=FIELDS)):
        registry.failure = 503
        with pytest.raises(grpc.RpcError) as raised:
            target.publish([framed(1, 1), framed(2, 2)])
        assert raised.value.code() == grpc.StatusCode.UNAVAILABLE
        registry.failure = None
        assert target.publish([framed(1, 1), framed(2, 2)]).accepted == 2


def test_a_registry_that_is_down_stalls_the_partition_and_loses_nothing(registry, daemons, broker):
    topic = broker.create()
    flags = (
        *broker.flags(topic),
        "--no-refit",
        "--schema-registry",
        registry.url,
        "--fields",
        json.dumps(FIELDS),
    )
    daemon = daemons(*flags)
    broker.send(topic, [framed(1, k) for k in range(10)])
    eventually(lambda: daemon.client.get("A").count == 10)
    registry.failure = 503
    broker.send(topic, [framed(2, k) for k in range(10, 20)])
    eventually(lambda: daemon.metric("registry_stalled") == 1 and daemon.metric("lag_records") == 10)
    assert daemon.client.get("A").count == 10 and "schema registry" in daemon.get("/readyz")[1]
    registry.failure = None
    eventually(lambda: daemon.client.get("A").count == 20)
    assert (daemon.metric("registry_stalled"), daemon.metric("rejected_total")) == (0, 0)
