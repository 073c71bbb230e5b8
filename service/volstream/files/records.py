"""A vendor's records in a file, read by the daemon's own decoder and given back as a plain table."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from volstream.engine.inputs import Refusal, Tick
from volstream.feeds import presets
from volstream.feeds.decode import Loose, PassedOver, decode
from volstream.feeds.feed import Feed
from volstream.feeds.fields import Fields, to_json
from volstream.feeds.times import to_text
from volstream.files import numbers
from volstream.files.options import FileError, Options, Rows
from volstream.settings import FieldPaths

Items = Iterator[tuple[int, Any]]
"""Line numbers and parsed records."""
MAPPED = "mapped records"
"""The note that says that the rows come from here."""
_SAMPLE_RECORDS, _LINES_ABOVE = 1000, 300
_PLAIN_KEYS = frozenset(Fields.__struct_encode_fields__)


def _recognises(feed: Feed, item: Any) -> bool:
    try:
        return any(not layout.mismatch(row) for layout in feed.layouts for row in layout.rows(item))
    except (Refusal, RecursionError):
        return False


def _fits(layouts: Sequence[FieldPaths], sample: list[Any]) -> bool:
    """Whether they make a tick of any record."""
    feed = Feed(layouts, takes_unfinished=lambda asset: True)
    return any(decode([Loose(0, to_json(item))], feed)[0] for item in sample if _recognises(feed, item))


def _plain_quotes(item: Any) -> list[FieldPaths]:
    """A table has no middle of two columns, so plain ticks with a bid and an ask come this way."""
    if not (isinstance(item, dict) and {"bid", "ask"} <= item.keys() <= _PLAIN_KEYS - {"regressors"}):
        return []
    paths: dict[str, Any] = {"log_return" if key == "return" else key: key for key in item}
    return [FieldPaths(**paths)]


def layouts_for(sample: list[Any], options: Options, notes: list[str]) -> Sequence[FieldPaths]:
    """The stated layouts, or else those that fit the first records. Empty for an ordinary table."""
    if stated := options.layouts():
        return stated
    for layouts in (options.likely_layouts, _plain_quotes(sample[0] if sample else None)):
        if layouts and _fits(layouts, sample[:_SAMPLE_RECORDS]):
            return layouts
    fitting = [name for name, preset in presets.PRESETS.items() if _fits(preset, sample[:_SAMPLE_RECORDS])]
    if len(fitting) > 1:
        raise FileError(f"it mixes layouts; choose one with --feed {' or --feed '.join(fitting)}")
    notes += fitting
    return presets.PRESETS[fitting[0]] if fitting else ()


def of_table(rows: Iterator[tuple[int, list[str]]], paths: FieldPaths) -> Items:
    """Each row as a record, whose keys are the header's names. A dot in a name goes a level down."""
    filled = ((line, row) for line, row in rows if any(row))
    value = paths.log_return or paths.price or paths.bid
    tops = ([name.strip() for name in row] for _, row in itertools.islice(filled, _LINES_ABOVE))
    if (header := next((row for row in tops if value in row), None)) is None:
        raise FileError(f"it has no column named {value!r}, which --feed or --fields asks for")
    names = [name.split(".") for name in header]
    for line, row in filled:
        if any(row[len(names) :]):
            raise FileError(f"line {line} has more than the {len(names)} cells of the header")
        record: dict[str, Any] = {}
        for (*parents, key), cell in zip(names, row, strict=False):
            level = record
            for parent in parents:
                if not isinstance(level.get(parent), dict):
                    level[parent] = {}
                level = level[parent]
            level[key] = None if numbers.is_missing(cell) and key != paths.asset else numbers.clean(cell)
        yield line, record


def _cells(tick: Tick) -> dict[str, str]:
    low, high = tick.extremes or (math.nan, math.nan)
    values = {
        "price" if tick.is_price else "return": tick.value,
        "high": high,
        "low": low,
        "realised_variance": tick.bar.realised_variance if tick.bar else math.nan,
    }
    cells = {name: repr(number) for name, number in values.items()}
    return cells | {"time": "" if tick.time is None else to_text(tick.time), "asset": tick.asset}


def rows(items: Items, layouts: Sequence[FieldPaths], options: Options, notes: list[str]) -> Rows:
    """A header, and a row for each tick. `notes` receives what was left out."""
    feed, paths = Feed(layouts, takes_unfinished=lambda asset: options.corrections), layouts[0]
    header = [name for name in ("time", "asset", "high", "low", "realised_variance") if getattr(paths, name)]
    header += ["return"] * bool(paths.log_return) + ["price"] * bool(paths.price or paths.bid)
    notes.append(MAPPED)
    yield 0, header
    read, skipped, passed_count, first_passed = 0, 0, 0, ""
    while piece := [Loose(line, to_json(item)) for line, item in itertools.islice(items, _SAMPLE_RECORDS)]:
        passed: list[PassedOver] = []
        ticks, rejections = decode(piece, feed, passed)
        if rejections and not options.skip_bad:
            line, problem = rejections[0].offset, rejections[0].detail
            raise FileError(f"line {line}: {problem}. Correct it or --fields, or pass --skip-bad")
        read, skipped, passed_count = read + len(ticks), skipped + len(rejections), passed_count + len(passed)
        if passed and not first_passed:
            first_passed = f"line {passed[0].offset}: {passed[0].detail}"
        for tick in ticks:
            if paths.asset and not tick.asset:
                raise FileError(
                    f"line {tick.source.offset} has no {paths.asset}; "
                    "say what names the asset with --fields asset=PATH"
                )
            cells = _cells(tick)
            yield tick.source.offset, [cells.get(name, "") for name in header]
    if not read:
        raise FileError(f"no record is a tick by --feed and --fields ({first_passed or 'all are faulty'})")
    counts = {"records passed over": passed_count, "bad records skipped": skipped}
    notes += [f"{count:,} {what}" for what, count in counts.items() if count]
