"""Programs from outside Python that some tests need."""

import os
import shutil
import subprocess

import pytest


def lacking(what):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"this test needs {what}")


def program(name):
    return shutil.which(name) or lacking(f"{name} on the PATH")


def output(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
