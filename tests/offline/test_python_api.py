import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import volstream
from tests.support.data import calm, series
from tests.support.ticks import TRUTH

RETURNS = series("arch-sp500")[:900]
DAYS = pd.bdate_range("2001-01-01", periods=900, tz="America/New_York")


def test_numpy_pandas_and_polars_agree_and_an_index_is_kept():
    values = np.where(np.arange(900) == 5, np.nan, RETURNS)
    expected = volstream.filter_volatility(values, params=TRUTH).volatility
    for given in (
        list(values),
        pd.Series(values, DAYS).astype("Float64"),
        pl.Series(values).fill_nan(None),
        pd.DataFrame(values),
    ):
        assert (np.asarray(volstream.filter_volatility(given, params=TRUTH).volatility) == expected).all()
    result = volstream.filter_volatility(pd.Series(values, DAYS), params=TRUTH)
    assert result.pit.index.equals(DAYS) and result.to_frame().index.equals(DAYS)


def test_every_result_prints_and_converts():
    dated, panel = pd.Series(RETURNS, DAYS), pd.DataFrame(calm(900).reshape(300, 3), DAYS[:300], list("abc"))
    for result in (
        volstream.fit(dated),
        volstream.fit(dated[:200], method="mcmc", draws=80),
        *(
            function(dated, params=TRUTH)
            for function in (
                volstream.filter_volatility,
                volstream.smooth_volatility,
                volstream.forecast,
                volstream.diagnose,
            )
        ),
        volstream.backtest(dated, "2003-01-01"),
        volstream.simulate(10),
        volstream.compare(dated, ["sv", "sv-t"]),
        volstream.basket_volatility(panel),
        volstream.basket_volatility(pl.from_pandas(panel), method="two-sided"),
        volstream.portfolio_risk(panel, {"a": 1, "b": -1}, refit=False),
    ):
        assert any(map(str.isdigit, repr(result))) and json.loads(result.to_json()) and len(result.to_frame())


@pytest.mark.parametrize(
    ("returns", "keywords", "message"),
    [
        ([], {}, "no returns"),
        ([0.1, np.inf], {}, "position 1"),
        (["a"], {}, "must be numbers"),
        (np.zeros((3, 3)), {}, "one series"),
        (RETURNS, {"method": "gmm"}, "unknown method"),
        (RETURNS, {"fix": {"phi": 1}}, "phi must lie"),
        (RETURNS, {"model": "sv+weekday"}, "needs the returns' times"),
        (RETURNS, {"model": "sv+vix"}, "needs the regressor 'vix'"),
        (RETURNS, {"model": "sv-jump", "method": "qml"}, "qml needs"),
        (RETURNS, {"method": "mcmc", "priors": {"phi": "flat"}}, "cannot read the prior"),
    ],
)
def test_mistakes_are_named(returns, keywords, message):
    with pytest.raises(ValueError, match=message):
        volstream.fit(returns, **keywords)


def test_a_backtest_never_looks_ahead():
    whole, other = (
        volstream.backtest(RETURNS),
        volstream.backtest(np.append(RETURNS[:617], 5 * RETURNS[617:])),
    )
    assert whole.refits >= 3
    for name in ("volatility", "next_volatility", "log_score", "pit"):
        assert (getattr(whole, name)[:617] == getattr(other, name)[:617]).all()
    assert (whole.log_score[617:] != other.log_score[617:]).all()


def test_a_backtest_beats_the_moving_average_on_the_sp500():
    result = volstream.backtest(series("arch-sp500"), 2000, refit_every=500)
    assert result.scores["log_score"] > result.baseline["log_score"] + 0.03
    assert result.scores["qlike"] < result.baseline["qlike"]
    assert result.scores["breaches_1%"] < result.baseline["breaches_1%"]
