"""Runs the code of another commit, to compare today's with it."""

import fcntl
import os
import subprocess
import sys

import pytest

from tests.support.processes import ROOT

RELEASED = "3b4416d"


def export(commit, directory):
    """Writes that commit's source and documents. Gives the environment in which Python imports them."""
    paths = ["kernels", "service", "proto", "README.md", "docs", "examples"]
    archive = subprocess.run(["git", "archive", commit, *paths], cwd=ROOT, capture_output=True)
    if archive.returncode:
        reason = f"needs the commit {commit}, which this copy's history lacks"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    directory.mkdir(parents=True, exist_ok=True)
    # Another test process may be running the same files, so one writes at a time and replaces none.
    with (directory / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (directory / "complete").exists():
            subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
            (directory / "complete").touch()
    return os.environ | {"PYTHONPATH": f"{directory / 'kernels'}:{directory / 'service'}"}


def run_python(environment, *arguments):
    """Gives what it printed."""
    done = subprocess.run(
        [sys.executable, "-P", *map(str, arguments)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr
    return done.stdout
