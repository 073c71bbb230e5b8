import itertools
import math

import grpc
import numpy as np
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

import volstream
from tests.support.data import calm
from tests.support.processes import Daemons, command, eventually, free_port
from tests.support.ticks import bits, market, ticks_of, undisturbed
from volstream.v1 import estimates_pb2
from volstream.v1 import service_pb2 as pb

TICKS = market(3, 400)
RULES = '[{"pattern": "equity", "periods_per_year": 6552}, {"pattern": "coin", "periods_per_year": 365}]'


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemons(tmp_path_factory.mktemp("api")) as daemons:
        started = daemons(
            "--no-refit", "--assets", RULES, "--metric-assets", 'A0,"q\\', "--max-subscribers", 5
        )
        assert started.client.publish(TICKS).accepted == len(TICKS)
        yield started


@pytest.fixture
def client(daemon):
    return daemon.client


def test_it_serves_the_engines_numbers(client):
    reply = client.get_volatility(["A2", "nobody", "A0", "A1"])
    assert ([one.asset for one in reply.estimates], reply.not_found) == (["A2", "A0", "A1"], ["nobody"])
    assert bits(reply.estimates) == undisturbed(TICKS)
    assert {one.status for one in reply.estimates} == {estimates_pb2.STATUS_LIVE}


def test_history_ends_with_the_latest_estimate(client):
    reply = client.get_history("A0", 10)
    assert [point.count for point in reply.points] == list(range(391, 401))
    assert reply.points[-1].volatility == pytest.approx(reply.estimate.volatility, rel=1e-6)
    assert reply.points[-1].log_return == pytest.approx(TICKS[-3]["return"], rel=1e-6)


def test_pages_cover_every_asset_once(client):
    request, names = pb.ListAssetsRequest(page_size=2), []
    while True:
        page = client.call("ListAssets", request)
        names += [one.asset for one in page.estimates]
        if not (token := page.next_page_token):
            break
        request.page_token = token
    assert names == sorted(set(names)) and {"A0", "A1", "A2"} <= set(names)


def test_the_forecast_is_the_density_that_scores_the_next_tick(client):
    client.publish(ticks_of(calm(300), "scored"))
    forecast = client.get_forecast("scored", points=[-0.05])
    assert forecast.standard_deviation == pytest.approx(forecast.estimate.next_volatility, rel=1e-4)
    client.publish(ticks_of([-0.05], "scored", first=300))
    after = client.get("scored")
    assert math.log(forecast.density[0].pdf) == pytest.approx(after.log_score, abs=1e-3)
    assert forecast.density[0].cdf == pytest.approx(after.pit, rel=1e-2)


@pytest.mark.parametrize("horizon", [1, 10])
def test_a_forecast_is_one_distribution_and_repeatable(client, horizon):
    forecast = client.get_forecast("A0", horizon, quantile_levels=[0.01], risk_levels=[0.01], grid_size=801)
    x, pdf, cdf = np.array([(point.value, point.pdf, point.cdf) for point in forecast.density]).T
    assert np.trapezoid(pdf, x) == pytest.approx(cdf[-1] - cdf[0], abs=1e-4)
    assert np.interp(forecast.quantiles[0].value, x, cdf) == pytest.approx(0.01, rel=1e-2)
    assert (
        forecast.risks[0].expected_shortfall > forecast.risks[0].value_at_risk == -forecast.quantiles[0].value
    )
    assert (
        client.get_forecast("A0", horizon, quantile_levels=[0.01], risk_levels=[0.01], grid_size=801)
        == forecast
    )


