"""Questions about assets."""

import numpy as np

from volkernels.diagnostics import residuals
from volstream import limits
from volstream.cluster.router import latest
from volstream.engine.assets import Asset
from volstream.queries import forecast, messages
from volstream.queries.context import Context
from volstream.queries.forwarding import at_owner
from volstream.refit.jobs import SmoothingJob
from volstream.store.shard import Shard
from volstream.v1 import service_pb2 as pb

_TESTED_RETURNS = 1000
_LARGEST_SINGLE = 3e38


class AssetQueries:
    """Each method answers the call of its name, which `service.proto` describes.

    With `local_only` the call came from a peer, and is not passed on.
    """

    def __init__(self, context: Context) -> None:
        self.context = context

    async def GetVolatility(
        self, request: pb.GetVolatilityRequest, local_only: bool = False
    ) -> pb.GetVolatilityResponse:
        """The latest estimates. It fails only if none of the assets can be served."""
        names = list(request.assets)
        limits.check_count(len(names), limits.NAMES_PER_REQUEST, "assets")
        if not names:
            raise ValueError("the request names no asset")
        found = await self.context.router.find(names)
        if not found.copies:
            raise found.missing(names[0])
        reply = pb.GetVolatilityResponse()
        for name in names:
            if copies := found.copies.get(name):
                reply.estimates.append(latest(copies))
            elif found.complete:
                reply.not_found.append(name)
            else:
                reply.unavailable.append(name)
        return reply

    async def ListAssets(
        self, request: pb.ListAssetsRequest, local_only: bool = False
    ) -> pb.ListAssetsResponse:
        """One page of all assets, by name."""
        return await self.context.router.page(request)

    @at_owner
    async def GetForecast(
        self, request: pb.GetForecastRequest, shard: Shard, asset: Asset
    ) -> pb.GetForecastResponse:
        """The distribution of the return summed over a horizon."""
        computers = self.context.computers
        compute = computers.slow if request.horizon > 1 or request.horizons else computers.quick
        estimate = self.context.local.estimate(shard.partition, asset)
        lift = self.context.local.peers.lift(asset).value
        reply: pb.GetForecastResponse = await compute(forecast.prepare(request, asset, estimate, lift))
        return reply

    @at_owner
    async def GetHistory(
        self, request: pb.GetHistoryRequest, shard: Shard, asset: Asset
    ) -> pb.GetHistoryResponse:
        """Recent ticks, with what was served after each."""
        if request.limit < 0:
            raise ValueError("limit must not be negative")
        points = messages.history(asset.history(request.limit), asset.count)
        reply = pb.GetHistoryResponse(
            points=points, estimate=self.context.local.estimate(shard.partition, asset)
        )
        if request.smooth and asset.state["size"]:
            smoothed = np.frombuffer(await self.context.computers.worker(SmoothingJob.of(asset))).reshape(
                3, -1
            )
            for point, values in zip(reply.points, smoothed.T[-len(points) :].tolist(), strict=True):
                if all(0 < value < _LARGEST_SINGLE for value in values):
                    point.smoothed_volatility, point.smoothed_low, point.smoothed_high = values
        return reply

    @at_owner
    async def GetModel(self, request: pb.GetModelRequest, shard: Shard, asset: Asset) -> pb.GetModelResponse:
        """The parameters, their versions, and how well they fit."""
        reply = pb.GetModelResponse(
            estimate=self.context.local.estimate(shard.partition, asset),
            model=asset.profile.model,
            parameters=asset.params,
            pinned=asset.pinned,
            versions=map(messages.parameter_version, asset.versions),
            effective_sample_size=asset.latest["ess"],
            calibration=asset.state["calibration"],
            refit_pending=self.context.refits.is_pending(shard.partition, asset),
            refit_error=asset.refit_error,
            suspects=messages.suspects(asset),
            measures_used=asset.group.feeds["measures_used"][asset.slot],
            measures_skipped=asset.group.feeds["measures_skipped"][asset.slot],
        )
        recent = residuals.generalised(asset.history(_TESTED_RETURNS)["pit"].astype(float))
        for test in await self.context.computers.slow(lambda: residuals.all_tests(recent)):
            reply.residual_tests.add(name=test.name, statistic=test.statistic, p_value=test.p_value)
        return reply
