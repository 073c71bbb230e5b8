"""The engine's numbers as API messages."""

import math

import msgspec

from volkernels.arrays import Records
from volstream.engine.assets import Asset, Version
from volstream.engine.history import BAND_UNIT
from volstream.queries import encoding
from volstream.settings import Basket
from volstream.v1 import estimates_pb2 as pb
from volstream.v1.service_pb2 import BasketDefinition


def estimate(asset: Asset, partition: int, is_split: bool) -> pb.Estimate:
    """What is served for an asset now."""
    return pb.Estimate.FromString(encoding.estimate(asset, partition, is_split))


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def history(points: Records, last_count: int) -> list[pb.HistoryPoint]:
    """Of consecutive points, the last of which has this count."""
    jumps = "jump_probability" in (points.dtype.names or ())
    rows = enumerate(points.tolist(), start=last_count - len(points) + 1)
    return [
        pb.HistoryPoint(
            count=count,
            time_unix_nanos=time,
            log_return=_known(value),
            volatility=volatility,
            volatility_low=volatility * math.exp(low * BAND_UNIT),
            volatility_high=min(volatility * math.exp(high * BAND_UNIT), 3e38),
            next_volatility=ahead,
            log_score=_known(log_score),
            pit=_known(pit),
            jump_probability=extras[0] if jumps and not math.isnan(pit) else None,
        )
        for count, (time, value, _, volatility, ahead, log_score, pit, low, high, *extras) in rows
    ]


def suspects(asset: Asset) -> list[pb.SuspectTick]:
    """The asset's latest suspect ticks, oldest first."""
    return [
        pb.SuspectTick(count=s.count, time_unix_nanos=s.time, log_return=s.value, verdict=s.verdict)
        for s in asset.suspects
    ]


def parameter_version(encoded: bytes) -> pb.ParameterVersion:
    """From one of an asset's encoded `versions`."""
    version = msgspec.msgpack.decode(encoded, type=Version)
    message = pb.ParameterVersion(
        version=version.number, from_count=version.from_count, parameters=version.params
    )
    if (fit := version.fit) is not None:
        message.standard_errors.update(fit.stderr)
        message.loglik, message.loglik_error, message.window_returns = (
            fit.loglik,
            fit.loglik_error,
            fit.returns,
        )
    return message


def definition(basket: Basket) -> BasketDefinition:
    """A basket as it was defined."""
    return BasketDefinition(
        name=basket.name, members=basket.members, weights=basket.weights, period_seconds=basket.period_seconds
    )
