"""The client for ordinary code. Its methods return the API's messages, and raise `grpc.RpcError`."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, cast

import grpc

from volstream.client import requests
from volstream.settings import DEFAULT_GRPC
from volstream.v1 import service_pb2 as pb
from volstream.v1.estimates_pb2 import Estimate
from volstream.v1.service_pb2_grpc import VolatilityServiceStub


class Client:
    def __init__(
        self,
        address: str = DEFAULT_GRPC,
        *,
        timeout: float | None = 60.0,
        token: str | None = None,
        tls: bool = False,
        ca_file: str | None = None,
        cert_file: str | None = None,
    ) -> None:
        secure, options = requests.credentials(tls, ca_file, cert_file), requests.CHANNEL_OPTIONS
        self._channel = (
            grpc.secure_channel(address, secure, options)
            if secure
            else grpc.insecure_channel(address, options)
        )
        self._stub: Any = VolatilityServiceStub(self._channel)
        self._timeout, self._metadata = timeout, requests.metadata(token)

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def call(self, method: str, request: Any) -> Any:
        """Any unary call, by its name in the API."""
        return getattr(self._stub, method)(request, timeout=self._timeout, metadata=self._metadata)

    def publish(self, ticks: Iterable[requests.TickLike]) -> pb.PublishResponse:
        """Returns once the ticks are durable and applied."""
        total = pb.PublishResponse()
        for request in requests.publish(ticks):
            requests.add_receipt(total, self.call("Publish", request))
        return total

    def get(self, asset: str) -> Estimate:
        return self.get_volatility(asset).estimates[0]

    def get_volatility(self, assets: str | Iterable[str]) -> pb.GetVolatilityResponse:
        request = pb.GetVolatilityRequest(assets=requests.names(assets))
        return cast(pb.GetVolatilityResponse, self.call("GetVolatility", request))

    def list_assets(self, status: str | None = None, warning: str | None = None) -> list[Estimate]:
        """All pages. `status` is a word such as "degraded", and `warning` a code such as "flat"."""
        request, estimates = requests.list_assets(status, warning), list[Estimate]()
        while True:
            page = self.call("ListAssets", request)
            estimates += page.estimates
            if not page.next_page_token:
                return estimates
            request.page_token = page.next_page_token

    def get_forecast(
        self,
        asset: str,
        horizon: int = 1,
        *,
        quantile_levels: Sequence[float] = (),
        risk_levels: Sequence[float] = (),
        points: Sequence[float] = (),
        grid_size: int | None = None,
    ) -> pb.GetForecastResponse:
        request = requests.forecast(asset, horizon, quantile_levels, risk_levels, points, grid_size)
        return cast(pb.GetForecastResponse, self.call("GetForecast", request))

    def get_history(self, asset: str, limit: int = 0, *, smooth: bool = False) -> pb.GetHistoryResponse:
        return cast(
            pb.GetHistoryResponse,
            self.call("GetHistory", pb.GetHistoryRequest(asset=asset, limit=limit, smooth=smooth)),
        )

    def get_model(self, asset: str) -> pb.GetModelResponse:
        return cast(pb.GetModelResponse, self.call("GetModel", pb.GetModelRequest(asset=asset)))

    def watch(
        self,
        assets: str | Iterable[str] = (),
        baskets: str | Iterable[str] = (),
        *,
        min_interval_seconds: float = 0.0,
        resume: bool = False,
    ) -> Iterator[pb.WatchResponse]:
        """With `resume`, a lost connection is retried for ever, and the current state comes again."""
        request = requests.watch(assets, baskets, min_interval_seconds)
        while True:
            stream = self._stub.Watch(request, metadata=self._metadata)
            try:
                yield from stream
            except grpc.RpcError as error:
                if not resume or error.code() != grpc.StatusCode.UNAVAILABLE:
                    raise
            finally:
                stream.cancel()
            time.sleep(requests.RESUME_SECONDS)

    def get_basket(self, basket: str, history_limit: int = 0, horizon: int = 1) -> pb.GetBasketResponse:
        request = pb.GetBasketRequest(basket=basket, history_limit=history_limit, horizon=horizon)
        return cast(pb.GetBasketResponse, self.call("GetBasket", request))

    def list_baskets(self) -> list[pb.BasketDefinition]:
        request, baskets = pb.ListBasketsRequest(), list[pb.BasketDefinition]()
        while True:
            page = self.call("ListBaskets", request)
            baskets += page.baskets
            if not page.next_page_token:
                return baskets
            request.page_token = page.next_page_token

    def put_basket(
        self, name: str, members: Iterable[str] | Mapping[str, float], period_seconds: float = 0.0
    ) -> None:
        """`members` are names, for equal weights, or map names to weights."""
        self.call("PutBasket", requests.put_basket(name, members, period_seconds))

    def delete_basket(self, name: str) -> None:
        self.call("DeleteBasket", pb.DeleteBasketRequest(basket=name))

    def refit(self, asset: str) -> None:
        self.call("Refit", pb.RefitRequest(asset=asset))

    def set_parameters(
        self, asset: str, parameters: Mapping[str, float], pinned: Iterable[str] = ()
    ) -> Estimate:
        request = pb.SetParametersRequest(asset=asset, parameters=parameters, pinned=requests.names(pinned))
        reply: pb.SetParametersResponse = self.call("SetParameters", request)
        return reply.estimate

    def reset_asset(self, asset: str) -> None:
        self.call("ResetAsset", pb.ResetAssetRequest(asset=asset))

    def delete_asset(self, asset: str, partition: int | None = None) -> None:
        self.call("DeleteAsset", pb.DeleteAssetRequest(asset=asset, partition=partition))
