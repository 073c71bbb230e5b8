"""The `volstream` command. A command's module is imported only when it runs."""

import importlib
import os
import sys
from collections.abc import Sequence

from volstream.cli.parser import build_parser


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit code. A failure that the user can mend becomes one line of text."""
    options = build_parser().parse_args(arguments)
    module, _, function = options.handler.partition(":")
    try:
        getattr(importlib.import_module(f"volstream.cli.{module}"), function)(options)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush fails again
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError, MemoryError) as error:
        problem = str(error) or "out of memory"
        if isinstance(error, OSError) and error.filename:
            problem = f"{error.filename}: {error.strerror}"
        print(f"volstream: {problem}", file=sys.stderr)
        return 1
    return 0


def main() -> None:
    """The program's entry point: set up the process, run the command in `sys.argv`, and exit."""
    # The matrices are small: more threads only spin, and change the last bits.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    sys.exit(run())
