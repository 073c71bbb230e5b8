"""A small table of prices, to be written in many ways."""

import numpy as np
import pandas as pd

DAYS = pd.bdate_range("2024-01-02", periods=30)
PRICES = np.round(1010 * np.exp(np.cumsum(0.004 * np.random.default_rng(0).standard_normal(30))), 2)
RETURNS = np.diff(np.log(PRICES))
FRAME = pd.DataFrame({"Date": DAYS, "Close": PRICES})


def text(header="Date,Close", separator=",", date="{:%Y-%m-%d}".format, number=str):
    rows = [f"{date(day)}{separator}{number(price)}" for day, price in zip(DAYS, PRICES, strict=True)]
    return "\n".join([header] * bool(header) + rows) + "\n"


def with_line(index, line, **how):
    lines = text(**how).splitlines()
    lines[index] = line
    return "\n".join(lines)


def assert_clean(series):
    np.testing.assert_allclose(series.returns, RETURNS, rtol=0, atol=1e-14)
    np.testing.assert_array_equal(series.times.view("datetime64[ns]"), DAYS[1:].to_numpy())
