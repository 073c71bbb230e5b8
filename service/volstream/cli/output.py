"""Results go to standard output, and remarks and progress to standard error."""

import contextlib
import csv
import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any


def remark(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False), flush=True)


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts with one of these signs."""
    return f"'{name}" if name[:1] in "=+-@" and name else name


def print_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """NaN and None are empty cells."""
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([cell if cell == cell else None for cell in row] for row in rows)


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """On a terminal, shows the label, the time so far, and the share done if it is told."""
    import threading

    done, share, started = threading.Event(), [-1.0], time.monotonic()

    def show() -> None:
        while not done.wait(0.5):
            part = f" {share[0]:.0%}," if share[0] >= 0 else ""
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
        yield lambda value: share.__setitem__(0, value)
    finally:
        done.set()
        if thread.ident:
            thread.join()
