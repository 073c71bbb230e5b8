"""`preview`: what the daemon would make of each record of a file or a topic. It changes nothing."""

import asyncio
import codecs
import gzip
import itertools
import logging
import math
import sys
import zlib
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from volstream import limits
from volstream.cli.output import print_json, remark
from volstream.cli.serve import settings_of
from volstream.engine.inputs import Tick
from volstream.feeds import times
from volstream.feeds.decode import Loose, PassedOver, Record, decode
from volstream.feeds.feed import Feed
from volstream.feeds.registry import RegistryDown
from volstream.settings import Settings

_Placed = tuple[str, Record]
"""Where a record is, in words, and the record."""


def _from_file(path: str) -> Iterator[_Placed]:
    """Each line is a record, unless the file is one record laid out over many lines."""
    with ExitStack() as stack:
        file: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if file.peek(2).startswith(b"\x1f\x8b"):
            file = gzip.GzipFile(fileobj=file)
        for number in itertools.count(1):
            line = rest = file.readline(limits.MESSAGE_BYTES + 1)
            if not line:
                return
            if number == 1 and line.removeprefix(codecs.BOM_UTF8).strip() in (b"{", b"["):
                yield "line 1", Loose(1, line + file.read(limits.MESSAGE_BYTES))
                return
            while rest and not rest.endswith(b"\n"):  # of a record that is too large
                rest = file.readline(limits.MESSAGE_BYTES)
            if line.strip():
                yield f"line {number}", Loose(number, line.rstrip(b"\r\n"))


async def _from_topic(settings: Settings, count: int) -> list[_Placed]:
    from volstream.kafka.connection import FAILURES, describe
    from volstream.kafka.sampling import latest_records

    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    try:
        found = await latest_records(settings, count)
    except FAILURES as error:
        raise ValueError(f"cannot read {settings.topic} at {settings.kafka}: {describe(error)}") from None
    return [(f"partition {partition} offset {record.offset}", record) for partition, record in found]


def _tick_outcome(tick: Tick) -> dict[str, Any]:
    try:
        limits.check_name(tick.asset)
    except ValueError as error:
        return {"outcome": "refused", "reason": "bad_asset", "detail": str(error)}
    shown: dict[str, Any] = {"outcome": "tick", "asset": tick.asset}
    shown["time"] = None if tick.time is None else times.to_text(tick.time)
    shown["price" if tick.is_price else "return"] = None if math.isnan(tick.value) else tick.value
    if tick.extremes:
        shown["low"], shown["high"] = tick.extremes
    if tick.bar and tick.bar.realised_variance:
        shown["realised_variance"] = tick.bar.realised_variance
    return shown


def _outcomes(record: Record, feed: Feed) -> list[dict[str, Any]]:
    if feed.registry:
        try:
            feed.registry.learn(feed.registry.needed_for([record.value]))
        except RegistryDown as error:
            raise ValueError(str(error)) from None
    passed: list[PassedOver] = []
    ticks, rejections = decode([record], feed, passed)
    return [
        *map(_tick_outcome, ticks),
        *({"outcome": "passed over", "reason": one.reason, "detail": one.detail} for one in passed),
        *({"outcome": "refused", "reason": one.reason, "detail": one.detail} for one in rejections),
    ]


def _in_words(outcome: dict[str, Any]) -> str:
    if outcome["outcome"] != "tick":
        return f"{outcome['outcome']} ({outcome['reason']}): {outcome['detail']}"
    numbers = {name: value for name, value in outcome.items() if name not in ("outcome", "asset", "time")}
    values = ", ".join(f"{name} {'missing' if value is None else value}" for name, value in numbers.items())
    return f"{outcome['asset']} at {outcome['time'] or 'no time'}: {values}"


def preview_command(options: Namespace) -> None:
    """Print what each record becomes, or why it does not. Fails if none is a tick."""
    settings = settings_of(options)
    feed, counts = Feed.of(settings), Counter[str]()
    if options.file:
        records = itertools.islice(_from_file(options.file), options.limit or None)
    elif settings.kafka:
        most = min(options.limit or limits.PREVIEWED_RECORDS, limits.PREVIEWED_RECORDS)
        records = itertools.islice(asyncio.run(_from_topic(settings, most)), None)
    else:
        raise ValueError("name a file of JSON Lines, or give --kafka and --topic")
    try:
        for place, record in records:
            for outcome in _outcomes(record, feed):
                counts[outcome["outcome"]] += 1
                if options.json:
                    print_json({"record": place} | outcome)
                else:
                    print(f"{place}: {_in_words(outcome)}")
    except (EOFError, zlib.error) as error:
        raise ValueError(f"{options.file} is damaged or cut short: {error}") from None
    sys.stdout.flush()
    remark(f"{counts['tick']:,} ticks, {counts['passed over']:,} passed over, {counts['refused']:,} refused.")
    if not counts["tick"]:
        raise ValueError("no record is a tick; see --feed and --fields" if counts else "there is no record")
