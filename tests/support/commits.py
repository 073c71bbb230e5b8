"""Runs the code of another commit, to compare today's with it."""

import os
import subprocess
import sys

import pytest

from tests.support.processes import ROOT

RELEASED = "3b4416d"


def export(commit, directory):
    """Gives the environment in which Python imports that commit's packages."""
    paths = ["kernels", "service", "proto"]
    archive = subprocess.run(["git", "archive", commit, *paths], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs the commit {commit}, which this copy's history lacks")
    directory.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
    return os.environ | {"PYTHONPATH": f"{directory / 'kernels'}:{directory / 'service'}"}


def run_python(environment, *arguments):
    """Gives what it printed."""
    done = subprocess.run(
        [sys.executable, "-P", *map(str, arguments)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
