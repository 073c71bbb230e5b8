"""Market data for tests: the `shared` folder beside the checkout, and the series that `arch` ships."""

import functools
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("SHARED_DATA", ROOT.parent / "shared"))


def shared(relative):
    path = SHARED / relative
    if not path.exists():
        reason = f"needs {relative} from the licensed data folder (set SHARED_DATA)"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return path


def references():
    return json.loads(shared("reference/likelihoods.json").read_text())


def log_returns(file, first, last):
    closes = pd.read_csv(shared(file), index_col=0, parse_dates=True)["close"].dropna()
    return np.log(closes).diff().loc[first:last].to_numpy()


@functools.cache
def series(name):
    if name == "arch-sp500":
        from arch.data import sp500

        return np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))
    return log_returns(**references()["series"][name])


@functools.cache
def us_stocks():
    return np.log(pd.read_csv(shared("data/us_stocks.csv.gz"), index_col=0, parse_dates=True)).diff()


def calm(size=500, seed=0, sd=0.01):
    return sd * np.random.default_rng(seed).standard_normal(size)
