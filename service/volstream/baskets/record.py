"""How a basket's value at risk has fared: its breaches, Kupiec's test and the Basel traffic light."""

from typing import NamedTuple

import numpy as np
from scipy import special

from volkernels.arrays import Records
from volkernels.diagnostics.forecasts import kupiec
from volkernels.factors.portfolio import LEVEL

_BASEL_PERIODS, _FEWEST_PERIODS = 250, 50
_YELLOW, _RED = 0.95, 0.9999


class Record(NamedTuple):
    """The fields of the message BreachRecord."""

    level: float
    periods: int
    breaches: int
    kupiec_p_value: float | None
    recent_periods: int
    recent_breaches: int
    traffic_light: str


def traffic_light(breaches: int, periods: int) -> str:
    """The Basel Committee's zone (1996), by the chance of no more breaches under a correct model.

    >>> [traffic_light(breaches, 250) for breaches in (4, 5, 9, 10)]
    ['green', 'yellow', 'yellow', 'red']
    """
    if periods < _FEWEST_PERIODS:
        return "unknown"
    chance = special.bdtr(breaches, periods, LEVEL)
    return "green" if chance < _YELLOW else "yellow" if chance < _RED else "red"


def record(path: Records) -> Record:
    """Of the scored periods among these POINTs."""
    breached = (-path["outcome"] > path["limit"])[~np.isnan(path["outcome"])]
    recent = breached[-_BASEL_PERIODS:]
    p_value = kupiec(breached, LEVEL).p_value if len(breached) >= _FEWEST_PERIODS else None
    counts = len(recent), int(recent.sum())
    return Record(LEVEL, len(breached), int(breached.sum()), p_value, *counts, traffic_light(*counts[::-1]))
