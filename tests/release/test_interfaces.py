"""Every name, argument, flag, setting and message of the release is still offered, in the same form."""

import json
import os
from pathlib import Path

import pytest

from tests.support.commits import RELEASED, export, run_python
from tests.support.processes import ROOT

DESCRIBE = Path(__file__).with_name("describe.py")


@pytest.fixture(scope="module")
def descriptions(released, released_root):
    then, now = (json.loads(run_python(code, DESCRIBE, released_root)) for code in (released, os.environ))
    assert Path(then["source"]).is_relative_to(released_root)
    assert Path(now["source"]).is_relative_to(ROOT / "service")
    return then, now


def is_kept(entry, value, today):
    """A setting's range may widen. All else must stay as it is."""
    if entry.endswith(": least"):
        return today.get(entry, value) <= value
    if entry.endswith(": most"):
        return today.get(entry, value) >= value
    return entry in today and today[entry] == value


@pytest.mark.parametrize(
    ("part", "samples"),
    [
        (
            "python",
            [
                "volstream.fit(returns)",
                "volstream.fit().stderr",
                "volstream.backtest().suspects[].verdict",
                "volstream.AsyncClient.watch(resume)",
                "volstream.v1.estimates_pb2.STATUS_LIVE",
            ],
        ),
        ("commands", ["volstream serve --no-refit", "volstream get argument 1"]),
        ("settings", ["settings.window: default", "settings.baskets[].weights: default"]),
        ("protobuf", ["volstream.v1.VolatilityService.Watch", "volstream.v1.Estimate.volatility"]),
    ],
    ids=["python", "commands", "settings", "protobuf"],
)
def test_what_the_release_offers_is_still_offered(descriptions, part, samples):
    then, now = (description[part] for description in descriptions)
    assert then.keys() >= set(samples), "the description has gone blind"
    broken = [
        f"{entry} was {value}, and is {now.get(entry, 'gone')}"
        for entry, value in then.items()
        if not is_kept(entry, value, now)
    ]
    assert not broken, "\n".join([f"since {RELEASED}:", *broken])


@pytest.mark.parametrize(("ci", "outcome"), [("true", pytest.fail.Exception), ("", pytest.skip.Exception)])
def test_a_missing_commit_fails_in_ci_and_skips_elsewhere(monkeypatch, tmp_path, ci, outcome):
    monkeypatch.setenv("CI", ci)
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception)) as raised:
        export("0" * 40, tmp_path)
    assert raised.type is outcome
