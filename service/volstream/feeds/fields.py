"""A tick's fields as a sender gave them, and the one set of rules that makes a tick of them."""

import datetime
import functools
import json
import math
import numbers
from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec import UNSET, Struct, UnsetType

from volstream import limits
from volstream.engine.inputs import Bar, Refusal, Tick
from volstream.feeds import times

_REASONS = {"asset": "bad_asset", "time": "bad_time", "return": "bad_value", "realised_variance": "bad_value"}
_REASONS |= dict.fromkeys(("price", "bid", "ask"), "bad_price")
_INFINITY, _LARGEST_RETURN = math.inf, limits.LARGEST_RETURN


class Fields(Struct, gc=False):
    """The keys of a JSON tick. A number may come as text. UNSET is a key that is absent, and None a null."""

    asset: str | None = None
    time: int | float | str | None = None
    log_return: float | UnsetType | None = msgspec.field(default=UNSET, name="return")
    price: float | UnsetType | None = UNSET
    bid: float | UnsetType | None = UNSET
    ask: float | UnsetType | None = UNSET
    high: float | None = None
    low: float | None = None
    realised_variance: float | None = None
    regressors: dict[str, float | None] | None = None


def _as_builtin(value: Any) -> Any:
    """NumPy's numbers, decimals and dates, as JSON would hold them."""
    if isinstance(value, Mapping):
        return {key: _as_builtin(item) for key, item in value.items()}
    if value is None or isinstance(value, bool | list):
        return value
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, numbers.Integral) and type(value).__name__ != "timedelta64":
        return int(value)
    return float(value) if isinstance(value, numbers.Real) else str(value)


def to_json(document: Any) -> bytes:
    """Of a program's record. NaN and infinities are kept, so that they meet the same rules as on Kafka."""
    return json.dumps(document, default=_as_builtin, separators=(",", ":")).encode()


def refusal_of(error: Exception) -> Refusal:
    """For an error in converting fields, with the reason that goes with the field at fault."""
    reason = next((why for key, why in _REASONS.items() if f"`$.{key}`" in str(error)), "malformed")
    return Refusal(reason, ascii(str(error))[1:-1])


def from_mapping(given: Any) -> Fields:
    """Raises a Refusal that names the field at fault."""
    try:
        try:
            return msgspec.convert(given, Fields, strict=False)
        except msgspec.ValidationError:
            return msgspec.convert(_as_builtin(given), Fields, strict=False)
    except (msgspec.ValidationError, UnicodeError, OverflowError, RecursionError) as error:
        raise refusal_of(error) from None


@functools.lru_cache(maxsize=1024, typed=True)  # many assets share each time
def nanoseconds(time: int | float | str | None) -> int | None:
    """Since the epoch. Raises a Refusal if the time cannot be read."""
    if time is None:
        return None
    try:
        return times.from_text(time) if isinstance(time, str) else times.from_epoch(time)
    except (ValueError, OverflowError) as error:
        raise Refusal("bad_time", f"cannot read the time {str(time)[:80]!r}: {error}") from None


def has_value(given: Fields) -> bool:
    """Whether any key for a return or a price is there, if only with a null."""
    return not (given.log_return is given.price is given.bid is given.ask is UNSET)


def chosen_value(given: Fields) -> tuple[float, bool]:
    """The number that counts, and whether it is a price. A null is a missing return."""
    if type(given.log_return) is float:  # with a price too, the return is what the sender computed on purpose
        return given.log_return, False
    if type(given.price) is float:
        return given.price, True
    if given.bid or given.ask or given.bid == 0:
        # Vendors write 0 for a side with no order. Half of the other side would be a crash.
        if not (given.bid and given.ask):
            sides = f"bid {given.bid or 0:g} and ask {given.ask or 0:g}"
            raise Refusal("bad_price", f"a quote needs both sides, and has {sides}")
        return given.bid / 2 + given.ask / 2, True
    if not has_value(given):
        raise Refusal("bad_value", 'the tick has neither "return" nor "price"')
    return math.nan, False


def checked_tick(
    asset: str, time: int | None, value: float, is_price: bool, arrival: int, source: Any
) -> Tick:
    """Raises a Refusal if the value is no return or no price."""
    if is_price:
        if math.isnan(value):
            is_price = False
        elif math.isinf(value):  # whether it may be 0 or less is for the asset's rule to say
            raise Refusal("bad_price", f"a price must be finite, not {value}")
    elif abs(value) > limits.LARGEST_RETURN:
        if math.isinf(value):
            raise Refusal("not_finite", f"the return is {value}")
        raise Refusal("out_of_range", f"the return {value:g} exceeds {limits.LARGEST_RETURN:g} in size")
    return Tick(asset, time, value, is_price, arrival, source)


def add_extras(
    tick: Tick,
    high: float | None,
    low: float | None,
    regressors: Mapping[str, float | None] | None,
    realised_variance: float | None = None,
) -> None:
    """Give the tick its bar and its regressors. Raises a Refusal if those are past their limits."""
    own = dict(regressors or {})
    most, largest = limits.REGRESSORS_PER_TICK, limits.LARGEST_RETURN
    if len(own) > most or any(abs(value or 0) > largest for value in own.values()):
        raise Refusal("bad_value", f"a tick may have {most} regressors, each up to {largest:g} in size")
    log_range = own.pop("range", None) or 0.0
    # Vendors fill in a bar that had no trade with zeros or equal values. Such a bar has no range.
    if high and low and -math.inf < low < high < math.inf:
        tick.extremes = low, high
        if low > 0:
            log_range = math.log(high) - math.log(low)
    # An impossible measure costs the tick only that measure.
    variance = realised_variance if realised_variance and 0 < realised_variance < largest**2 else 0.0
    log_range = log_range if log_range > 0 else 0.0
    tick.bar, tick.regressors = Bar(log_range, variance) if log_range or variance else None, own or None


def to_tick(given: Fields, asset: str, arrival: int, source: Any = None) -> Tick:
    """`arrival` is in nanoseconds, and `source` the record that held the fields. Raises a Refusal."""
    # The usual cases come first, and call nothing: a trade's milliseconds, a return within bounds, a price.
    stamp, log_return, price = given.time, given.log_return, given.price
    time = stamp * 10**6 if type(stamp) is int and 10**11 <= stamp < 9 * 10**12 else nanoseconds(stamp)
    if type(log_return) is float and -_LARGEST_RETURN <= log_return <= _LARGEST_RETURN:
        tick = Tick(asset, time, log_return, False, arrival, source)
    elif type(price) is float and log_return is UNSET and 0 < price < _INFINITY:
        tick = Tick(asset, time, price, True, arrival, source)
    else:
        value, is_price = chosen_value(given)
        tick = checked_tick(asset, time, value, is_price, arrival, source)
    if given.high or given.regressors or given.realised_variance:
        add_extras(tick, given.high, given.low, given.regressors, given.realised_variance)
    return tick
