"""Results go to standard output, and remarks and progress to standard error."""

import contextlib
import csv
import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from volstream.tables import as_text as as_text


def remark(text: str) -> None:
    """Tell the user something on standard error, where it stays out of a piped result."""
    print(text, file=sys.stderr, flush=True)


def print_json(value: Any) -> None:
    """Print one line of strict JSON at once, so that a reader of the pipe need not wait."""
    print(json.dumps(value, allow_nan=False), flush=True)


def print_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table as CSV, with empty cells for NaN and None."""
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow([None if isinstance(cell, float) and math.isnan(cell) else cell for cell in row])


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """On a terminal, shows the label, the time so far, and the share done if it is told."""
    import threading

    done, started = threading.Event(), time.monotonic()
    share: float | None = None

    def report(value: float) -> None:
        nonlocal share
        share = value

    def show() -> None:
        while not done.wait(0.5):
            part = "" if share is None else f" {share:.0%},"
            print(
                f"\r\033[K{label}:{part} {time.monotonic() - started:.0f} s",
                end="",
                file=sys.stderr,
                flush=True,
            )
        print("\r\033[K", end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    if sys.stderr.isatty():
        thread.start()
    try:
        yield report
    finally:
        done.set()
        if thread.ident:
            thread.join()
