"""The client for asyncio. Its methods return the API's messages, and raise `grpc.RpcError`."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from typing import Any, Self, cast

import grpc

from volstream.client import requests
from volstream.settings import DEFAULT_GRPC
from volstream.v1 import risk_pb2
from volstream.v1 import service_pb2 as pb
from volstream.v1.estimates_pb2 import Estimate
from volstream.v1.service_pb2_grpc import VolatilityServiceStub


class AsyncClient:
    """`Client` for asyncio: each method is a coroutine, and `watch` is an asynchronous iterator.

    Args:
        address: HOST:PORT of the daemon's gRPC server.
        timeout: Seconds that a unary call may take. None waits for ever.
        token: A bearer token.
        tls: Connect over TLS, and trust the public authorities.
        ca_file: A PEM file of certificates to trust instead. It implies `tls`.
        cert_file: A PEM file with the client's certificate and its key. It implies `tls`.
    """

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
        """Close the connection."""
        await self._channel.close(None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def call(self, method: str, request: Any) -> Any:
        """Send a request message as it is, and give the reply.

        Args:
            method: The name of a unary call in the API, such as "GetVolatility".
            request: Its request, from `volstream.v1.service_pb2`.
        """
        return await getattr(self._stub, method)(request, timeout=self._timeout, metadata=self._metadata)

    async def publish(self, ticks: Iterable[requests.TickLike]) -> pb.PublishResponse:
        """Apply ticks, and return once they are applied. A daemon has made them durable by then.

        Args:
            ticks: `Tick` messages, or mappings with the keys "asset", "time" and "return". A return is a log
                return, where 0.01 is one percent; a "price" may take its place. A vendor's records, as
                mappings, lists, text or bytes, are read by the daemon's `feed` and `fields`.

        Returns:
            How many were `accepted`, how many `rejected`, by reason, and how many `passed_over`.
        """
        total = pb.PublishResponse()
        for part in requests.publish(ticks):
            reply = None
            if part.first is not None:
                requests.add_receipt(total, reply := await self.call("Publish", part.first))
            for request in part.rest(reply):
                requests.add_receipt(total, await self.call("Publish", request))
        return total

    async def get(self, asset: str) -> Estimate:
        """One asset's latest estimate.

        Args:
            asset: Its name. An unknown one raises an error with the code NOT_FOUND.

        Returns:
            Its `volatility` and `next_volatility`, as standard deviations per period, with its `status`, its
            `warnings` and its `count` of ticks.
        """
        return (await self.get_volatility(asset)).estimates[0]

    async def get_volatility(self, assets: str | Iterable[str]) -> pb.GetVolatilityResponse:
        """The latest estimates of many assets.

        Args:
            assets: One name, or up to 5,000.

        Returns:
            The `estimates` in the order asked, and the names that are `not_found` or `unavailable`.
        """
        request = pb.GetVolatilityRequest(assets=requests.names(assets))
        return cast(pb.GetVolatilityResponse, await self.call("GetVolatility", request))

    async def list_assets(self, status: str | None = None, warning: str | None = None) -> list[Estimate]:
        """Every asset's estimate, by name.

        Args:
            status: Only those with this status: "warming_up", "live", "stale" or "degraded".
            warning: Only those with this warning, by its code, such as "flat".

        Returns:
            The estimates of all pages.
        """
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
        horizon: requests.Horizon | Sequence[requests.Horizon] = 1,
        *,
        quantile_levels: Sequence[float] = (),
        risk_levels: Sequence[float] = (),
        points: Sequence[float] = (),
        grid_size: int | None = None,
    ) -> pb.GetForecastResponse:
        """The distribution of an asset's log return, summed over a horizon.

        Args:
            asset: Its name.
            horizon: A number of periods, up to 10,000; a duration such as "30m" or "1d"; or "close". A list
                of up to 16 gives a term structure in `terms`; the rest of the reply is that of the first.
            quantile_levels: Probabilities. By default seven, from 0.01 to 0.99.
            risk_levels: Tail probabilities for value at risk and expected shortfall. By default 0.01
                and 0.05.
            points: Returns at which to give the density and the distribution function.
            grid_size: With no `points`, how many even steps to take instead. By default 101.

        Returns:
            The sum's `mean`, `standard_deviation`, `quantiles`, `risks` and `density`, in the units of the
            returns. Losses are positive.
        """
        request = requests.forecast(asset, horizon, quantile_levels, risk_levels, points, grid_size)
        return cast(pb.GetForecastResponse, await self.call("GetForecast", request))

    async def get_history(self, asset: str, limit: int = 0, *, smooth: bool = False) -> pb.GetHistoryResponse:
        """An asset's recent ticks, oldest first, with what was served after each.

        Args:
            asset: Its name.
            limit: How many of the latest. 0 means the whole window.
            smooth: Whether to add each tick's volatility given the later ticks too.

        Returns:
            One of `points` for each tick, and the present `estimate`.
        """
        return cast(
            pb.GetHistoryResponse,
            await self.call("GetHistory", pb.GetHistoryRequest(asset=asset, limit=limit, smooth=smooth)),
        )

    async def get_model(self, asset: str) -> pb.GetModelResponse:
        """What stands behind an asset's estimates.

        Args:
            asset: Its name.

        Returns:
            Its `model`, its `parameters` and their `versions`, tests of its residuals, and its `suspects`.
        """
        return cast(pb.GetModelResponse, await self.call("GetModel", pb.GetModelRequest(asset=asset)))

    async def watch(
        self,
        assets: str | Iterable[str] = (),
        baskets: str | Iterable[str] = (),
        *,
        min_interval_seconds: float = 0.0,
        resume: bool = False,
    ) -> AsyncIterator[pb.WatchResponse]:
        """Follow assets and baskets: first their current state, then each change.

        Args:
            assets: Their names; they need not exist yet. With no assets and no baskets, every asset is
                watched.
            baskets: Their names.
            min_interval_seconds: The least time between rounds of changes. A slow reader gets the latest
                values.
            resume: Whether to retry a lost connection for ever. The current state then comes again.

        Yields:
            Messages with `estimates`, `baskets` and `deleted_assets`. While nothing changes, an empty one
            comes every few seconds. `unavailable_partitions` and `unavailable_baskets` say what the stream
            lacks at the moment.
        """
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
        """A basket's average volatility and the risk of its portfolio.

        Args:
            basket: Its name.
            history_limit: How many of the latest periods to add as history.
            horizon: How many periods ahead `forecast_average_volatility` looks.

        Returns:
            The `estimate`, the `history`, oldest first, and that forecast. Volatilities are standard
            deviations per period.
        """
        request = pb.GetBasketRequest(basket=basket, history_limit=history_limit, horizon=horizon)
        return cast(pb.GetBasketResponse, await self.call("GetBasket", request))

    async def list_baskets(self) -> list[pb.BasketDefinition]:
        """Every basket's definition, by name."""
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
        """Create or replace a basket.

        Args:
            name: The basket's name.
            members: Names of known assets, for equal weights, or a mapping of names to weights. A negative
                weight is short.
            period_seconds: The length of a period. 0 means the usual time between the members' ticks.
        """
        await self.call("PutBasket", requests.put_basket(name, members, period_seconds))

    async def delete_basket(self, name: str) -> None:
        """Forget a basket.

        Args:
            name: That of a basket which was defined at run time. Those of the settings cannot be deleted.
        """
        await self.call("DeleteBasket", pb.DeleteBasketRequest(basket=name))

    async def get_risk(
        self,
        positions: Mapping[str, float],
        horizon: int | str = 1,
        risk_levels: Sequence[float] = (0.01,),
        shocks: Mapping[str, float] | None = None,
        *,
        period_seconds: float = 0.0,
    ) -> risk_pb2.GetRiskResponse:
        """The risk of any positions. Nothing is stored.

        Args:
            positions: Amounts of money by asset, for up to 5,000. A negative one is short.
            horizon: Periods, a duration such as "30m" or "10d", or "close".
            risk_levels: Tail probabilities, from 0.001 to 0.5.
            shocks: Returns to suppose, by asset: -0.1 is a fall of 10%. The other assets move as their
                covariance implies.
            period_seconds: The length of a period. 0 means the usual time between the assets' ticks.

        Returns:
            In money, the `volatility`, the `risks`, each position's `contributions` and the `shock_loss`.
            Losses are positive. `uncovered` names the positions that these leave out.
        """
        request = requests.risk(positions, horizon, risk_levels, shocks, period_seconds)
        return cast(risk_pb2.GetRiskResponse, await self.call("GetRisk", request))

    async def get_covariance(
        self, assets: str | Iterable[str], *, period_seconds: float = 0.0
    ) -> risk_pb2.GetCovarianceResponse:
        """The covariance of some assets' returns in the next period.

        Args:
            assets: Up to 5,000 names. One that cannot be covered raises an error that names it.
            period_seconds: The length of a period. 0 means the usual time between the assets' ticks.

        Returns:
            The `covariance`, row by row in one list, for up to 500 assets. For any number, the same matrix as
            `loadings` on `factors`, and `specific_variances`.
        """
        request = risk_pb2.GetCovarianceRequest(assets=requests.names(assets), period_seconds=period_seconds)
        return cast(risk_pb2.GetCovarianceResponse, await self.call("GetCovariance", request))

    async def refit(self, asset: str) -> None:
        """Ask for an asset's parameters to be estimated again. A daemon queues that, and does not wait.

        Args:
            asset: Its name. Its `parameter_version` rises once the refit is adopted.
        """
        await self.call("Refit", pb.RefitRequest(asset=asset))

    async def set_parameters(
        self, asset: str, parameters: Mapping[str, float], pinned: Iterable[str] = ()
    ) -> Estimate:
        """Put parameters in force, and give the asset's estimate under them.

        Args:
            asset: Its name.
            parameters: Values by name. Those left out keep theirs.
            pinned: The names that refits must leave alone from now on. It replaces the earlier list.
        """
        request = pb.SetParametersRequest(asset=asset, parameters=parameters, pinned=requests.names(pinned))
        reply: pb.SetParametersResponse = await self.call("SetParameters", request)
        return reply.estimate

    async def strike(self, asset: str, time: requests.Time) -> Estimate:
        """Take a bad print out of an asset's window, and give the estimate without it.

        Args:
            asset: Its name.
            time: The tick's, in any form that a tick's time may have.
        """
        reply: pb.AmendTickResponse = await self.call("AmendTick", requests.amend(asset, time, None))
        return reply.estimate

    async def undo_split(self, asset: str, time: requests.Time, ratio: float) -> Estimate:
        """Correct the return over an unadjusted split, and give the estimate with the true one.

        Args:
            asset: Its name.
            time: That of the first tick after the split.
            ratio: New shares for each old one: 2 if the price halved, and 0.1 if it rose tenfold.
        """
        reply: pb.AmendTickResponse = await self.call("AmendTick", requests.amend(asset, time, ratio))
        return reply.estimate

    async def reset_asset(self, asset: str) -> None:
        """Forget an asset's ticks and estimates, and the time of its last tick.

        Args:
            asset: Its name. Its pinned parameters stay.
        """
        await self.call("ResetAsset", pb.ResetAssetRequest(asset=asset))

    async def delete_asset(self, asset: str, partition: int | None = None) -> None:
        """Forget an asset. A later tick creates it afresh.

        Args:
            asset: Its name.
            partition: For an asset that has arrived on several partitions, the one whose copy to delete. By
                default all copies go.
        """
        await self.call("DeleteAsset", pb.DeleteAssetRequest(asset=asset, partition=partition))
