"""Vendors' layouts, and the layouts that the settings `feed` and `fields` make of them."""

from msgspec.structs import asdict, replace

from volstream.settings import FieldPaths

_DATABENTO_LENGTHS = {33: "1m", 32: "1s", 34: "1h", 35: "1d"}
"""Of a bar, by its record's type."""
_NO_VALUE = {"price": "", "log_return": "", "bid": "", "ask": ""}

PRESETS: dict[str, tuple[FieldPaths, ...]] = {
    # t is the bar's start. "u" is a bar sent again after a late trade.
    "alpaca-bar": (
        FieldPaths(
            asset="S", time="t", price="c", high="h", low="l", only={"T": ("b", "u")}, time_shift="1m"
        ),
    ),
    # k.T is the bar's last millisecond or microsecond. A combined stream wraps each event in "data".
    "binance-kline": (
        FieldPaths(
            asset="s",
            time="k.T",
            price="k.c",
            high="k.h",
            low="k.l",
            finished="k.x",
            only={"e": "kline"},
            time_round_up="1s",
            envelope="data",
        ),
    ),
    # t is the trade's id, and E the time at which the event was sent.
    "binance-trade": (FieldPaths(asset="s", time="T", price="p", only={"e": "trade"}, envelope="data"),),
    "coinbase-ticker": (FieldPaths(asset="product_id", time="time", price="price", only={"type": "ticker"}),),
    # ts_event is the bar's start.
    "databento-ohlcv": tuple(
        FieldPaths(
            asset="symbol",
            time="hd.ts_event",
            price="close",
            high="high",
            low="low",
            only={"hd.rtype": kind},
            time_shift=length,
        )
        for kind, length in _DATABENTO_LENGTHS.items()
    ),
    # e is the bar's end.
    "polygon-aggregate": (
        FieldPaths(asset="sym", time="e", price="c", high="h", low="l", only={"ev": "AM"}),
    ),
}


def _narrowed(preset: tuple[FieldPaths, ...], own: FieldPaths) -> list[FieldPaths]:
    """The user's `only` chooses among a preset's layouts. If it fits none, it replaces their conditions."""
    chosen = []
    for layout in preset:
        usual = layout.conditions()
        shared = {
            path: tuple(value for value in values if value in usual.get(path, values))
            for path, values in own.conditions().items()
        }
        if all(shared.values()):
            chosen.append(replace(layout, only={**usual, **shared}))
    return chosen or [replace(preset[0], only={**preset[0].only, **own.only})]


def layouts(feed: str, own: FieldPaths) -> list[FieldPaths]:
    """The layouts that a record may have: the preset's, with whatever the user's own fields change.

    With neither, there is none. Raises a ValueError if there is no such preset, or no path to a value.
    """
    if not feed:
        found = [] if own == FieldPaths() else [own]
    elif feed in PRESETS:
        changes = {name: value for name, value in asdict(own).items() if value and name != "only"}
        if changes.keys() & _NO_VALUE.keys():
            changes = _NO_VALUE | changes
        found = [replace(layout, **changes) for layout in _narrowed(PRESETS[feed], own)]
    else:
        raise ValueError(f"feed must be one of {', '.join(PRESETS)}, not {feed!r}")
    if found and not (found[0].price or found[0].log_return or found[0].bid):
        raise ValueError("fields needs a path for price, for return, or for bid and ask")
    return found
