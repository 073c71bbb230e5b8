"""Notices two symbols in a table whose column of symbols has a name that says nothing."""

import numpy as np

from volkernels.arrays import Floats, Ints

_LEAST_JUMP, _LEAST_RATIO = 0.01, 8


def splits_prices(labels: Ints, prices: Floats) -> bool:
    """Whether prices jump where the label changes, far more than they move under one label."""
    known = prices > 0
    labels, logs = labels[known], np.log(prices[known])
    across = np.abs(np.diff(logs))[np.diff(labels) != 0]
    order = np.argsort(labels, kind="stable")
    within = np.abs(np.diff(logs[order]))[np.diff(labels[order]) == 0]
    if not len(across) or len(within) < len(labels) / 2:
        return False
    return bool(np.median(across) > max(_LEAST_JUMP, _LEAST_RATIO * within.mean()))
