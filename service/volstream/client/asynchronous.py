"""The client for asyncio. Its methods return the API's messages, and raise `grpc.RpcError`."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from typing import Any, Self, cast

import grpc

from volstream.client import requests
from volstream.settings import DEFAULT_GRPC
from volstream.v1 import service_pb2 as pb
from volstream.v1.estimates_pb2 import Estimate
from volstream.v1.service_pb2_grpc import VolatilityServiceStub


class AsyncClient:
    """`Client` for asyncio. It takes the same arguments, and each of its methods is a coroutine."""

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
            grpc.aio.secure_channel(address, secure, options)
            if secure
            else grpc.aio.insecure_channel(address, options)
        )
        self._stub: Any = VolatilityServiceStub(self._channel)
        self._timeout, self._metadata = timeout, requests.metadata(token)

    async def close(self) -> None:
        """See `Client.close`."""
        await self._channel.close(None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def call(self, method: str, request: Any) -> Any:
        """Any unary call, by its name in the API."""
        return await getattr(self._stub, method)(request, timeout=self._timeout, metadata=self._metadata)

    async def publish(self, ticks: Iterable[requests.TickLike]) -> pb.PublishResponse:
        """See `Client.publish`."""
        total = pb.PublishResponse()
        for request in requests.publish(ticks):
            requests.add_receipt(total, await self.call("Publish", request))
        return total

    async def get(self, asset: str) -> Estimate:
        """See `Client.get`."""
        return (await self.get_volatility(asset)).estimates[0]

    async def get_volatility(self, assets: str | Iterable[str]) -> pb.GetVolatilityResponse:
        """See `Client.get_volatility`."""
        request = pb.GetVolatilityRequest(assets=requests.names(assets))
        return cast(pb.GetVolatilityResponse, await self.call("GetVolatility", request))

    async def list_assets(self, status: str | None = None, warning: str | None = None) -> list[Estimate]:
        """See `Client.list_assets`."""
        request, estimates = requests.list_assets(status, warning), list[Estimate]()
        while True:
            page = await self.call("ListAssets", request)
            estimates += page.estimates
            if not page.next_page_token:
                return estimates
            request.page_token = page.next_page_token

    async def get_forecast(
        self,
        asset: str,
        horizon: int = 1,
        *,
        quantile_levels: Sequence[float] = (),
        risk_levels: Sequence[float] = (),
        points: Sequence[float] = (),
        grid_size: int | None = None,
    ) -> pb.GetForecastResponse:
        """See `Client.get_forecast`."""
        request = requests.forecast(asset, horizon, quantile_levels, risk_levels, points, grid_size)
        return cast(pb.GetForecastResponse, await self.call("GetForecast", request))

    async def get_history(self, asset: str, limit: int = 0, *, smooth: bool = False) -> pb.GetHistoryResponse:
        """See `Client.get_history`."""
        return cast(
            pb.GetHistoryResponse,
            await self.call("GetHistory", pb.GetHistoryRequest(asset=asset, limit=limit, smooth=smooth)),
        )

    async def get_model(self, asset: str) -> pb.GetModelResponse:
        """See `Client.get_model`."""
        return cast(pb.GetModelResponse, await self.call("GetModel", pb.GetModelRequest(asset=asset)))

    async def watch(
        self,
        assets: str | Iterable[str] = (),
        baskets: str | Iterable[str] = (),
        *,
        min_interval_seconds: float = 0.0,
        resume: bool = False,
    ) -> AsyncIterator[pb.WatchResponse]:
        """See `Client.watch`."""
        request = requests.watch(assets, baskets, min_interval_seconds)
        while True:
            stream = self._stub.Watch(request, metadata=self._metadata)
            try:
                async for reply in stream:
                    yield reply
            except grpc.RpcError as error:
                if not resume or error.code() != grpc.StatusCode.UNAVAILABLE:
                    raise
            finally:
                stream.cancel()
            await asyncio.sleep(requests.RESUME_SECONDS)

    async def get_basket(self, basket: str, history_limit: int = 0, horizon: int = 1) -> pb.GetBasketResponse:
        """See `Client.get_basket`."""
        request = pb.GetBasketRequest(basket=basket, history_limit=history_limit, horizon=horizon)
        return cast(pb.GetBasketResponse, await self.call("GetBasket", request))

    async def list_baskets(self) -> list[pb.BasketDefinition]:
        """See `Client.list_baskets`."""
        request, baskets = pb.ListBasketsRequest(), list[pb.BasketDefinition]()
        while True:
            page = await self.call("ListBaskets", request)
            baskets += page.baskets
            if not page.next_page_token:
                return baskets
            request.page_token = page.next_page_token

    async def put_basket(
        self, name: str, members: Iterable[str] | Mapping[str, float], period_seconds: float = 0.0
    ) -> None:
        """See `Client.put_basket`."""
        await self.call("PutBasket", requests.put_basket(name, members, period_seconds))

    async def delete_basket(self, name: str) -> None:
        """See `Client.delete_basket`."""
        await self.call("DeleteBasket", pb.DeleteBasketRequest(basket=name))

    async def refit(self, asset: str) -> None:
        """See `Client.refit`."""
        await self.call("Refit", pb.RefitRequest(asset=asset))

    async def set_parameters(
        self, asset: str, parameters: Mapping[str, float], pinned: Iterable[str] = ()
    ) -> Estimate:
        """See `Client.set_parameters`."""
        request = pb.SetParametersRequest(asset=asset, parameters=parameters, pinned=requests.names(pinned))
        reply: pb.SetParametersResponse = await self.call("SetParameters", request)
        return reply.estimate

    async def reset_asset(self, asset: str) -> None:
        """See `Client.reset_asset`."""
        await self.call("ResetAsset", pb.ResetAssetRequest(asset=asset))

    async def delete_asset(self, asset: str, partition: int | None = None) -> None:
        """See `Client.delete_asset`."""
        await self.call("DeleteAsset", pb.DeleteAssetRequest(asset=asset, partition=partition))
