"""A data directory that an earlier release wrote must open whole."""

import json
import shutil

import pytest

from tests.support.formats import FLAGS, assert_serves, fixture
from volstream.store.records import FORMAT


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_data_directory_of_each_format_opens_whole_and_is_saved_whole(daemons, version):
    shutil.copytree(fixture(version), daemons.data)
    for _ in range(2):
        daemon = daemons(*FLAGS)
        assert_serves(daemon.client, json.loads((daemons.data / "served.json").read_text()))
        daemon.end()
