"""What both clients share: how they connect, and how arguments become requests."""

import datetime
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import grpc

from volstream import limits
from volstream.feeds.objects import Kind, runs, to_message, to_record
from volstream.feeds.objects import TickLike as TickLike
from volstream.v1 import estimates_pb2, risk_pb2
from volstream.v1 import service_pb2 as pb

RESUME_SECONDS = 0.5
CHANNEL_OPTIONS = [
    ("grpc.max_receive_message_length", 64 * 2**20),
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 2000),
    ("grpc.keepalive_time_ms", 30_000),
]
TICKS_PER_CALL = 5000
Time = int | float | str | datetime.date
Horizon = int | str | datetime.timedelta


def credentials(tls: bool, ca_file: str | None, cert_file: str | None) -> grpc.ChannelCredentials | None:
    """What a TLS channel needs, or None for a plain one. `cert_file` holds a certificate and its key."""
    if not (tls or ca_file or cert_file):
        return None
    roots, identity = (Path(file).read_bytes() if file else None for file in (ca_file, cert_file))
    return grpc.ssl_channel_credentials(roots, identity, identity)


def metadata(token: str | None) -> tuple[tuple[str, str], ...]:
    """The gRPC metadata that shows this bearer token, if there is one."""
    if token and not (token.isascii() and token.isprintable()):
        raise ValueError("a token holds only printable ASCII")
    return (("authorization", f"Bearer {token}"),) if token else ()


def names(given: str | Iterable[str]) -> list[str]:
    """A list from one name or from several, so that a string is never taken for its letters."""
    return [given] if isinstance(given, str) else list(given)


class Publication:
    """A part of a publish. Send `first`, if there is one, and then whatever `rest` makes of its reply.

    Only the daemon knows whether a mapping is a plain tick or a vendor's record. So mappings go as ticks,
    which any daemon takes, and again as records if it asks for that.
    """

    def __init__(self, kind: Kind, items: list[Any]) -> None:
        self._items = items
        self._mistake: ValueError | None = None
        self.first = None if kind == "record" else pb.PublishRequest(from_records=kind == "mapping")
        if self.first is not None:
            try:
                self.first.ticks.extend(list(map(to_message, items)))
            except ValueError as error:
                self._mistake = error

    def rest(self, reply: pb.PublishResponse | None) -> Iterator[pb.PublishRequest]:
        """Raises a ValueError if the daemon takes only plain ticks, and a mapping is none."""
        if reply is not None and not reply.wants_records:
            if self._mistake:
                raise self._mistake
            return
        request, size = pb.PublishRequest(), 0
        for record in map(to_record, self._items):
            if size and size + len(record) > limits.MESSAGE_BYTES // 2:
                yield request
                request, size = pb.PublishRequest(), 0
            request.records.append(record)
            size += len(record)
        yield request


def publish(ticks: Iterable[TickLike]) -> Iterator[Publication]:
    """Split ticks into as many parts as they need."""
    return (Publication(kind, items) for kind, items in runs(ticks, TICKS_PER_CALL))


def add_receipt(total: pb.PublishResponse, part: pb.PublishResponse) -> None:
    """Count a part of a publish in the total."""
    total.accepted += part.accepted
    total.passed_over += part.passed_over
    for reason, count in part.rejected.items():
        total.rejected[reason] += count


def list_assets(status: str | None, warning: str | None) -> pb.ListAssetsRequest:
    """The request for the first page."""
    known = [name.removeprefix("STATUS_").lower() for name in estimates_pb2.Status.keys()[1:]]
    if status is not None and status not in known:
        raise ValueError(f"status must be one of {', '.join(known)}")
    number = estimates_pb2.Status.Value(f"STATUS_{(status or 'unspecified').upper()}")
    return pb.ListAssetsRequest(status=number, warning=warning or "")


def horizon_text(horizon: Horizon) -> str:
    """As the API spells it."""
    if isinstance(horizon, datetime.timedelta):
        return f"{horizon.days}d{horizon.seconds}s" if horizon.days else f"{horizon.total_seconds():f}s"
    return str(horizon)


def forecast(
    asset: str,
    horizon: Horizon | Sequence[Horizon],
    quantiles: Sequence[float],
    levels: Sequence[float],
    points: Sequence[float],
    grid: int | None,
) -> pb.GetForecastRequest:
    """See `Client.get_forecast`."""
    several = [horizon] if isinstance(horizon, str | datetime.timedelta) else horizon
    if isinstance(several, Iterable) and not (several := list(several)):
        raise ValueError("the list of horizons is empty")
    return pb.GetForecastRequest(
        asset=asset,
        horizon=0 if isinstance(several, list) else several,  # a released daemon knows only this field
        horizons=map(horizon_text, several) if isinstance(several, list) else (),
        quantile_levels=quantiles,
        risk_levels=levels,
        points=points,
        grid_size=grid,
    )


def amend(asset: str, time: Time, split_ratio: float | None) -> pb.AmendTickRequest:
    """See `Client.strike` and `Client.undo_split`."""
    stamp = to_message({"asset": asset, "time": time, "return": 0.0}).time_unix_nanos
    return pb.AmendTickRequest(asset=asset, time_unix_nanos=stamp, split_ratio=split_ratio)


def watch(assets: str | Iterable[str], baskets: str | Iterable[str], interval: float) -> pb.WatchRequest:
    """See `Client.watch`."""
    return pb.WatchRequest(assets=names(assets), baskets=names(baskets), min_interval_seconds=interval)


def risk(
    positions: Mapping[str, float],
    horizon: int | str,
    levels: Sequence[float],
    shocks: Mapping[str, float] | None,
    period_seconds: float,
) -> risk_pb2.GetRiskRequest:
    """See `Client.get_risk`. A pandas Series does for a mapping."""
    return risk_pb2.GetRiskRequest(
        positions=dict(positions),
        horizon=str(horizon),
        risk_levels=list(levels),
        shocks=None if shocks is None else dict(shocks),
        period_seconds=period_seconds,
    )


def put_basket(
    name: str, members: Iterable[str] | Mapping[str, float], period_seconds: float
) -> pb.PutBasketRequest:
    """See `Client.put_basket`."""
    weights = list(members.values()) if isinstance(members, Mapping) else []
    basket = pb.BasketDefinition(
        name=name, members=names(members), weights=weights, period_seconds=period_seconds
    )
    return pb.PutBasketRequest(basket=basket)
