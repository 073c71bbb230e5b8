"""`demo`: a daemon of its own, the ECB's exchange rates replayed into it, and a live table read over gRPC."""

import contextlib
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import grpc

from volstream.cli.output import progress, remark
from volstream.cli.publish import ticks_of
from volstream.cli.sample import CREDIT, CURRENCIES, rates_file
from volstream.client.blocking import Client
from volstream.files.options import Options
from volstream.files.reader import read_returns
from volstream.queries.plain import to_plain
from volstream.tables import table

_USUAL_START_SECONDS = 5.0
_BASKET, _DAYS_PER_YEAR, _FRAME_SECONDS = "euro", 255, 0.25


@contextlib.contextmanager
def _daemon() -> Iterator[tuple[dict[str, str], Path]]:
    """Gives its addresses, and its log."""
    with tempfile.TemporaryDirectory(prefix="volstream-demo-") as directory:
        log = Path(directory, "log")
        basket = json.dumps([{"name": _BASKET, "members": CURRENCIES}])
        command = [sys.executable, "-P", "-m", "volstream", "serve", f"--data-dir={directory}"]
        command += [f"--baskets={basket}", f"--peers={_BASKET}", f"--periods-per-year={_DAYS_PER_YEAR}"]
        command += ["--grpc=127.0.0.1:0", "--http=127.0.0.1:0"]
        environment = {
            k: v
            for k, v in os.environ.items()
            if k == "VOLSTREAM_CACHE_DIR" or not k.startswith("VOLSTREAM_")
        }
        with log.open("w") as file:
            process = subprocess.Popen(command, stderr=file, env=environment)
        try:
            while not (lines := [line for line in log.read_text().split("\n")[:-1] if '"listening"' in line]):
                if process.poll() is not None:
                    raise ValueError(f"the daemon did not start: {log.read_text()[-2000:]}")
                time.sleep(0.05)
            yield json.loads(lines[0]), log
        finally:
            process.terminate()
            process.wait()


def _wait_until_compiled(log: Path) -> None:
    notice_at = time.monotonic() + _USUAL_START_SECONDS
    with progress("Starting"):
        while not all(
            sign in (text := log.read_text()) for sign in ("serving a partition", "a worker is ready")
        ):
            if time.monotonic() > notice_at:
                remark("\rCompiling the numerical kernels. This happens once, and takes a minute or a few.")
                notice_at = math.inf if sys.stderr.isatty() else notice_at + 30  # a pipe has no timer
            if "Traceback" in text or '"stopped"' in text or "replacing a worker" in text:
                raise ValueError(f"the daemon did not start: {text[-2000:]}")
            time.sleep(0.1)


def _frame(client: Client, addresses: dict[str, str]) -> str:
    def yearly(value: float) -> str:
        return f"{value * math.sqrt(_DAYS_PER_YEAR):6.1%}"

    estimates, rows = client.get_volatility(CURRENCIES).estimates, []
    for one in estimates:
        bar = "#" * min(round(one.annualised_volatility * 60), 20)
        band = f"{yearly(one.volatility_low)} {yearly(one.volatility_high)}"
        rows.append(
            (
                one.asset,
                to_plain(one)["status"],
                one.count,
                one.parameter_version,
                yearly(one.volatility),
                band,
                bar,
            )
        )
    basket = next(reply.baskets[0] for reply in client.watch(baskets=_BASKET) if reply.baskets)
    return "\n".join(
        [
            f"{to_plain(estimates[0])['time'][:10]}   {CREDIT}",
            "",
            table(("asset", "status", "ticks", "refits", "a year", "   5%    95%", ""), rows),
            "",
            f"basket {_BASKET}: average volatility {yearly(basket.average_volatility).strip()}, "
            f"portfolio volatility {yearly(basket.portfolio_volatility).strip()}",
            f"Page: http://{addresses['http']}/",
            f"Try: volstream forecast CHF --server {addresses['grpc']}",
        ]
    )


def demo_command(options: Namespace) -> None:
    """Replay the rates over --seconds. A terminal gets a table that is redrawn, and a pipe a few copies."""
    if not 0 < options.seconds < 1e6:
        raise ValueError("--seconds must lie between 0 and a million")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the daemon is stopped too
    ticks = list(ticks_of(read_returns(rates_file(), Options(columns=CURRENCIES))))
    on_terminal = sys.stdout.isatty()
    with _daemon() as (addresses, log), Client(addresses["grpc"]) as client:
        _wait_until_compiled(log)
        started, sent, shown = time.monotonic(), 0, -1
        if on_terminal:
            print("\033[2J", end="")  # clears the screen
        while sent < len(ticks):
            share = min((time.monotonic() - started + _FRAME_SECONDS) / options.seconds, 1)
            due = max(round(share * len(ticks)), sent + 1)
            try:
                client.publish(ticks[sent:due])
                sent, frame = due, _frame(client, addresses)
            except grpc.RpcError as error:
                raise ValueError(f"the daemon stopped answering: {error.details()}") from None
            if on_terminal:
                width = shutil.get_terminal_size().columns
                print(
                    "\033[H" + "".join(f"{line[:width]}\033[K\n" for line in frame.split("\n")),
                    end="",
                    flush=True,
                )
            elif int(share * 5) > shown:
                shown = int(share * 5)
                print(frame, end="\n\n", flush=True)
            time.sleep(_FRAME_SECONDS)
        refits = sum(one.parameter_version for one in client.list_assets())
    print(f"Replayed {sent:,} ticks, with {refits} refits.")
    remark("Next, on your own data: docs/trader.md, risk-manager.md, operator.md or quant.md.")
