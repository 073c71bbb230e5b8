"""Messages as plain data, ready for JSON: every field is there, and numbers stay numbers."""

from typing import Any

from google.protobuf.message import Message

from volstream.feeds.times import to_text
from volstream.v1.risk_pb2 import GetCovarianceResponse

STATUSES = ("unspecified", "warming_up", "live", "stale", "degraded")


def to_plain(message: Message) -> dict[str, Any]:
    """Unset optional fields are None, the status is a word, and `time` spells out `time_unix_nanos`."""
    plain: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        name, value = field.name, getattr(message, field.name)
        if field.has_presence and not message.HasField(name):
            value = None
        elif field.message_type is not None and field.message_type.GetOptions().map_entry:
            value = dict(sorted(value.items()))
        elif field.is_repeated:
            value = list(value) if field.message_type is None else [to_plain(item) for item in value]
        elif field.message_type is not None:
            value = to_plain(value)
        elif name == "status":
            value = STATUSES[value] if value < len(STATUSES) else str(value)
        elif name.endswith("time_unix_nanos"):
            plain[name.removesuffix("_unix_nanos")] = (
                to_text(value) if value or name == "time_unix_nanos" else None
            )
        plain[name] = value
    return plain


def covariance_rows(reply: GetCovarianceResponse) -> list[list[Any]]:
    """A header, and a row for each asset: of the matrix, or of its factor form if only that was sent."""
    if reply.covariance:
        size, header = len(reply.assets), list(reply.assets)
        rows = [reply.covariance[k * size : (k + 1) * size] for k in range(size)]
    else:
        size, header = (
            reply.factors,
            [*(f"loading_{k + 1}" for k in range(reply.factors)), "specific_variance"],
        )
        own = enumerate(reply.specific_variances)
        rows = [[*reply.loadings[k * size : (k + 1) * size], variance] for k, variance in own]
    return [["asset", *header], *([name, *row] for name, row in zip(reply.assets, rows, strict=True))]
