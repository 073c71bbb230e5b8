"""The calls about assets."""

import asyncio
import functools
from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np

from volkernels.diagnostics import residuals
from volstream import limits
from volstream.engine.assets import Asset
from volstream.engine.group import compile_kernels
from volstream.engine.inputs import Delete, Reset, SetParameters
from volstream.engine.refits import SmoothingJob
from volstream.engine.rules import as_special_case
from volstream.errors import NotFound, Unavailable, WrongState
from volstream.node.node import Backend, Node
from volstream.rpc import forecast, messages
from volstream.rpc.calls import Context, check_count, is_local_only
from volstream.rpc.compute import Lane
from volstream.rpc.router import Peer, Router, latest
from volstream.store.shard import Shard
from volstream.v1 import service_pb2 as pb
from volstream.v1.estimates_pb2 import Estimate
from volstream.workers.pool import Pool

_FEWEST_RETURNS_TO_REFIT = 20
_TESTED_RETURNS = 1000
_FACTORS_APART = 0.025


def _at_owner(method: Callable[[Any, Any, Shard, Asset], Awaitable[Any]]) -> Callable[..., Awaitable[Any]]:
    """Run the method on the instance that holds `request.asset`."""

    @functools.wraps(method)
    async def routed(self: "AssetCalls", request: Any, context: Context) -> Any:
        place = await self.router.locate(request.asset, local_only=is_local_only(context))
        if isinstance(place, Peer):
            return await place.forward(method.__name__, request)
        return await method(self, request, *place)

    return routed


