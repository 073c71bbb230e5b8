"""Numbers that stand for a missing value, such as -99.99."""

import numpy as np

from volkernels.arrays import Floats

_NEGATIVE = (-99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
"""No return is one of these. A price may be, but only in a market whose prices go below zero."""
_POSSIBLE = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0, -99.9, *(-code for code in _NEGATIVE))
"""These could be true returns in percent, so they count only far beyond the others."""
_FAR = 30


def blank(values: Floats, stated: tuple[float, ...]) -> list[float]:
    """Put NaN in the place of each code in a column, and give one code for each value replaced."""
    is_code = np.isin(values, stated)
    is_negative, is_possible = np.isin(values, _NEGATIVE), np.isin(values, _POSSIBLE)
    if is_negative.any() or is_possible.any():
        others = values[~(is_code | is_negative | is_possible | np.isnan(values))]
        usual = float(np.median(np.abs(others))) if len(others) else 0.0
        negative_share = float((others < 0).mean()) if len(others) else 0.0
        if negative_share > 0.1:  # returns
            is_code |= is_negative | (is_possible & (np.abs(values) > _FAR * usual))
        elif negative_share == 0:  # prices
            is_code |= is_negative | (is_possible & (values < 0))
        else:  # prices that go below zero
            is_code |= is_negative & (np.abs(values) > _FAR * usual)
    found: list[float] = values[is_code].tolist()
    values[is_code] = np.nan
    return found
