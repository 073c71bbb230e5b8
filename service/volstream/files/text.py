"""Rows from text: its encoding, and then JSON or a separator."""

import csv
import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import IO, Any

from volstream import limits
from volstream.files import encodings, records
from volstream.files.options import LONGEST_LINE, MOST_BYTES_AT_ONCE, FileError, Options, Rows

_SAMPLE_LINES = 500
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}


def _lines(file: IO[str], encoding: str, longest: int) -> Iterator[str]:
    try:
        while line := file.readline(longest + 1):
            if len(line) > longest:
                raise FileError(f"a line is longer than {longest:,} characters")
            yield line
    except UnicodeError:
        raise FileError(f"it is not {encoding} throughout; state its encoding with --encoding") from None


def _json_cell(value: Any) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value)


def _json_items(first: list[str], rest: Iterator[str]) -> Iterator[tuple[int, Any]]:
    number = 0
    try:
        try:
            json.loads(next(line for line in first if line.strip()))
        except ValueError:  # one document over many lines
            whole = io.StringIO()
            for line in itertools.chain(first, rest):
                if whole.write(line) and whole.tell() > MOST_BYTES_AT_ONCE:
                    raise FileError("this JSON document is too large; write it as JSON Lines") from None
            lines: Iterable[str] = [whole.getvalue()]
        else:
            lines = itertools.chain(first, rest)
        for number, line in enumerate(lines, start=1):
            if line := line.strip("\ufeff \t\r\n"):
                item = json.loads(line)
                many = isinstance(item, list) and not (len(item) < 20 and len(first) > 1 and _is_flat(item))
                yield from ((number, one) for one in (item if many else [item]))
    except FileError:
        raise
    except (ValueError, RecursionError) as error:
        number = max(number, 1) + getattr(error, "lineno", 1) - 1
        raise FileError(f"line {number} is not JSON: {getattr(error, 'msg', error)}") from None


def _is_flat(item: list[Any]) -> bool:
    return not any(isinstance(one, list | dict) for one in item)


def _flat(item: Any, depth: int = limits.PATH_DEPTH) -> Any:
    """An object with dotted keys in the place of inner objects, so that a symbol in one is seen."""
    if not isinstance(item, dict) or not depth or not any(type(value) is dict for value in item.values()):
        return item
    flat: dict[str, Any] = {}
    for key, value in item.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": one for inner, one in _flat(value, depth - 1).items()}
        else:
            flat[key] = value
    return flat


def _json_rows(items: Iterator[tuple[int, Any]], options: Options, notes: list[str]) -> Rows:
    parsed = list(itertools.islice(items, 5000))
    if layouts := records.layouts_for([item for _, item in parsed], options, notes):
        yield from records.rows(itertools.chain(parsed, items), layouts, options, notes)
        return
    # A lone object with inner objects is some other kind of document.
    sample = [(n, _flat(one)) for n, one in parsed] if len(parsed) > 1 else parsed
    items = ((n, _flat(one)) for n, one in items)
    keys = list(dict.fromkeys(key.strip() for _, item in sample if isinstance(item, dict) for key in item))
    if keys:
        yield 0, keys
    for number, item in itertools.chain(sample, items):
        if isinstance(item, dict):
            item = {key.strip(): value for key, value in item.items()}
            if new := item.keys() - keys:
                raise FileError(f"line {number} has the key {min(new)!r}, which the first 5,000 records lack")
            yield number, [_json_cell(item.get(key)) for key in keys]
        else:
            yield number, [_json_cell(value) for value in (item if isinstance(item, list) else [item])]


def _separator(sample: list[str]) -> str | None:
    """The one that splits most lines alike. None if there is one column, and a space for runs of them."""
    lines = [line.strip("\r\n ") for line in sample if line.strip() and not line.startswith("#")]
    with_digits = [line for line in lines if re.search(r"\d", line)]
    if with_digits and all(re.fullmatch(r'"?[-−]?\d+(,\d+([eE][-+]?\d+)?)?"?', line) for line in with_digits):
        # Decimal commas, unless a header or a rising first column shows two columns.
        firsts = [line.partition(",")[0].zfill(20) for line in with_digits]
        rising = len(firsts) > 1 and all(a < b for a, b in itertools.pairwise(firsts))
        has_two_columns = rising if lines[0] in with_digits else "," in lines[0]
        return "," if has_two_columns else None
    for separator in _SEPARATORS:
        unquoted = (re.sub(r'"[^"]*"', "", line) for line in with_digits)
        if sum(separator in line for line in unquoted) > len(with_digits) / 2:
            return separator
    widths = Counter(len(line.split()) for line in with_digits)
    return (
        " "
        if widths and widths.most_common(1)[0][0] > 1 and not any('"' in line for line in with_digits)
        else None
    )


def _swallows_rows(row: list[str], separator: str | None) -> bool:
    """A cell may hold a line break, but an unclosed quote takes in whole rows."""
    lines = [line for cell in row for line in cell.splitlines()[1:]]
    return len(lines) > 2 or any(line.count(separator or "\n") >= max(len(row) - 1, 1) for line in lines)


def _delimited(first: list[str], rest: Iterator[str], notes: list[str]) -> Rows:
    declared = re.fullmatch(r'"?sep=(.)"?\s*', first[0])
    separator = declared[1] if declared and declared[1] not in '"\r\n' else _separator(first)
    notes.append(_SEPARATORS.get(separator, "spaces") if separator else "one column")
    lines = itertools.chain(["\n" if declared else first[0]], first[1:], rest)
    if separator == " ":
        yield from ((number, line.split()) for number, line in enumerate(lines, start=1))
        return
    reader = csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True)
    ended = 0
    try:
        for row in reader:
            if reader.line_num > ended + 1 and _swallows_rows(row, separator):
                raise FileError(f"line {ended + 1} opens a quote that runs over several lines")
            ended = reader.line_num
            yield ended, row
    except csv.Error as error:
        raise FileError(f"line {ended + 1} is not CSV: {error}") from None


def rows(head: bytes, file: IO[bytes], options: Options, notes: list[str]) -> Rows:
    """The numbered rows of a text file that starts with `head`. `notes` receives how it is read."""
    encoding, guessed = encodings.detect(head, options.encoding)
    if not encoding.startswith("utf-8"):
        notes.append(f"{encoding} (guessed; see --encoding)" if guessed else encoding)
    start = head[:4096].decode(encoding, "replace").lstrip("\ufeff \t\r\n")
    # JSON under a comment or a code fence is still JSON, so that the message names that line.
    is_json = bool(re.match(r'((#|//|```).*\n)*\{\s*"|\[\s*[\[{"\d-]', start))
    if re.match(r"<(!doctype|html|\?xml)", start, re.IGNORECASE):
        raise FileError("it is a web page or XML, not a table; did the download fail?")
    lines = _lines(
        io.TextIOWrapper(file, encoding, newline=""),
        encoding,
        MOST_BYTES_AT_ONCE if is_json else LONGEST_LINE,
    )
    first = list(itertools.islice(lines, _SAMPLE_LINES))
    if not any(line.strip() for line in first):
        raise FileError("it is empty")
    if is_json:
        notes.append("JSON")
        yield from _json_rows(_json_items(first, lines), options, notes)
    else:
        yield from _delimited(first, lines, notes)
