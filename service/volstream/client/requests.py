"""What both clients share: how they connect, and how arguments become requests."""

import datetime
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import grpc

from volstream.ticks import times
from volstream.v1 import estimates_pb2
from volstream.v1 import service_pb2 as pb
from volstream.v1.ticks_pb2 import Tick, TickExtras

TickLike = Tick | Mapping[str, Any]
"""A message, or a mapping with the keys of a JSON tick."""
RESUME_SECONDS = 0.5
CHANNEL_OPTIONS = [
    ("grpc.max_receive_message_length", 64 * 2**20),
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 2000),
    ("grpc.keepalive_time_ms", 30_000),
]
_TICKS_PER_CALL = 5000


def credentials(tls: bool, ca_file: str | None, cert_file: str | None) -> grpc.ChannelCredentials | None:
    """`cert_file` holds the client's certificate and its key."""
    if not (tls or ca_file or cert_file):
        return None
    roots, identity = (Path(file).read_bytes() if file else None for file in (ca_file, cert_file))
    return grpc.ssl_channel_credentials(roots, identity, identity)


def metadata(token: str | None) -> tuple[tuple[str, str], ...]:
    if token and not (token.isascii() and token.isprintable()):
        raise ValueError("a token holds only printable ASCII")
    return (("authorization", f"Bearer {token}"),) if token else ()


def names(given: str | Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _tick(given: TickLike) -> Tick:
    if isinstance(given, Tick):
        return given
    field = "return" if "return" in given else "price"
    if "asset" not in given or field not in given:
        raise ValueError(f'a tick needs "asset", and "return" or "price": {given!r}')
    value = math.nan if given[field] is None else given[field]
    tick = (
        Tick(asset=given["asset"], log_return=value)
        if field == "return"
        else Tick(asset=given["asset"], price=value)
    )
    if (time := given.get("time")) is not None:
        time = time.isoformat() if isinstance(time, datetime.date) else time
        tick.time_unix_nanos = (
            times.from_epoch(time) if isinstance(time, int | float) else times.from_text(str(time))
        )
    if extras := {name: given[name] for name in ("high", "low", "regressors") if given.get(name)}:
        tick.extras.CopyFrom(TickExtras(**extras))
    return tick


def publish(ticks: Iterable[TickLike]) -> Iterator[pb.PublishRequest]:
    remaining = map(_tick, ticks)
    while part := list(itertools.islice(remaining, _TICKS_PER_CALL)):
        yield pb.PublishRequest(ticks=part)


def add_receipt(total: pb.PublishResponse, part: pb.PublishResponse) -> None:
    total.accepted += part.accepted
    for reason, count in part.rejected.items():
        total.rejected[reason] += count


def list_assets(status: str | None, warning: str | None) -> pb.ListAssetsRequest:
    known = [name.removeprefix("STATUS_").lower() for name in estimates_pb2.Status.keys()[1:]]
    if status is not None and status not in known:
        raise ValueError(f"status must be one of {', '.join(known)}")
    number = estimates_pb2.Status.Value(f"STATUS_{(status or 'unspecified').upper()}")
    return pb.ListAssetsRequest(status=number, warning=warning or "")


def forecast(
    asset: str,
    horizon: int,
    quantiles: Sequence[float],
    levels: Sequence[float],
    points: Sequence[float],
    grid: int | None,
) -> pb.GetForecastRequest:
    return pb.GetForecastRequest(
        asset=asset,
        horizon=horizon,
        quantile_levels=quantiles,
        risk_levels=levels,
        points=points,
        grid_size=grid,
    )


def watch(assets: str | Iterable[str], baskets: str | Iterable[str], interval: float) -> pb.WatchRequest:
    return pb.WatchRequest(assets=names(assets), baskets=names(baskets), min_interval_seconds=interval)


def put_basket(
    name: str, members: Iterable[str] | Mapping[str, float], period_seconds: float
) -> pb.PutBasketRequest:
    weights = list(members.values()) if isinstance(members, Mapping) else []
    basket = pb.BasketDefinition(
        name=name, members=names(members), weights=weights, period_seconds=period_seconds
    )
    return pb.PutBasketRequest(basket=basket)
