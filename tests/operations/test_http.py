"""The HTTP API of a real daemon, from curl, pandas and plain sockets."""

import contextlib
import csv
import http.client
import io
import json
import socket
from urllib.parse import quote

import jsonschema
import numpy as np
import openapi_spec_validator
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.operations.programs import output, program
from tests.support.processes import Daemons, eventually
from tests.support.ticks import market, ticks_of
from volstream import limits
from volstream.access import Right, right_for
from volstream.queries.plain import to_plain
from volstream.settings import load_settings, split_address
from volstream.v1 import service_pb2
from volstream.web.endpoints import ENDPOINTS, WATCH

ODD_NAMES = ["=1+1", "@SUM(A1)", "EUR/USD", "../x", "日経225", 'a,"b"', "{x} 5%2F?", "a[0]"]
ORIGIN = "https://desk.example"
ASKED = {"GetVolatility": "assets=A0", "GetRisk": "positions[A0]=1", "GetCovariance": "assets=A0"}


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemons(tmp_path_factory.mktemp("http")) as daemons:
        started = daemons("--no-refit", "--allowed-origins", ORIGIN)
        started.client.publish(market(3, 300))
        for name in ODD_NAMES:
            started.client.publish(ticks_of([0.01, -0.02, 0.01], name, 297))
        started.client.put_basket("trio", ["A0", "A1", "A2"])
        yield started


@contextlib.contextmanager
def opened(daemon, path, method="GET", body=None, **headers):
    with contextlib.closing(http.client.HTTPConnection(daemon.http, timeout=60)) as connection:
        connection.request(method, path, body, {name.replace("_", "-"): v for name, v in headers.items()})
        yield connection.getresponse()


def call(daemon, path, body=None):
    with opened(daemon, path, "GET" if body is None else "POST", body) as reply:
        return reply.status, json.load(reply)


def test_every_query_has_a_path_and_nothing_else_has():
    calls = service_pb2.DESCRIPTOR.services_by_name["VolatilityService"].methods_by_name
    assert {one.call for one in ENDPOINTS} == {name for name in calls if right_for(name) == Right.READ}


def test_every_reply_fits_the_description_and_every_table_is_csv(daemon):
    document = call(daemon, "/openapi.json")[1]
    openapi_spec_validator.validate(document)
    for endpoint in set(ENDPOINTS) - {WATCH}:
        path = endpoint.path.format(asset="A0", assets="A0", basket="trio")
        path += "?" + ("" if "{" in endpoint.path else ASKED.get(endpoint.call, ""))
        status, reply = call(daemon, path)
        described = document["paths"][endpoint.path]["get"]["responses"][str(status)]["content"]
        assert status == 200
        jsonschema.validate(reply, document | described["application/json"]["schema"])
        for table in endpoint.tables:
            status, text = daemon.get(f"{path}&table={table.rpartition('.')[2]}")
            assert status == 200 and len({len(row) for row in csv.reader(io.StringIO(text))}) == 1


def test_curl_gets_the_answers_of_grpc(daemon):
    def curl(path, *more):
        return json.loads(
            output(program("curl"), "-sg", "--noproxy", "*", f"http://{daemon.http}{path}", *more)
        )

    client, book = daemon.client, {"A0": 1e6, "A1": -5e5}
    assert curl("/v1/assets/A0") == to_plain(client.get("A0"))
    assert curl("/v1/assets/A0/forecast?horizon=2d&risk_levels=0.1,0.2") == to_plain(
        client.get_forecast("A0", "2d", risk_levels=[0.1, 0.2])
    )
    risk = to_plain(client.get_risk(book, 10, [], {"A2": -0.1}))
    assert (
        curl("/v1/risk", "-d", json.dumps({"positions": book, "horizon": 10, "shocks": {"A2": -0.1}})) == risk
    )
    assert curl("/v1/risk?positions[A0]=1e6&positions[A1]=-5e5&horizon=10&shocks[A2]=-0.1") == risk


