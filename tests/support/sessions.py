"""Simulated intraday bars whose true size is known, on the hours of real markets."""

import numpy as np
import pandas as pd

ORDINARY, OVERNIGHT = 0.001, 0.008
NEW_YORK = "America/New_York"


def bar_ends(days, hours, zone, bar="5min"):
    """`hours` lists a day's sessions as pairs of local times, or is a function of the day that does."""
    parts = [
        pd.date_range(f"{day.date()} {opening}", f"{day.date()} {close}", freq=bar, tz=zone)[1:]
        for day in days
        for opening, close in (hours(day) if callable(hours) else hours)
    ]
    return parts[0].append(parts[1:])


def sizes_with_nights(times):
    """The standard deviation of each bar's return: larger for the first after four hours or more."""
    return np.where(np.append(False, np.diff(times) >= pd.Timedelta(hours=4)), OVERNIGHT, ORDINARY)


def returns_of(times, sizes, seed=0):
    return pd.Series(sizes * np.random.default_rng(seed).standard_normal(len(times)), times)


def as_ticks(returns, asset="A"):
    times = returns.index.as_unit("ns").asi8.tolist()
    return [{"asset": asset, "time": t, "return": y} for t, y in zip(times, returns.tolist(), strict=True)]
