"""Parameters and tests in plain words."""

import math

from volstream.offline.checking import MEANINGS

LEVEL = 0.05
_PARAMETERS = {
    "mu": "the mean return",
    "sigma": "the scale of returns: their typical volatility",
    "phi": "how much of a change in volatility is left a period later",
    "sigma_v": "how much volatility itself moves in a period",
    "rho": "leverage: below zero, falls raise volatility more than rises do",
    "nu": "degrees of freedom of the errors: the fewer, the heavier the tails",
    "skew": "below zero, large falls are likelier than large rises",
    "phi2": "phi of the second, faster factor",
    "sigma_v2": "sigma_v of the second factor",
    "rho2": "rho of the second factor",
    "d": "long memory: the nearer to 0.5, the more slowly volatility forgets",
    "impact": "how much a large return of either sign raises volatility",
    "impact2": "impact of the second factor",
    "feedback": "how much more a return counts when volatility is high already",
    "noise": "the size of the noise added to each return",
    "in_mean": "how volatility shifts the mean return",
    "lag": "how much of a return carries into the next",
    "jump_prob": "the chance of a jump in a period",
    "jump_mean": "the mean of a jump",
    "jump_sd": "the standard deviation of a jump",
    "measure_offset": "the log of the measure over the variance, in a period with no return",
    "measure_noise": "how far the log of the measure strays: the less, the more it is trusted",
    "measure_size": "how much a large return adds to its own period's measure",
    "measure_sign": "below zero, a fall adds more to its own period's measure than a rise",
}
_TESTS = {
    "jarque_bera": "Jarque–Bera",
    "kolmogorov_smirnov": "Kolmogorov–Smirnov",
    "box_pierce_squares": "Box–Pierce, squares",
    "ljung_box": "Ljung–Box",
    "ljung_box_squares": "Ljung–Box, squares",
    "arch": "ARCH",
    "bds": "BDS",
}


def parameter(name: str) -> str:
    """What a parameter means, for a reader who does not know the model."""
    if name.startswith("pacf"):
        return f"the partial autocorrelation of log variance at lag {name[4:]}"
    if name.startswith(("mean_", "var_")):
        return "the effect of a regressor"
    return _PARAMETERS.get(name, "")


def test_name(name: str) -> str:
    """How a test is usually written, from its key in `Diagnosis.tests`."""
    return _TESTS.get(name, name)


def verdict(name: str, p_value: float) -> str:
    """One sentence on what this p-value says about the model."""
    if math.isnan(p_value):
        return "Could not be computed."
    return f"{'Rejected: it seems' if p_value < LEVEL else 'No sign'} that {MEANINGS[name]}."
