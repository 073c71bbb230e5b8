import json
import re
import subprocess
import sys

import pytest

from tests.support.processes import ROOT, command, free_port
from volstream.cli.main import run


@pytest.fixture
def volstream(capsys):
    def call(*arguments, code=0):
        assert run(list(map(str, arguments))) == code
        printed = capsys.readouterr()
        return printed.err if code else printed.out

    return call


@pytest.fixture
def file(tmp_path, volstream):
    parts = [
        volstream("simulate", "-n", 400, "--name", name, "--seed", seed) for seed, name in enumerate("AB")
    ]
    (path := tmp_path / "returns.csv").write_text(parts[0] + parts[1].partition("\n")[2])
    return path


def test_the_file_commands(volstream, file):
    one = file, "--column", "A"
    fitted = json.loads(
        volstream("fit", *one, "--model", "sv", "--fix", "phi=0.9", "--to", "2000-12", "--json")
    )
    assert (fitted["params"]["phi"], fitted["observations"]) == (0.9, 364)
    assert "r_hat" in volstream("fit", *one, "--method", "mcmc", "--draws", 80, "--prior", "phi=beta(20,1.5)")
    assert (
        len(volstream("filter", *one).splitlines())
        == len(volstream("filter", *one, "--smooth").splitlines())
        == 401
    )
    assert "jarque_bera" in volstream("diagnose", *one)
    assert "bic" in volstream("compare", *one, "--models", "sv,sv-t")
    assert json.loads(volstream("backtest", *one, "--start", 300, "--window", 500, "--json"))["scored"] == 100
    assert (
        len(json.loads(volstream("basket", file, "--method", "two-sided", "--json"))["average_variance"])
        == 400
    )
    assert "value at risk" in volstream("basket", file, "--portfolio", "--weights", "A=1,B=-1")
    assert "var_friday" in volstream("models", "sv+weekday")


def test_the_daemon_commands(volstream, file, daemons, tmp_path, monkeypatch):
    monkeypatch.setenv("VOLSTREAM_SERVER", daemons("--no-refit").grpc)
    assert "800 accepted" in volstream("publish", file)
    assert "2 rejected as duplicate, 798 rejected as late" in volstream("publish", file)
    estimate = json.loads(volstream("get", "A", "--json"))
    assert (estimate["status"], estimate["count"], estimate["parameter_version"]) == ("live", 400, 0)
    assert (
        len(volstream("watch", "--count", 2).splitlines()) == len(volstream("assets").splitlines()) - 1 == 2
    )
    assert "expected shortfall" in volstream("forecast", "A", "--horizon", 5)
    assert len(volstream("history", "A", "--limit", 3).splitlines()) == 4
    (tmp_path / "fit.json").write_text(volstream("fit", file, "--column", "A", "--json"))
    assert "version 1" in volstream(
        "set-parameters", "A", "--from-fit", tmp_path / "fit.json", "--pin", "phi"
    )
    served = json.loads(volstream("model", "A", "--json"))
    assert served["parameters"].items() >= json.loads((tmp_path / "fit.json").read_text())["params"].items()
    assert "pinned" in volstream("model", "A")
    volstream("put-basket", "pair", "A", "B", "--weights", "1,-1")
    assert "portfolio volatility" in volstream("basket", "pair", "--history", 3) and "pair" in volstream(
        "baskets"
    )
    for arguments in (("refit", "A"), ("delete-basket", "pair"), ("reset-asset", "A"), ("delete-asset", "A")):
        volstream(*arguments)
    assert "no asset is named 'A'" in volstream("get", "A", code=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nowhere.csv"], "No such file"),
        (["fit", "FILE"], "--column"),
        (["fit", "FILE", "--column", "A", "--fix", "phi"], "NAME=NUMBER"),
        (["fit", "FILE", "--column", "A", "--from", "yesterday"], "--from"),
        (["backtest", "FILE", "--column", "A", "--start", "9999"], "start must lie"),
        (["simulate", "-n", "900000"], "--step"),
        (["serve", "--window", "1"], "window"),
        (["get", "A", "--server", f"127.0.0.1:{free_port()}"], "Is `volstream serve` running?"),
        (["publish", "FILE", "--kafka", f"127.0.0.1:{free_port()}"], "cannot publish"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_mistake_gets_a_message(volstream, file, arguments, message):
    assert message in volstream(*(file if one == "FILE" else one for one in arguments), code=1)


def test_help_loads_no_numerics():
    script = (
        "import sys, volstream.cli.parser as p; p.build_parser(); "
        "print({'numpy', 'grpc'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
    assert "backtest" in command("--help").stdout


def test_the_readmes_tour_runs(tmp_path, daemons, monkeypatch):
    readme = (ROOT / "README.md").read_text()
    (tour,) = (
        block for block in re.findall(r"```sh\n(.*?)```", readme, re.DOTALL) if "volstream serve" in block
    )
    monkeypatch.setenv("VOLSTREAM_SERVER", daemons().grpc)  # in place of the tour's own, on a free port
    lines = [line for line in tour.splitlines() if line.startswith("volstream") and "serve" not in line]
    script = f'volstream() {{ "{sys.executable}" -m volstream "$@"; }}\n' + "\n".join(lines)
    assert "value at risk" in subprocess.check_output(["bash", "-e", "-c", script], cwd=tmp_path, text=True)
    (code,) = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    assert "sigma_v" in subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
