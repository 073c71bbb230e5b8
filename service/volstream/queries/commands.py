"""The calls that change assets."""

import threading
from collections.abc import Mapping

from volkernels.likelihood.space import FEWEST_OBSERVATIONS
from volkernels.models.base import Model, Params
from volstream import limits
from volstream.cluster.router import Here
from volstream.engine.assets import Asset
from volstream.engine.engine import compile_kernels
from volstream.engine.inputs import Amend, Delete, Reset, SetParameters
from volstream.engine.rules import as_special_case
from volstream.errors import NotFound, Unavailable, WrongState
from volstream.feeds.feed import Feed
from volstream.feeds.registry import Registry, schema_id
from volstream.feeds.times import to_text
from volstream.queries.context import Context
from volstream.queries.forwarding import at_owner
from volstream.store.shard import Shard
from volstream.v1 import service_pb2 as pb
from volstream.v1.estimates_pb2 import Estimate

_FACTORS_APART = 0.025
_SMALLEST_SPLIT = 1e-6


def _checked_parameters(asset: Asset, model: Model, given: Mapping[str, float]) -> Params:
    params, in_force = as_special_case(model, model.check_some(given)), asset.params_for(model)
    if (
        "phi" in params
        and "phi2" not in (*params, *asset.pinned)
        and in_force.get("phi2", -1) >= params["phi"]
    ):
        params["phi2"] = params["phi"] - _FACTORS_APART * (1 + params["phi"])  # the second stays the faster
    model.check_some({name: value for name, value in in_force.items() if "phi" in name} | params)
    configured = asset.profile.configured
    if clashes := [name for name, value in params.items() if configured.get(name, value) != value]:
        raise WrongState(f"the settings pin {', '.join(clashes)}")
    return params


class Commands:
    """Each method answers the call of its name, which `service.proto` describes."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self._feed, self._asking_registry = Feed.of(context.settings), threading.Lock()

    def _unframe(self, registry: Registry, records: list[bytes]) -> list[bytes]:
        with self._asking_registry:
            return registry.unframe(records)

    async def Publish(self, request: pb.PublishRequest, local_only: bool = False) -> pb.PublishResponse:
        """Apply ticks."""
        limits.check_count(len(request.ticks) + len(request.records), limits.TICKS_PER_PUBLISH, "ticks")
        if request.from_records and self._feed.layouts:
            return pb.PublishResponse(wants_records=True)
        request.ClearField("from_records")
        if (registry := self._feed.registry) and any(schema_id(one) is not None for one in request.records):
            # Before the log, so that a replay never depends on the registry.
            framed = list(request.records)
            request.records[:] = await self.context.computers.slow(lambda: self._unframe(registry, framed))
        request.DiscardUnknownFields()
        accepted, rejected, passed = await self.context.storage.publish(request.SerializeToString() or b"[]")
        return pb.PublishResponse(accepted=accepted, rejected=rejected, passed_over=passed)

    @at_owner
    async def Refit(self, request: pb.RefitRequest, shard: Shard, asset: Asset) -> pb.RefitResponse:
        """Ask for a refit."""
        if not asset.has_free_parameters:
            raise WrongState(f"every parameter of {asset.name!r} is pinned")
        if (scored := asset.state["scored"]) < FEWEST_OBSERVATIONS:
            raise WrongState(f"a refit needs {FEWEST_OBSERVATIONS} returns, and there are {scored}")
        self.context.refits.request(shard.partition, asset)
        return pb.RefitResponse()

    @at_owner
    async def SetParameters(
        self, request: pb.SetParametersRequest, shard: Shard, asset: Asset
    ) -> pb.SetParametersResponse:
        """Put parameters in force, and pin some."""
        served = asset.group.model
        model = asset.rule.model_of(request.parameters) or served
        params = _checked_parameters(asset, model, request.parameters)
        # A caller that pins all it was served names some that another model lacks.
        model.check_names(name for name in request.pinned if name not in served.names)
        pinned = tuple(dict.fromkeys(name for name in request.pinned if name in model.names))
        if "sigma" in pinned and "sigma" not in params and not asset.state["size"]:
            raise WrongState("sigma has no value yet to be pinned at")
        if (model.name, asset.profile.timetable) not in shard.engine.groups:
            await self.context.computers.slow(lambda: compile_kernels(model))
        await shard.change([SetParameters(asset.name, params, pinned)])
        return pb.SetParametersResponse(estimate=self._estimate_after_change(shard, asset.name))

    @at_owner
    async def AmendTick(
        self, request: pb.AmendTickRequest, shard: Shard, asset: Asset
    ) -> pb.AmendTickResponse:
        """Strike a bad print, or undo a split."""
        time, ratio = request.time_unix_nanos, request.split_ratio
        if request.HasField("split_ratio") and not _SMALLEST_SPLIT <= ratio <= 1 / _SMALLEST_SPLIT:
            raise ValueError(f"split_ratio must lie between {_SMALLEST_SPLIT:g} and its inverse, not {ratio}")
        if ratio and asset.rule.differences:
            raise WrongState("a split can be undone only in log returns, and the asset has differences")
        times = asset.history()["time"]
        if time not in times:
            nearest = min(times.tolist(), key=lambda other: abs(other - time), default=None)
            hint = "" if nearest is None else f"; the nearest is at {to_text(nearest)}"
            raise NotFound(f"the window of {asset.name!r} has no tick at {to_text(time)}{hint}")
        await shard.change([Amend(asset.name, time, ratio)])
        return pb.AmendTickResponse(estimate=self._estimate_after_change(shard, asset.name))

    def _estimate_after_change(self, shard: Shard, name: str) -> Estimate:
        if (changed := shard.engine.assets.get(name)) is None:
            raise NotFound(f"{name!r} has just been deleted")
        return self.context.local.estimate(shard.partition, changed)

    @at_owner
    async def ResetAsset(
        self, request: pb.ResetAssetRequest, shard: Shard, asset: Asset
    ) -> pb.ResetAssetResponse:
        """Forget an asset's ticks."""
        await shard.change([Reset(asset.name)])
        return pb.ResetAssetResponse()

    async def DeleteAsset(
        self, request: pb.DeleteAssetRequest, local_only: bool = False
    ) -> pb.DeleteAssetResponse:
        """Forget an asset, on every partition that has it or on the one named."""
        name, router = request.asset, self.context.router
        limits.check_name(name)
        if local_only:
            if request.partition not in self.context.partitions.served:
                raise Unavailable(f"partition {request.partition} is changing hands")
            partitions = [request.partition]
        else:
            found = await router.find([name])
            partitions = [copy.partition for copy in found.copies.get(name, [])]
            if request.HasField("partition"):
                partitions = [partition for partition in partitions if partition == request.partition]
            if not partitions:
                raise found.missing(name)
        for partition in partitions:
            place = router.place(name, partition)
            if isinstance(place, Here):
                await place.shard.change([Delete(name)])
            else:
                await place.forward("DeleteAsset", pb.DeleteAssetRequest(asset=name, partition=partition))
        return pb.DeleteAssetResponse()
