"""These tests hold today's code to what the released commit offers, as that commit itself reports it."""

import pytest

from tests.support.commits import RELEASED, export
from tests.support.processes import ROOT


@pytest.fixture(scope="session")
def released_root():
    # numba keys its cache by the sources' paths, so in a fixed place the release compiles only once.
    return ROOT / ".released_cache" / RELEASED


@pytest.fixture(scope="session")
def released(released_root):
    """The environment in which Python runs the released code."""
    return export(RELEASED, released_root)
