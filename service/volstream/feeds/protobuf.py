"""Between the API's `Tick` message and a tick's fields."""

import math
from typing import Any

from volstream import limits
from volstream.engine.inputs import Refusal, Tick
from volstream.feeds import fields
from volstream.v1 import ticks_pb2

_LARGEST_RETURN = limits.LARGEST_RETURN


def to_tick(message: ticks_pb2.Tick, asset: str, arrival: int, source: Any = None) -> Tick:
    """`arrival` is in nanoseconds, and `source` the record that held the message. Raises a Refusal."""
    # A field that is not 0 is present, and reading it is quicker than asking.
    time = message.time_unix_nanos or (0 if message.HasField("time_unix_nanos") else None)
    if (value := message.log_return) and -_LARGEST_RETURN <= value <= _LARGEST_RETURN:
        tick = Tick(asset, time, value, False, arrival, source)
    elif kind := message.WhichOneof("value"):
        tick = fields.checked_tick(asset, time, getattr(message, kind), kind == "price", arrival, source)
    else:
        raise Refusal("bad_value", "the tick has neither log_return nor price")
    if message.HasField("extras"):
        extras = message.extras
        fields.add_extras(tick, extras.high, extras.low, extras.regressors, extras.realised_variance)
    return tick


def to_message(given: fields.Fields) -> ticks_pb2.Tick:
    """Values travel unchecked, so that the daemon counts what it refuses. A bad time raises a Refusal."""
    try:
        value, is_price = fields.chosen_value(given)
    except Refusal:  # a quote with one side, which the daemon is to count as a bad price
        value, is_price = math.inf, True
    message = ticks_pb2.Tick(asset=given.asset or "", time_unix_nanos=fields.nanoseconds(given.time))
    if is_price:
        message.price = value
    else:
        message.log_return = value
    if given.high or given.regressors or given.realised_variance:
        regressors = {name: value for name, value in (given.regressors or {}).items() if value is not None}
        message.extras.CopyFrom(
            ticks_pb2.TickExtras(
                high=given.high or 0,
                low=given.low or 0,
                regressors=regressors,
                realised_variance=given.realised_variance or 0,
            )
        )
    return message
