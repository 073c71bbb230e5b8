"""Records in each vendor's layout, made from an asset, the minute that has just ended, and a price."""

import json

from volstream.feeds.decode import Loose, decode
from volstream.feeds.feed import Feed
from volstream.feeds.times import to_text
from volstream.settings import load_settings

START = 1_704_229_200_000
"""In milliseconds."""


def end(minute):
    return START + 60_000 * minute


def _text(minute):
    return to_text(end(minute) * 10**6)


def kline(asset, minute, price, finished=True):
    bar = {"t": end(minute - 1), "T": end(minute) - 1, "i": "1m", "c": str(price), "x": finished}
    return {"e": "kline", "E": end(minute) + 7, "s": asset, "k": bar | {"h": "500", "l": "1"}}


def trade(asset, minute, price):
    times = {"E": end(minute) + 3, "T": end(minute)}
    return {"e": "trade", "s": asset, "t": 500 + minute, "p": str(price), "q": "2"} | times


VENDORS = {
    "alpaca-bar": lambda a, m, p: {"T": "b", "S": a, "c": p, "h": 500, "l": 1, "t": _text(m - 1)},
    "binance-kline": kline,
    "binance-trade": trade,
    "coinbase-ticker": lambda a, m, p: {"type": "ticker", "product_id": a, "price": str(p), "time": _text(m)},
    "databento-ohlcv": lambda a, m, p: (
        {"hd": {"ts_event": str(end(m - 1) * 10**6), "rtype": 33}, "symbol": a}
        | {"close": str(p), "high": "500", "low": "1"}
    ),
    "polygon-aggregate": lambda a, m, p: (
        {"ev": "AM", "sym": a, "c": p, "h": 500, "l": 1, "s": end(m - 1), "e": end(m)}
    ),
}
HEARTBEATS = [
    {"type": "heartbeat", "product_id": "A", "time": "2024-01-02T21:00:00Z"},
    {"type": "match", "product_id": "A", "price": "3", "time": "2024-01-02T21:00:00Z"},
    [{"ev": "status", "status": "auth_success"}],
    [{"T": "d", "S": "A", "c": 3, "t": "2024-01-02T05:00:00Z"}],
    {"result": None, "id": 1},
    {"hd": {"ts_event": "1", "rtype": 23}, "msg": "Heartbeat"},
]


def feed_of(**settings):
    return Feed.of(load_settings(values=settings, environment={}))


def decoded(records, **settings):
    """The ticks, the rejections and what was passed over."""
    values = [one if isinstance(one, bytes) else json.dumps(one).encode() for one in records]
    passed = []
    return *decode([Loose(*pair) for pair in enumerate(values)], feed_of(**settings), passed), passed


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)