def test_pandas_reads_the_tables(daemon, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")

    def read(path):
        return pd.read_csv(f"http://{daemon.http}/v1/{path}&format=csv", index_col=0)

    points = daemon.client.get_history("A0", 50).points
    assert list(read("assets/A0/history?limit=50").volatility) == pytest.approx(
        [p.volatility for p in points]
    )
    matrix = read("covariance?assets=A1&assets=A0")
    assert np.ravel(matrix) == pytest.approx(daemon.client.get_covariance(["A1", "A0"]).covariance)
    assert len(read("assets?page_size=2")) == len(daemon.client.list_assets())
    risk = read("risk?positions[A0]=1&positions[typo]=2")
    assert risk.uncovered["typo"] == "unknown" and risk.warnings["A0"] == "uncovered"
    assert read("volatility?assets=A0&assets=typo").status.to_dict() == {"A0": "live", "typo": "not_found"}


@pytest.mark.parametrize("name", ODD_NAMES)
def test_any_name_can_be_asked_for_and_stays_text_in_a_spreadsheet(daemon, name):
    quoted = quote(name, safe="")
    assert call(daemon, f"/v1/assets/{quoted}")[1]["asset"] == name
    assert call(daemon, f"/v1/risk?positions[{quoted}]=1")[1]["contributions"][0]["asset"] == name
    text = daemon.get(f"/v1/covariance?assets={quoted}", {"Accept": "text/csv"})[1]
    header, row = csv.reader(io.StringIO(text.removeprefix("\ufeff")))
    assert header[1] == row[0] == (f"'{name}" if name[0] in "=@" else name)


@pytest.mark.parametrize(
    ("path", "body", "status", "message"),
    [
        ("/v1/assets/nobody", None, 404, "no asset is named 'nobody'"),
        ("/v1/nothing", None, 404, "not found"),
        ("/v1/assets/A0", "{}", 405, "not allowed"),
        ("/v1/assets?status=sad", None, 400, "status must be one of"),
        ("/v1/assets/A0/history?limt=5", None, 400, "unknown field 'limt'"),
        ("/v1/assets/A0/history?limit=many", None, 400, "limit"),
        ("/v1/assets/A0/history?table=risks", None, 400, "one of points"),
        ("/v1/risk?positions=A0", None, 400, "positions[NAME]=NUMBER"),
        ("/v1/risk", "{", 400, "not JSON"),
        ("/v1/risk", '{"positions": {"A0": 1, "A0": 2}}', 400, "'A0' is given twice"),
        ("/v1/risk", '{"positions": {"A0": "NaN"}}', 400, "the position of 'A0'"),
        ("/v1/risk", " " * (limits.MESSAGE_BYTES + 1), 413, str(limits.MESSAGE_BYTES)),
        ("/v1/watch?baskets=nothing", None, 404, "no basket"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_request_is_refused_with_its_cause(daemon, path, body, status, message):
    found, reply = call(daemon, path, body)
    assert found == status and message in reply["message"]


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.sampled_from(["A0", "1d", "", "\ud800", 10**400]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["A0", "A1", "\ud800"]), inner)
    ),
    max_leaves=4,
)


@given(
    st.dictionaries(
        st.sampled_from(["positions", "shocks", "horizon", "risk_levels", "period_seconds"]), VALUES
    )
)
def test_no_body_is_an_internal_error(daemon, fields):
    assert call(daemon, "/v1/risk", json.dumps({"positions": {"A0": 1}} | fields))[0] in (200, 400, 404, 409)


def test_events_bring_the_state_and_then_changes_and_end_with_their_reader(daemon):
    with opened(daemon, "/v1/watch?assets=A2&assets=later&baskets=trio") as reply:
        assert reply.headers["Content-Type"] == "text/event-stream"
        events = (json.loads(line[6:]) for line in reply if line.startswith(b"data: "))
        assert next(events)["estimates"] == [to_plain(daemon.client.get("A2"))]
        assert next(event for event in events if event["baskets"])["baskets"][0]["count"] == 300
        daemon.client.publish(ticks_of([0.01], "later"))
        assert next(event for event in events if event["estimates"])["estimates"][0]["asset"] == "later"
        assert daemon.metric("subscribers") == 1
        reply.close()
    eventually(lambda: daemon.metric("subscribers") == 0)


def test_streams_are_limited_and_idle_connections_do_not_push_them_out(daemon):
    with contextlib.ExitStack() as stack:
        streams = [
            stack.enter_context(opened(daemon, "/v1/watch?assets=last")) for _ in range(limits.HTTP_STREAMS)
        ]
        assert call(daemon, "/v1/watch")[0] == 429
        for _ in range(limits.HTTP_CONNECTIONS):
            stack.enter_context(socket.create_connection(split_address(daemon.http)))
        assert daemon.metric("subscribers") == limits.HTTP_STREAMS
        daemon.client.publish(ticks_of([0.01], "last"))
        assert any(b'"last"' in line for line in streams[0])


def test_only_the_allowed_origins_may_read_and_only_the_api(daemon):
    def allowed(path, origin, method="GET"):
        with opened(daemon, path, method, Origin=origin, Access_Control_Request_Method="POST") as reply:
            return reply.status, reply.headers["Access-Control-Allow-Origin"]

    assert allowed("/v1/risk", ORIGIN, "OPTIONS") == (204, ORIGIN)
    assert allowed("/v1/assets/nobody", ORIGIN) == (404, ORIGIN)
    assert allowed("/v1/risk", ORIGIN + ".org", "OPTIONS") == (403, None)
    assert allowed("/v1/assets", "null") == allowed("/metrics", ORIGIN) == (200, None)
    with pytest.raises(ValueError, match="allowed_origins"):
        load_settings(flags={"allowed_origins": ORIGIN + "/"}, environment={})


@pytest.mark.parametrize(
    "sent", [b"\x16\x03 no HTTP\r\n\r\n", b"GET / HTTP/1.1\r\nA: " + b"a" * 20_000 + b"\r\n\r\n"]
)
def test_what_is_no_request_is_refused_and_not_logged(daemon, sent):
    with socket.create_connection(split_address(daemon.http), 30) as connection:
        connection.sendall(sent)
        assert b" 400 " in connection.recv(100)
    assert "Traceback" not in daemon.log.read_text()
