"""`python -m tests.support.replay COMMIT` shows whether today's code serves the same bits as that commit's.

A daemon of that commit records a stream, with refits and commands, and is killed before any snapshot. Both
then replay its log and journal, fit every asset once more, and are asked everything.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.support.commits import export
from tests.support.data import series
from tests.support.processes import Daemons, eventually
from tests.support.ticks import ticks_of

RULES = '[{"pattern": "ranged", "model": "sv-t-leverage+range+lag"}]'
FLAGS = (
    "--assets",
    RULES,
    "--snapshot-interval",
    3600,
    "--baskets",
    '[{"name": "b", "members": ["index", "dirty"]}]',
)


def streams():
    returns = series("arch-sp500")[1500:2700]
    dirty = np.concatenate(
        [returns[:300], [0.7, np.nan], np.zeros(30), returns[332:800], 100 * returns[800:]]
    )
    bars = [tick | {"high": 101 + t % 3, "low": 100} for t, tick in enumerate(ticks_of(returns, "ranged"))]
    return ticks_of(returns, "index"), ticks_of(dirty, "dirty"), ticks_of(returns, "hourly", step=3600), bars


def record(daemon):
    client = daemon.client
    for first in range(0, 1200, 100):
        client.publish([tick for ticks in streams() for tick in ticks[first : first + 100]])
        eventually(
            lambda: not any(client.get_model(e.asset).refit_pending for e in client.list_assets()), 300
        )
        if first == 500:
            client.set_parameters("hourly", {"nu": 5}, ["nu"])
    daemon.kill()


def answers(daemon):
    client, found = daemon.client, {}
    for estimate in client.list_assets():
        name = estimate.asset
        found[name, "replayed"] = estimate
        client.refit(name)
        eventually(lambda e=estimate: client.get(e.asset).parameter_version > e.parameter_version, 300)
        eventually(lambda name=name: not client.get_model(name).refit_pending)
        found[name, "model"] = client.get_model(name)
        found[name, "history"] = client.get_history(name, smooth=True)
        found |= {(name, horizon): client.get_forecast(name, horizon) for horizon in (1, 10)}
    found["b", "basket"] = client.get_basket("b", 1000)
    daemon.kill()
    return found


def main(commit):
    with tempfile.TemporaryDirectory() as directory, Daemons(Path(directory)) as daemons:
        earlier, copy = export(commit, Path(directory, "code")), Path(directory, "copy")
        record(daemons(*FLAGS, env=earlier))
        shutil.copytree(daemons.data, copy)
        before = answers(daemons(*FLAGS, "--no-refit", env=earlier))
        after = answers(daemons(*FLAGS, "--no-refit", "--data-dir", copy))
    refits = sum(reply.parameter_version for (_, kind), reply in before.items() if kind == "replayed")
    differing = [key for key in before if before[key] != after[key]]
    print(f"{len(before)} replies after {refits} changes of parameters; these differ: {differing or 'none'}")
    return bool(differing)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
