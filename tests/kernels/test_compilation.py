"""A kernel's machine code must not depend on what else was compiled, in this process or another."""

import os
import subprocess
import sys
import textwrap

import pytest

from tests.support.data import ROOT

PRELUDE = """
import math, pathlib, numba, numpy as np
from volkernels.jit import cache_directory, kernel, vector_kernel
"""


def run(folder, script):
    path = folder / "script.py"
    path.write_text(PRELUDE + textwrap.dedent(script))
    environment = os.environ | {"VOLSTREAM_CACHE_DIR": str(folder / "cache")}
    return subprocess.check_output([sys.executable, path], cwd=ROOT, env=environment, text=True).split()


@pytest.mark.parametrize("earlier", ["vector_kernel", "numba.njit(fastmath=True)"])
def test_a_kernel_keeps_ieee_arithmetic_after_fast_code_was_compiled(tmp_path, earlier):
    script = f"""
        def count_known(values):
            count = 0
            for x in values:
                for y in (x**2, x**3, x**0.5, abs(x), min(x, 1.0), max(x, 0.0), np.log(x), x % 2):
                    count += y == y
            return count

        values = np.array([1.0, math.nan])
        {earlier}(count_known)(values)
        for path in cache_directory().rglob("*.nb?"):
            path.unlink()
        strict = kernel(count_known)
        print(strict(values), strict.inspect_llvm(strict.signatures[0]).count(" fast "))
    """
    assert run(tmp_path, script) == ["8", "0"]


def test_two_writers_of_the_cache_do_not_swap_their_code(tmp_path):
    script = """
        def first(values):
            return values[0]

        kernel(first)(np.array([1.5]))
        (index,) = cache_directory().rglob("*.nbi")
        written = index.read_bytes()
        index.unlink()  # the second writer read the index before the first wrote it
        kernel(first)(np.array([7]))
        index.write_bytes(written)
        loaded = kernel(first)
        print(loaded(np.array([1.5])), sum(loaded.stats.cache_hits.values()))
    """
    assert run(tmp_path, script) == ["1.5", "1"]
