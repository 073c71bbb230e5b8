"""The steps under "Adding a model" in docs/architecture.md, followed on a copy of the kernels."""

import json
import os
import re
import shutil
import textwrap
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import volstream
from tests.support.commits import run_python
from tests.support.data import ROOT, calm
from tests.support.quadrature import exact_filter
from volkernels.models import ERROR_LAWS, get_model
from volkernels.models.errors import Student
from volkernels.models.parameters import NU

PARAMS = {"mu": 0.0, "sigma": 0.01, "phi": 0.97, "sigma_v": 0.2}
LOGISTIC = stats.logistic(scale=np.sqrt(3) / np.pi)
USE_THE_LAW = """
import json, sys, volstream
from volkernels.models import ERROR_LAWS, MODEL_NAMES, get_model

returns, params = json.loads(sys.argv[1])
print(json.dumps({
    "listed": MODEL_NAMES,
    "combined": get_model("sv2-logistic-leverage").names,
    "quantile": float(ERROR_LAWS["logistic"].quantiles({}, 0.01)),
    "filtered": json.loads(volstream.filter_volatility(returns, "sv-logistic", params).to_json()),
}))
"""


def insert_after(path, anchor, line):
    text = path.read_text()
    assert text.count(anchor) == 1
    path.write_text(text.replace(anchor, f"{anchor}\n{line}"))


@pytest.fixture(scope="module")
def copy(tmp_path_factory):
    """A copy after the three steps, and the environment in which Python imports it."""
    page = (ROOT / "docs/architecture.md").read_text()
    section = page.partition("## Adding a model")[2].partition("\n## ")[0]
    steps = re.findall(r"^\d\. .*?`(\S+\.py)`.*?```python\n(.*?) *```", section, re.DOTALL | re.MULTILINE)
    (module, law), (registry, entry), (shared_tests, row) = steps

    root = tmp_path_factory.mktemp("copy")
    for part in ("kernels", "tests/support"):
        shutil.copytree(ROOT / part, root / part, ignore=shutil.ignore_patterns("__pycache__"))
    (root / shared_tests).parent.mkdir()
    shutil.copy(ROOT / shared_tests, root / shared_tests)

    (root / module).write_text(textwrap.dedent(law))
    insert_after(root / registry, "import functools", "from volkernels.models.logistic import Logistic")
    insert_after(root / registry, "ERROR_LAWS: dict[str, Errors] = {", entry)
    insert_after(root / shared_tests, "\nMODELS = {", row)
    paths = os.pathsep.join(map(str, (root, root / "kernels", ROOT / "service")))
    return root, os.environ | {"PYTHONPATH": paths, "VOLSTREAM_CACHE_DIR": str(root / "cache")}


def test_the_documented_law_is_listed_combines_and_filters_like_quadrature(copy):
    returns = np.concatenate([calm(100), [-0.2], calm(30, seed=1, sd=0.03)])
    found = json.loads(run_python(copy[1], "-c", USE_THE_LAW, json.dumps([returns.tolist(), PARAMS])))
    assert "sv-logistic" in found["listed"]
    assert tuple(found["combined"]) == get_model("sv2-leverage").names
    assert found["quantile"] == pytest.approx(LOGISTIC.ppf(0.01))
    filtered, exact = found["filtered"], exact_filter(returns, PARAMS, law=LOGISTIC)
    np.testing.assert_allclose(filtered["volatility"], exact["volatility"], rtol=4e-5)
    np.testing.assert_allclose(filtered["log_score"], exact["log_score"], rtol=0, atol=4e-4)
    np.testing.assert_allclose(filtered["pit"], exact["pit"], rtol=0, atol=1.2e-5)


def test_the_documented_law_passes_the_shared_model_tests(copy):
    """Those fit it, smooth and forecast with it, and run it in the daemon's engine."""
    root, environment = copy
    shared_tests = root / "tests/kernels/test_every_model.py"
    printed = run_python(environment, "-m", "pytest", "-q", "--rootdir", root, shared_tests, "-k", "logistic")
    assert re.search(r"\b[1-9]\d* passed", printed)


class RenamedStudent(Student):
    """Student's law, with a parameter whose name no algorithm knows."""

    parameters = (replace(NU, name="degrees"),)

    def constants(self, params):
        return super().constants({"nu": params["degrees"]})

    def quantiles(self, params, levels):
        return super().quantiles({"nu": params["degrees"]}, levels)


@pytest.fixture
def renamed(monkeypatch):
    monkeypatch.setitem(ERROR_LAWS, "t-renamed", RenamedStudent())
    yield "sv-t-renamed"
    get_model.cache_clear()


@pytest.mark.parametrize("method", ["eis", "qml"])
def test_a_new_law_may_have_a_parameter_of_its_own(renamed, method):
    returns = volstream.simulate(500, "sv-t", seed=1).returns
    ours, usual = (volstream.fit(returns, model, method) for model in (renamed, "sv-t"))
    assert ours.params["degrees"] == usual.params["nu"] and ours.loglik == usual.loglik


def test_a_new_law_is_not_taken_to_nest_another(renamed):
    comparison = volstream.compare(volstream.simulate(500, "sv-t", seed=1).returns, ["sv", "sv-t", renamed])
    ratios = zip(comparison.fits, comparison.likelihood_ratios(), strict=True)
    assert {fit.model: ratio["against"] for fit, ratio in ratios} == {"sv": "", "sv-t": "sv", renamed: ""}