class AssetCalls:
    def __init__(self, node: Node, backend: Backend, router: Router, pool: Pool) -> None:
        self._node, self._backend, self.router, self._pool = node, backend, router, pool
        # A trader's one-step forecast should not queue behind simulations.
        self._short, self._long = Lane("one-step forecasts"), Lane("long computations")

    def close(self) -> None:
        self._short.close()
        self._long.close()

    def _estimate(self, shard: Shard, asset: Asset) -> Estimate:
        return messages.estimate(asset, shard.partition, asset.name in self._node.splits)

    async def Publish(self, request: pb.PublishRequest, context: Context) -> pb.PublishResponse:
        check_count(len(request.ticks), limits.TICKS_PER_PUBLISH, "ticks")
        request.DiscardUnknownFields()
        accepted, rejected = await self._backend.publish(request.SerializeToString() or b"[]")
        return pb.PublishResponse(accepted=accepted, rejected=rejected)

    async def GetVolatility(
        self, request: pb.GetVolatilityRequest, context: Context
    ) -> pb.GetVolatilityResponse:
        check_count(len(request.assets), limits.NAMES_PER_REQUEST, "assets")
        if not request.assets:
            raise ValueError("the request names no asset")
        found = await self.router.find(request.assets)
        if not found.copies:
            raise found.missing(request.assets[0])
        reply = pb.GetVolatilityResponse()
        for name in request.assets:
            if copies := found.copies.get(name):
                reply.estimates.append(copies[0] if len(copies) == 1 else latest(copies))
            else:
                (reply.not_found if found.complete else reply.unavailable).append(name)
        return reply

    async def ListAssets(self, request: pb.ListAssetsRequest, context: Context) -> pb.ListAssetsResponse:
        return await self.router.page(request)

    @_at_owner
    async def GetForecast(
        self, request: pb.GetForecastRequest, shard: Shard, asset: Asset
    ) -> pb.GetForecastResponse:
        lane = self._long if request.horizon > 1 else self._short
        return await lane.run(forecast.prepare(request, asset, self._estimate(shard, asset)))

    @_at_owner
    async def GetHistory(
        self, request: pb.GetHistoryRequest, shard: Shard, asset: Asset
    ) -> pb.GetHistoryResponse:
        if request.limit < 0:
            raise ValueError("limit must not be negative")
        points = messages.history(asset.history(request.limit), asset.count)
        reply = pb.GetHistoryResponse(points=points, estimate=self._estimate(shard, asset))
        if request.smooth and asset.state["size"]:
            smoothed = np.frombuffer(await self._pool.answer(SmoothingJob.of(asset, asset.window()))).reshape(
                3, -1
            )
            for point, values in zip(reversed(reply.points), smoothed.T[::-1].tolist(), strict=False):
                if all(0 < value < 3e38 for value in values):
                    point.smoothed_volatility, point.smoothed_low, point.smoothed_high = values
        return reply

    @_at_owner
    async def GetModel(self, request: pb.GetModelRequest, shard: Shard, asset: Asset) -> pb.GetModelResponse:
        key = shard.partition, asset.name
        reply = pb.GetModelResponse(
            estimate=self._estimate(shard, asset),
            model=asset.profile.model,
            parameters=asset.params,
            pinned=asset.pinned,
            versions=map(messages.parameter_version, asset.versions),
            effective_sample_size=asset.ledger["ess"],
            calibration=asset.state["calibration"],
            refit_pending=key in self._node.refits or key in self._node.refitting,
            refit_error=asset.refit_error,
            suspects=messages.suspects(asset),
        )
        recent = residuals.generalised(asset.history(_TESTED_RETURNS)["pit"].astype(float))
        for test in await self._long.run(lambda: residuals.all_tests(recent)):
            reply.residual_tests.add(name=test.name, statistic=test.statistic, p_value=test.p_value)
        return reply

    @_at_owner
    async def Refit(self, request: pb.RefitRequest, shard: Shard, asset: Asset) -> pb.RefitResponse:
        if not asset.has_free_parameters:
            raise WrongState(f"every parameter of {asset.name!r} is pinned")
        if asset.state["scored"] < _FEWEST_RETURNS_TO_REFIT:
            raise WrongState(
                f"a refit needs {_FEWEST_RETURNS_TO_REFIT} returns, and there are {asset.state['scored']}"
            )
        self._node.request_refit(shard, asset, urgent=True)
        return pb.RefitResponse()

    @_at_owner
    async def SetParameters(
        self, request: pb.SetParametersRequest, shard: Shard, asset: Asset
    ) -> pb.SetParametersResponse:
        served, configured = asset.group.model, asset.profile.configured
        model = asset.rule.model_of(request.parameters) or served
        params = as_special_case(model, model.check_some(request.parameters))
        in_force = asset.params_for(model)
        if (
            "phi" in params
            and "phi2" not in (*params, *asset.pinned)
            and in_force.get("phi2", -1) >= params["phi"]
        ):
            params["phi2"] = params["phi"] - _FACTORS_APART * (
                1 + params["phi"]
            )  # the second stays the faster
        model.check_some({name: value for name, value in in_force.items() if "phi" in name} | params)
        # A caller that pins all it was served names some that another model lacks.
        model.check_names(name for name in request.pinned if name not in served.names)
        pinned = tuple(dict.fromkeys(name for name in request.pinned if name in model.names))
        if clashes := [name for name, value in params.items() if configured.get(name, value) != value]:
            raise WrongState(f"the settings pin {', '.join(clashes)}")
        if "sigma" in request.pinned and "sigma" not in params and not asset.state["size"]:
            raise WrongState("sigma has no value yet to be pinned at")
        if model.name not in shard.engine.groups:
            await asyncio.to_thread(compile_kernels, model, self._node.settings)
        await shard.change([SetParameters(asset.name, params, pinned)])
        if (changed := shard.engine.assets.get(asset.name)) is None:
            raise NotFound(f"{asset.name!r} has just been deleted")
        return pb.SetParametersResponse(estimate=self._estimate(shard, changed))

    @_at_owner
    async def ResetAsset(
        self, request: pb.ResetAssetRequest, shard: Shard, asset: Asset
    ) -> pb.ResetAssetResponse:
        await shard.change([Reset(asset.name)])
        return pb.ResetAssetResponse()

    async def DeleteAsset(self, request: pb.DeleteAssetRequest, context: Context) -> pb.DeleteAssetResponse:
        name = request.asset
        limits.check_name(name)
        if is_local_only(context):
            if request.partition not in self._node.shards:
                raise Unavailable(f"partition {request.partition} is changing hands")
            partitions = [request.partition]
        else:
            found = await self.router.find([name])
            partitions = [copy.partition for copy in found.copies.get(name, [])]
            if request.HasField("partition"):
                partitions = [partition for partition in partitions if partition == request.partition]
            if not partitions:
                raise found.missing(name)
        for partition in partitions:
            place = self.router.place(name, partition)
            if isinstance(place, Peer):
                await place.forward("DeleteAsset", pb.DeleteAssetRequest(asset=name, partition=partition))
            else:
                await place[0].change([Delete(name)])
        return pb.DeleteAssetResponse()
