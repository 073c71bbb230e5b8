"""A running daemon owns up to the assets that it has not fitted."""

import json
import os
import signal
import subprocess
import sys

from tests.support.data import ROOT, calm
from tests.support.processes import eventually
from tests.support.ticks import market, ticks_of


def test_a_backlog_is_marked_counted_heeded_and_then_fitted(daemons):
    daemon = daemons("--workers", 1)
    client, worker = daemon.client, eventually(lambda: daemon.events("a worker is ready"), 200)[0]["pid"]
    os.kill(worker, signal.SIGSTOP)
    try:
        client.publish(market(40, 300))
        assert (
            len(client.list_assets("live", "unfitted"))
            == daemon.metric("asset_warnings", warning="unfitted")
            == 40
        )
        assert json.loads(daemon.get("/data/table")[1])["daemon"]["unfitted"] == 40
        eventually(lambda: daemon.metric("refit_queue_age_seconds") > 0.5)
        example = [sys.executable, ROOT / "examples/trading_query.py", daemon.grpc, "100", "A1"]
        assert "no position (unfitted" in subprocess.check_output(example, text=True)
        client.set_parameters("A0", {"nu": 6})  # its fit is with the worker
        client.refit("A39")
    finally:
        os.kill(worker, signal.SIGCONT)
    first = next(
        one for reply in client.watch() for one in reply.estimates if "unfitted" not in str(one.warnings)
    )
    assert first.asset in ("A39", "A0") or client.get("A39").parameter_version
    eventually(lambda: not client.list_assets(warning="unfitted"))
    eventually(
        lambda: [daemon.metric("refits_total", result=one) for one in ("adopted", "dropped")] == [40, 1]
    )
    client.publish(ticks_of(calm(30), "A5", first=300))
    assert [daemon.metric("fit_age_ticks", fit=one) for one in ("median", "oldest")] == [0, 30]


def test_a_restart_with_another_model_is_logged_and_is_no_fit(daemons):
    daemon = daemons()
    daemon.client.publish(ticks_of(calm(300)))
    eventually(lambda: daemon.client.get("A").parameter_version, 200)
    daemon.end()
    daemon = daemons("--model", "sv", "--no-refit")
    (line,) = daemon.events("another model")
    assert (line["asset"], line["model"], daemon.client.get("A").parameter_version) == ("A", "sv", 0)
    daemon.end()
    daemon = daemons("--model", "sv")
    model = eventually(
        lambda: (reply := daemon.client.get_model("A")).estimate.parameter_version and reply, 200
    )
    assert (model.estimate.parameter_version, model.versions[-1].window_returns) == (2, 300)
    assert not model.estimate.warnings
