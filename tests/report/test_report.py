import re
from xml.etree import ElementTree

import numpy as np
import pytest

import volstream
from tests.support.data import calm
from volstream.cli.main import run
from volstream.files.reader import Series
from volstream.offline.checking import MEANINGS
from volstream.report import axes, charts, thinning
from volstream.report.analysis import analyse
from volstream.report.page import render

PARAMS = {"mu": 0.0, "sigma": 0.01, "phi": 0.95, "sigma_v": 0.2}
MODEL = ["--model", "sv", "--fix", "mu=0,phi=0.95,sigma_v=0.2"]


def page_of(returns, name="X", times=None):
    analysis = analyse(Series(name, returns, times), volstream.fit(returns, "sv", fix=PARAMS))
    return analysis, render(analysis)


def parsed(page):
    """The page is well-formed XML too, so a strict parser finds any unescaped text."""
    root = ElementTree.fromstring(page)
    assert not any(re.search("nan|inf", path.get("d")) for path in root.iter("path"))
    return root


def rows(root):
    return {row[0].text: [cell.text for cell in row[1:]] for row in root.iter("tr")}


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = np.datetime64("2020-01-01") + np.arange(50)
    lines = (f"{day},{value}\n" for day, value in zip(days, calm(50), strict=True))
    (tmp_path / "in.csv").write_text("date,return\n" + "".join(lines))
    return "in.csv"


def test_the_page_shows_the_results_escapes_names_and_loads_nothing():
    returns, name = calm(400), '</title><script src="x">&é'
    returns[200:] *= np.tile([0.1, 4], 100)
    returns[[0, 50]] = np.nan
    analysis, page = page_of(returns, name)
    root = parsed(page)
    assert root.find("body/h1").text == root.find("head/title").text == f"Volatility of {name}"
    assert not any({"src", "href"} & set(node.attrib) or node.tag == "script" for node in root.iter())
    assert not re.search(r"url\(|@import|http", page)
    assert [svg.get("aria-label") for svg in root.iter("svg")] == [
        *("Returns", "Filtered volatility", "Smoothed volatility", "Forecast fan", "QQ plot"),
        *("Squared returns", "Residuals", "Squared residuals"),
    ]
    assert "398 returns, and 2 missing" in page
    assert rows(root)["phi"][:2] == ["0.95", "fixed"]
    risk = volstream.forecast(returns, "sv", PARAMS, horizon=10).value_at_risk(0.01)
    assert float(rows(root)["10"][2].rstrip("%")) == pytest.approx(100 * risk, rel=0.005)
    assert all(meaning in page for meaning in MEANINGS.values())
    rejected = sum(test.p_value < 0.05 for test in analysis.diagnosis.tests.values())
    assert 0 < rejected == page.count("Rejected:") == page.count('<tr class="bad">')


def test_charts_of_100_000_returns_are_small_and_keep_the_extremes():
    values = calm(100_000)
    values[[31_337, 77_777]] = -0.5, 0.3
    values[40_000:45_000] = np.nan
    assert {0, 31_337, 77_777, 99_999} <= set(thinning.extremes(values))
    assert len(thinning.extremes(values)) <= 2 * thinning.BUCKETS + 2
    assert {*range(10), *range(99_990, 100_000)} <= set(thinning.ranks(100_000))
    chart = charts.returns(values, axes.timeline(None, len(values)))
    assert len(chart) + len(charts.qq_plot(values)) < 30_000
    bars = np.array(re.findall(r"M([\d.]+),([\d.]+)V([\d.]+)", parsed(chart)[-1].get("d")), float)
    zero = np.median(bars[:, 1:].mean(axis=1))
    assert (bars[:, 2].max() - zero) / (zero - bars[:, 1].min()) == pytest.approx(0.5 / 0.3, rel=0.02)


@pytest.mark.parametrize(
    ("step", "label"),
    [(1, "09:31"), (60, "10:00"), (86_400, "2020-05"), (30 * 86_400, "2025"), (1e-3, "09:30:00")],
)
def test_time_axes_have_round_labels_at_any_scale(step, label):
    times = np.datetime64("2020-01-01T09:30", "ns").astype(np.int64) + int(step * 1e9) * np.arange(300)
    ticks = axes.timeline(times, 300).ticks
    assert label in ticks.values()
    assert len(ticks) <= 10


def test_the_command_names_its_file_safely_and_repeats_itself(file, tmp_path, capsys):
    assert run(["report", file, "--name", "../EUR/USD", *MODEL]) == 0
    assert capsys.readouterr().out == "EUR_USD-report.html\n"
    page = (tmp_path / "EUR_USD-report.html").read_text()
    assert "50 returns from 2020-01-01 to 2020-02-19" in page
    assert "They need at least 60 returns" in page
    assert float(rows(parsed(page))["sigma"][0]) == pytest.approx(0.01, rel=0.3)
    assert run(["report", file, "--name", "../EUR/USD", *MODEL, "-o", "-"]) == 0
    assert capsys.readouterr().out == page


@pytest.mark.parametrize(
    ("output", "message"), [("in.csv", "overwrite its input"), ("no/x.html", "--output needs")]
)
def test_a_bad_output_is_refused(file, capsys, output, message):
    assert run(["report", file, *MODEL, "-o", output]) == 1
    assert message in capsys.readouterr().err
