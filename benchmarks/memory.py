"""What an asset with a full window of five-minute bars weighs, beside the same in the released version."""

import os

from benchmarks.common import show
from tests.support.commits import RELEASED, export, run_python
from tests.support.processes import ROOT

MEASURE = """
import gc, tracemalloc
import numpy as np
from volstream.engine.engine import Engine
from volstream.engine.inputs import Tick
from volstream.settings import Settings

def filled(assets):
    engine, rng = Engine(Settings(refit=False)), np.random.default_rng(0)
    for bar in range(2100):
        day, step = divmod(bar, 78)
        time = (1_704_119_700 + 86_400 * (day + 2 * (day // 5)) + 300 * step) * 10**9
        returns = (0.001 * rng.standard_normal(assets)).tolist()
        engine.apply([Tick(f"A{k}", time, y, False, time) for k, y in enumerate(returns)], 0.0)
    return engine

filled(1)
tracemalloc.start()
engine = filled(128)
gc.collect()
print(tracemalloc.get_traced_memory()[0] / 128)
"""


def main():
    versions = export(RELEASED, ROOT / ".released_cache" / RELEASED), os.environ
    then, now = (float(run_python(code, "-c", MEASURE)) for code in versions)
    show("Bytes for each asset", ("released", "today", "growth"), [(round(then), round(now), now / then - 1)])


if __name__ == "__main__":
    main()
