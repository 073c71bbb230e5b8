"""The paths under /v1, and the call that each stands for. The routes and their description both follow it."""

from typing import NamedTuple

from google.protobuf.descriptor import Descriptor, MethodDescriptor

from volstream.v1 import estimates_pb2, service_pb2

_SERVICE = service_pb2.DESCRIPTOR.services_by_name["VolatilityService"]


class Endpoint(NamedTuple):
    """One path. A name in braces is a field of the request."""

    path: str
    call: str
    summary: str
    tables: tuple[str, ...] = ()
    """The parts of the reply that are offered as CSV, the default first. A dot leads into a message."""
    takes_body: bool = False
    """Whether it may be posted too, for requests that are too long for an address."""

    @property
    def method(self) -> MethodDescriptor:
        """The call, as `service.proto` has it."""
        described: MethodDescriptor = _SERVICE.methods_by_name[self.call]
        return described

    @property
    def reply(self) -> Descriptor:
        """The message that is sent."""
        described: Descriptor = (
            estimates_pb2.Estimate.DESCRIPTOR if self is ONE_ASSET else self.method.output_type
        )
        return described


ONE_ASSET = Endpoint("/v1/assets/{assets}", "GetVolatility", "An asset's latest estimate", ("estimates",))
WATCH = Endpoint("/v1/watch", "Watch", "The current state and then changes, as server-sent events")
ENDPOINTS = (
    Endpoint("/v1/assets", "ListAssets", "All assets' estimates by name, in pages", ("estimates",)),
    ONE_ASSET,
    Endpoint("/v1/volatility", "GetVolatility", "Many assets' latest estimates", ("estimates",), True),
    Endpoint(
        "/v1/assets/{asset}/forecast",
        "GetForecast",
        "The law of the return summed over a horizon",
        ("quantiles", "risks", "density", "terms"),
    ),
    Endpoint("/v1/assets/{asset}/history", "GetHistory", "Recent ticks and what was served", ("points",)),
    Endpoint(
        "/v1/assets/{asset}/model",
        "GetModel",
        "Parameters, residual tests and suspect ticks",
        ("versions", "residual_tests", "suspects"),
    ),
    Endpoint("/v1/baskets", "ListBaskets", "The baskets' definitions by name, in pages", ("baskets",)),
    Endpoint(
        "/v1/baskets/{basket}",
        "GetBasket",
        "A basket's estimate, breach record and history",
        ("estimate.members", "history", "estimate.portfolio_risks"),
    ),
    Endpoint("/v1/risk", "GetRisk", "The risk of any positions", ("contributions", "risks"), True),
    Endpoint("/v1/covariance", "GetCovariance", "The next period's covariance", ("covariance",), True),
    WATCH,
)
