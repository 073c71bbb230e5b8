"""Each walk-through's commands are run in order, as one script, on ports that are free."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.operations.programs import program
from tests.support.processes import ROOT, free_port

EXPECTED = {
    "trader": [
        r"passed over \(other\)",
        r" 0 refused",
        r"EURUSD: hold \d+",
        r"(?m)^20d +20 ",
        r"(?m)^hold \d+",
    ],
    "risk-manager": [r"over 10 period", r"loss under the shocks [\d,]{6}", r"Kupiec", r"level,value_at_risk"],
    "operator": [r"volstream_partitions 2.0", r"Restored rates.zip", r"(?s)(\nCHF +(live|degraded).*){5}"],
    "quant": [r"GBP-report.html", r"jarque_bera", r"leads sv-t by -?0\.\d+", r"value_at_risk: 0\.0"],
}


def script(page, broker):
    parts = ["set -eo pipefail\n"]
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", page, re.M | re.S):
        parts.append(code if language == "sh" else f"python - <<'PYTHON'\n{code}PYTHON\n")
    text, ports = "".join(parts) + "wait\n", {}
    if "localhost:9092" in text:
        ports["9092"] = broker().port

    def address(port):
        return f"127.0.0.1:{ports.setdefault(port, free_port())}"

    defaults = {"GRPC": address("50051"), "SERVER": address("50051"), "HTTP": address("9464")}
    text = re.sub(r"localhost:(\d+)", lambda found: address(found[1]), text)
    return text, {f"VOLSTREAM_{name}": value for name, value in defaults.items()}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_commands_work_as_written(name, request, tmp_path):
    page = (ROOT / f"docs/{name}.md").read_text()
    for needed in ("curl", "prometheus"):
        if f"\n{needed} " in page:
            program(needed)
    text, variables = script(page, lambda: request.getfixturevalue("broker"))
    for folder in ("examples", "deploy"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    variables["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (printed := tmp_path / "printed").open("w") as file:
        options = {"cwd": tmp_path, "env": os.environ | variables, "stdout": file, "stderr": file}
        shell = subprocess.Popen(["bash", "-c", text], start_new_session=True, **options)
    try:
        assert shell.wait(350) == 0
    finally:
        if shell.poll() != 0:
            subprocess.run(["kill", f"-{signal.SIGKILL}", "--", f"-{shell.pid}"], check=False)
        print(printed.read_text())
    assert [pattern for pattern in EXPECTED[name] if not re.search(pattern, printed.read_text())] == []
