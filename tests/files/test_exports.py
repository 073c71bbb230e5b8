"""Files as vendors really serve them."""

import numpy as np
import pandas as pd
import pytest

from tests.support.data import shared
from volstream.files.options import Options
from volstream.files.reader import read_returns


def test_every_export_yields_its_reference():
    references = pd.read_csv(shared("reference/exports.csv"))
    assert len(references) >= 11
    for row in references.itertuples():
        stated = {"values": "simple", "percent": True} if row.file.startswith("french") else {}
        path = str(shared(f"data/exports/{row.file}"))
        chosen = read_returns(path, Options((row.column,), **stated)).only()
        ends = np.datetime_as_string(chosen.times[[0, -1]].view("datetime64[ns]"), "s").tolist()
        assert (len(chosen.returns), ends) == (row.returns, [row.first, row.last]), row.file
        assert chosen.returns[-1] == pytest.approx(row.last_return, rel=1e-5), row.file
        assert chosen.returns.std(ddof=1) == pytest.approx(row.sd, rel=1e-5), row.file
        unasked = read_returns(path, Options(**stated)).series
        assert len(unasked) == 1 or row.file.startswith(("french", "ecb"))
        np.testing.assert_array_equal(unasked[0].returns, chosen.returns)


@pytest.mark.filterwarnings("ignore:Unknown extension")
def test_a_workbook_with_a_title_agrees_with_pandas():
    path = shared("data/exports/excelrates_fx.xlsx")
    frame = pd.read_excel(path, header=None)
    header = frame.index[(frame == "date").any(axis=1)][0]
    frame = frame.iloc[header + 1 :].set_axis(frame.iloc[header], axis=1).set_index("date").sort_index()
    series = read_returns(str(path)).series
    assert len(series) == 9
    for one in series:
        np.testing.assert_allclose(one.returns, np.diff(np.log(frame[one.name].dropna().astype(float))))


def test_percentages_that_were_not_stated_draw_a_warning():
    assert "see --percent" in read_returns(str(shared("data/exports/french_factors_daily.csv"))).summary
