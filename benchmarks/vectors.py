"""Whether the hot loops use vector instructions, and stay fast and correct with AVX2 alone. For x86-64."""

import json
import os
import re
import subprocess
import sys
import tempfile

import numpy as np

import volstream
from benchmarks.common import cpu_seconds, show
from tests.support.data import series
from tests.support.quadrature import exact_filter
from volkernels.filters import stream
from volkernels.filters.bank import filter_series
from volkernels.likelihood import regression, sampling
from volkernels.likelihood.maximise import maximise
from volkernels.models import get_model

TARGETS = {
    "this processor": {},
    "AVX2 alone": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
    "control: no loop vectorised": {"NUMBA_LOOP_VECTORIZE": "0"},
}
KERNELS = {
    "filter": stream.advance,
    "quadrature": regression.project,
    "sampling": sampling._block_log_weights,
}
_PACKED_ARITHMETIC = re.compile(r"\sv(?:add|sub|mul|div|max|min|sqrt|fn?m(?:add|sub)\d+)p[sd]\s.*%([yz])mm")


def vector_loops(assembly):
    """For each block that jumps back to its own label and does wide arithmetic, its width in bits."""
    _, *parts = re.split(r"^(\.LBB\w+):", assembly, flags=re.MULTILINE)
    for label, block in zip(parts[::2], parts[1::2], strict=True):
        body, *rest = re.split(rf"\sj\w+\s+{re.escape(label)}\n", block)
        if rest and (registers := _PACKED_ARITHMETIC.findall(body)):
            yield 512 if "z" in registers else 256


def measure():
    """Needs an empty cache, since numba keeps no assembly for the kernels that it loads."""
    returns, model = series("sp500-1980-2002"), get_model("sv-t-leverage")
    params = volstream.fit(returns, model.name).params
    exact = exact_filter(returns, params)
    jobs = (
        lambda: filter_series(model, params, returns, 1),
        lambda: maximise(model, returns, fixed=params, target_error=0.1),
    )
    filtering, likelihood = map(cpu_seconds, jobs)
    loops = [list(vector_loops(kernel.inspect_asm(kernel.signatures[0]))) for kernel in KERNELS.values()]
    return (
        *map(len, loops),
        max((bits for found in loops for bits in found), default=0),
        1e6 * filtering / len(returns),
        1e3 * likelihood,
        100 * np.abs(jobs[0]()["volatility"] / exact["volatility"] - 1).max(),
        jobs[1]().loglik - exact["log_score"].sum(),
    )


def main():
    rows = []
    for label, variables in TARGETS.items():
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | variables | {"VOLSTREAM_CACHE_DIR": cache}
            command = [sys.executable, "-m", __spec__.name, "measure"]
            rows.append((label, *json.loads(subprocess.check_output(command, env=environment))))
    show(
        "Vector loops in the assembly of sv-t-leverage; speed; errors against quadrature",
        ("compiled for", *KERNELS, "bits", "µs a tick", "likelihood, ms", "worst day, %", "log-likelihood"),
        rows,
    )


if __name__ == "__main__":
    print(json.dumps(measure())) if sys.argv[1:] == ["measure"] else main()
