"""`volstream report`."""

import re
import sys
from argparse import Namespace
from pathlib import Path

from volstream.cli.analyse import fit_series, read_series
from volstream.cli.output import progress
from volstream.report.analysis import analyse
from volstream.report.page import render


def _default_path(name: str) -> Path:
    # 50 characters fit a file name's 255 bytes in any script.
    safe = re.sub(r"[^\w.-]+", "_", name)[:50].strip("._-")
    return Path(f"{safe or 'series'}-report.html")


def _check(path: Path, source: str) -> None:
    """Before the fit, which may be long."""
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"--output needs a file in a directory that exists, not {str(path)!r}")
    if source != "-" and path.exists() and path.samefile(source):
        raise ValueError(f"the report would overwrite its input {source}; choose another --output")


def report_command(options: Namespace) -> None:
    """Fit the file's series, write its HTML report, and print the report's path."""
    series = read_series(options)
    path = _default_path(series.name) if options.output is None else Path(options.output)
    if options.output != "-":
        _check(path, options.file)
    fit = fit_series(series, options)
    with progress("Filtering, smoothing and forecasting"):
        page = render(analyse(series, fit, options.seed))
    if options.output == "-":
        sys.stdout.write(page)
    else:
        path.write_text(page, encoding="ascii")
        print(path)
