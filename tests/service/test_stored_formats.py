"""A data directory that an earlier release wrote must open whole."""

import json
import shutil

import pytest

from tests.support.formats import FLAGS, RULES, assert_serves, fixture
from tests.support.processes import eventually
from volstream.settings import DAEMON_MODEL, LINEAR_MODEL
from volstream.store.records import FORMAT


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_data_directory_of_each_format_opens_whole_and_is_saved_whole(daemons, version):
    shutil.copytree(fixture(version), daemons.data)
    for _ in range(2):
        daemon = daemons(*FLAGS)
        assert_serves(daemon.client, json.loads((daemons.data / "served.json").read_text()), version)
        daemon.end()


@pytest.mark.parametrize("version", [1, 2])
def test_the_default_settings_keep_a_stored_assets_model_until_it_is_refitted(daemons, version):
    shutil.copytree(fixture(version), daemons.data)
    client = daemons("--assets", RULES, "--no-refit").client
    assert_serves(client, json.loads((daemons.data / "served.json").read_text()), version)
    for name in ("daily", "hourly"):
        before = client.get(name).parameter_version
        client.refit(name)
        eventually(lambda name=name, before=before: client.get(name).parameter_version > before, 200)
    # The operator had pinned a parameter of the hourly one.
    assert [client.get_model(name).model for name in ("daily", "hourly")] == [DAEMON_MODEL, LINEAR_MODEL]