@pytest.mark.parametrize(
    ("method", "request_", "code"),
    [
        ("GetVolatility", pb.GetVolatilityRequest(assets=["nobody"]), StatusCode.NOT_FOUND),
        ("GetVolatility", pb.GetVolatilityRequest(), StatusCode.INVALID_ARGUMENT),
        ("GetVolatility", pb.GetVolatilityRequest(assets=["A0"] * 5001), StatusCode.INVALID_ARGUMENT),
        ("GetVolatility", pb.GetVolatilityRequest(assets=["x" * 5_000_000]), StatusCode.RESOURCE_EXHAUSTED),
        ("GetModel", pb.GetModelRequest(asset="nobody"), StatusCode.NOT_FOUND),
        ("GetHistory", pb.GetHistoryRequest(asset="A0", limit=-1), StatusCode.INVALID_ARGUMENT),
        ("GetForecast", pb.GetForecastRequest(asset="A0", horizon=10_001), StatusCode.INVALID_ARGUMENT),
        ("GetForecast", pb.GetForecastRequest(asset="A0", grid_size=2002), StatusCode.INVALID_ARGUMENT),
        (
            "GetForecast",
            pb.GetForecastRequest(asset="A0", risk_levels=[math.nan]),
            StatusCode.INVALID_ARGUMENT,
        ),
        ("GetForecast", pb.GetForecastRequest(asset="A0", points=[math.inf]), StatusCode.INVALID_ARGUMENT),
        ("ListAssets", pb.ListAssetsRequest(warning="sad"), StatusCode.INVALID_ARGUMENT),
        ("GetBasket", pb.GetBasketRequest(basket="nothing"), StatusCode.NOT_FOUND),
        (
            "SetParameters",
            pb.SetParametersRequest(asset="A0", parameters={"phi": 1}),
            StatusCode.INVALID_ARGUMENT,
        ),
        ("SetParameters", pb.SetParametersRequest(asset="A0", pinned=["x"]), StatusCode.INVALID_ARGUMENT),
        ("DeleteAsset", pb.DeleteAssetRequest(asset="nobody"), StatusCode.NOT_FOUND),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_have_the_right_status(client, method, request_, code):
    with pytest.raises(grpc.RpcError) as raised:
        client.call(method, request_)
    assert raised.value.code() == code


def test_publish_counts_what_it_rejects(daemon, client):
    before = daemon.metric("rejected_total", reason="not_finite")
    ticks = ticks_of([0.01, math.inf, 0.02], "dirty")
    receipt = client.publish([*ticks, ticks[2], {"asset": "line\nbreak", "return": 0.0}])
    assert (receipt.accepted, dict(receipt.rejected)) == (
        2,
        {"not_finite": 1, "duplicate": 1, "bad_asset": 1},
    )
    assert daemon.metric("rejected_total", reason="not_finite") == before + 1


def test_each_asset_is_annualised_by_its_own_setting_or_not_at_all(client):
    for name, periods in (("equity", 6552), ("coin", 365)):
        client.publish(ticks_of(calm(20), name))
        estimate = client.get(name)
        assert estimate.annualised_volatility == pytest.approx(estimate.volatility * math.sqrt(periods))
    assert not client.get("A0").HasField("annualised_volatility")


@pytest.mark.parametrize("name", ["<script>", "=1+1", "../x", "日経225", '"q\\'])
def test_odd_names_stay_text(daemon, client, name):
    client.publish(ticks_of(calm(5), name))
    assert client.get(name).asset == name
    assert daemon.metric("asset_ticks", asset=name) == (5 if name == '"q\\' else 0)


def test_watch_sends_the_state_then_changes_then_deletions(client):
    client.publish(ticks_of(calm(10), "watched"))
    stream = client.watch(["watched", "unborn"])
    assert [(one.asset, one.count) for one in next(stream).estimates] == [("watched", 10)]
    client.publish(ticks_of(calm(5), "unborn") + ticks_of(calm(5), "unwatched"))
    assert [(one.asset, one.sequence) for one in next(stream).estimates] == [("unborn", 5)]
    client.delete_asset("watched")
    assert next(stream).deleted_assets == ["watched"]
    heartbeat = next(stream)
    assert (heartbeat.sequence, len(heartbeat.estimates)) == (4, 0)
    stream.close()


def test_subscribers_past_the_limit_are_refused_and_health_checks_are_not(daemon, client):
    eventually(lambda: daemon.metric("subscribers") == 0)
    streams = [client.watch("A0") for _ in range(6)]
    for stream in streams[:5]:
        next(stream)
    with pytest.raises(grpc.RpcError, match="max_subscribers"):
        next(streams[5])
    with grpc.insecure_channel(daemon.grpc) as channel:
        reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    assert reply.status == reply.SERVING
    for stream in streams:
        stream.close()
    eventually(lambda: daemon.metric("subscribers") == 0)


def test_reflection_describes_the_service(daemon):
    with grpc.insecure_channel(daemon.grpc) as channel:
        database = ProtoReflectionDescriptorDatabase(channel)
        assert "volstream.v1.VolatilityService" in database.get_services()
        (service,) = database.FindFileContainingSymbol("volstream.v1.VolatilityService").service
        assert {"Publish", "Watch", "GetRisk"} <= {method.name for method in service.method}


def test_operators_set_refit_reset_and_delete(client):
    client.publish(ticks_of(calm(300), "managed"))
    assert client.set_parameters("managed", {"phi": 0.9}, ["phi"]).parameter_version == 1
    client.refit("managed")
    model = eventually(
        lambda: (reply := client.get_model("managed")).estimate.parameter_version == 2 and reply, 200
    )
    assert (model.parameters["phi"], model.pinned, model.versions[-1].window_returns) == (0.9, ["phi"], 300)
    client.reset_asset("managed")
    assert (client.get("managed").count, client.get_model("managed").parameters["phi"]) == (0, 0.9)
    assert client.publish(ticks_of(calm(3), "managed")).accepted == 3
    client.delete_asset("managed")
    assert client.get_volatility(["A0", "managed"]).not_found == ["managed"]


async def test_the_asyncio_client_agrees_with_the_blocking_one(daemon, client):
    async with volstream.AsyncClient(daemon.grpc) as other:
        await other.publish(ticks_of(calm(5), "async"))
        assert (await anext(other.watch("A1"))).estimates[0] == await other.get("A1") == client.get("A1")
        assert await other.get_forecast("A1", 5) == client.get_forecast("A1", 5)
    blocking, other = (
        {n for n in dir(kind) if n[0] != "_"} for kind in (volstream.Client, volstream.AsyncClient)
    )
    assert blocking == other


def test_metrics_count_ticks_and_describe_the_filters(daemon):
    scored = daemon.metric("pit_count")
    assert daemon.metric("ticks_total") >= scored >= 1200 - 3
    assert daemon.metric("pit_bucket", le="0.1") / scored == pytest.approx(0.1, abs=0.04)
    assert daemon.metric("effective_sample_size_bucket", le="2.0") < 5
    assert daemon.metric("assets", status="live") >= 3
    assert [daemon.get(path)[0] for path in ("/healthz", "/readyz", "/", "/nothing")] == [200, 200, 200, 404]


@pytest.mark.parametrize("flag", ["grpc", "http"])
def test_a_port_in_use_is_refused(daemon, tmp_path, flag):
    ports = {"grpc": "127.0.0.1:0", "http": "127.0.0.1:0", flag: getattr(daemon, flag)}
    second = command("serve", "--data-dir", tmp_path, "--grpc", ports["grpc"], "--http", ports["http"])
    assert second.returncode == 1 and f"--{flag}" in second.stderr and "Traceback" not in second.stderr


def test_a_silent_asset_turns_stale_and_recovers(daemons):
    client = daemons("--no-refit", "--stale-after", 0.5).client
    client.publish({"asset": "A", "return": y} for y in calm(300))
    eventually(lambda: client.list_assets("stale", "silent"))
    client.publish([{"asset": "A", "return": 0.01}])
    assert client.get("A").status == estimates_pb2.STATUS_LIVE


def test_sigterm_ends_streams_and_a_subscriber_resumes(daemons):
    flags = "--no-refit", "--grpc", f"127.0.0.1:{free_port()}"
    first = daemons(*flags)
    first.client.publish(ticks_of(calm(5)))
    counts = (one.count for reply in first.client.watch("A", resume=True) for one in reply.estimates)
    assert next(counts) == 5
    assert first.end() == 0
    daemons(*flags).client.publish(ticks_of(calm(5), first=5))
    assert 10 in itertools.islice(counts, 2)
