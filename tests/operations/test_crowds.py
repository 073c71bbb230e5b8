import contextlib
import socket
import threading
from collections import Counter

import grpc
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tests.support.processes import eventually
from tests.support.ticks import market
from volstream import limits
from volstream.settings import split_address
from volstream.v1 import service_pb2 as pb
from volstream.v1.service_pb2_grpc import VolatilityServiceStub

SUBSCRIBERS, ASSETS = 300, 50


def test_forecasts_and_subscribers_starve_neither_ingestion_nor_health_checks(daemons):
    daemon, ticks = daemons("--no-refit", "--max-subscribers", SUBSCRIBERS), market(ASSETS, 60)
    daemon.client.publish(ticks[: 40 * ASSETS])
    heaviest = pb.GetForecastRequest(asset="A0", horizon=limits.HORIZON, grid_size=limits.GRID_POINTS)
    done, codes = threading.Event(), Counter()

    def keep_asking(ended=None):
        """Each answer is replaced by a new request, so the queue stays full to the end."""
        if ended is not None:
            codes[ended.code()] += 1
        if not done.is_set() and (ended is None or ended.code() == StatusCode.OK):
            with contextlib.suppress(ValueError):  # the channel has just closed
                stub.GetForecast.future(heaviest).add_done_callback(keep_asking)

    with contextlib.ExitStack() as stack:
        channel = stack.enter_context(grpc.insecure_channel(daemon.grpc))
        stack.callback(done.set)
        stub, health = VolatilityServiceStub(channel), health_pb2_grpc.HealthStub(channel)
        unread = [stub.Watch(pb.WatchRequest()) for _ in range(SUBSCRIBERS)]
        eventually(lambda: daemon.metric("subscribers") == SUBSCRIBERS)
        assert stub.Watch(pb.WatchRequest(), timeout=30).code() == StatusCode.RESOURCE_EXHAUSTED
        for _ in range(2 * limits.QUEUED_COMPUTATIONS):
            keep_asking()
        eventually(lambda: codes[StatusCode.RESOURCE_EXHAUSTED])
        for _ in range(limits.HTTP_CONNECTIONS + 10):
            stack.enter_context(socket.create_connection(split_address(daemon.http)))

        for period in range(40, 60):
            assert daemon.client.publish(ticks[period * ASSETS : (period + 1) * ASSETS]).accepted == ASSETS
            assert daemon.get("/readyz")[0] == 200
            reply = health.Check(health_pb2.HealthCheckRequest(), timeout=10)
            assert reply.status == health_pb2.HealthCheckResponse.SERVING
        assert daemon.client.get_forecast("A1").estimate.count == 60
        assert all(stream.is_active() for stream in unread)
        assert codes[StatusCode.RESOURCE_EXHAUSTED] <= limits.QUEUED_COMPUTATIONS  # the rest still ask
        assert set(codes) <= {StatusCode.OK, StatusCode.RESOURCE_EXHAUSTED}
