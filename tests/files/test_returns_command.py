import csv
import io

import numpy as np
import pytest

from tests.files.samples import RETURNS, text
from volstream.cli.main import run


@pytest.fixture
def returns(capsys, monkeypatch):
    def running(content, *flags):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content.encode())))
        return run(["returns", "-", *flags]), *capsys.readouterr()

    return running


@pytest.mark.parametrize("name", ["=1+1", "+1", "-x", "@SUM(A1)", 'a,"b"', "NA", "007", "#1", "2024-01-01"])
@pytest.mark.parametrize("content", [text(), "\n".join(map(str, RETURNS))], ids=["times", "no times"])
def test_output_reads_back_unchanged_with_names_as_text(returns, read, name, content):
    status, printed, said = returns(content, f"--name={name}")
    assert (status, said.count("\n")) == (0, 1)
    assert {row["asset"] for row in csv.DictReader(io.StringIO(printed))} == {
        "'" * (name[0] in "=+-@") + name
    }
    assert read(printed).only().name == name
    assert returns(printed)[1] == printed


def test_from_and_to_cover_whole_days_and_months(returns):
    _, printed, said = returns(text(), "--from", "2024-01-30", "--to", "2024-01")
    rows = list(csv.DictReader(io.StringIO(printed)))
    assert [row["time"] for row in rows] == ["2024-01-30T00:00:00Z", "2024-01-31T00:00:00Z"]
    np.testing.assert_allclose([float(row["return"]) for row in rows], RETURNS[19:21])
    assert "2 within the dates" in said


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (text(), ["--from", "soon"], "--from needs a date"),
        (text(), ["--to", "1999"], "no return lies between"),
        ("1\n2\n5\n", ["--to", "1999"], "need a file with times"),
        ("", [], "standard input: it is empty"),
    ],
)
def test_mistakes_get_one_line(returns, content, flags, message):
    status, printed, said = returns(content, *flags)
    assert (status, printed, said.count("\n")) == (1, "", 1)
    assert message in said
