"""Parameters and tests in plain words."""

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
    "noise": "the size of the noise added to each return",
    "in_mean": "how volatility shifts the mean return",
    "lag": "how much of a return carries into the next",
    "jump_prob": "the chance of a jump in a period",
    "jump_mean": "the mean of a jump",
    "jump_sd": "the standard deviation of a jump",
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
    if name.startswith("pacf"):
        return f"the partial autocorrelation of log variance at lag {name[4:]}"
    return _PARAMETERS.get(name, "the effect of a regressor")


def test_name(name: str) -> str:
    return _TESTS.get(name, name)


def verdict(name: str, p_value: float) -> str:
    if p_value != p_value:
        return "Could not be computed."
    return f"{'Rejected: it seems' if p_value < LEVEL else 'No sign'} that {MEANINGS[name]}."
