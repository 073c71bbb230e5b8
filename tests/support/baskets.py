"""A basket whose members behave like real ones."""

from tests.support.simulate import focker_triacca
from tests.support.ticks import ticks_of

RETURNS = 0.01 * focker_triacca(2, 0.7, members=6, periods=900)[0]
NAMES = list("ABCDEF")


def uneven_ticks():
    """Members close at different hours; B keeps other holidays, E lists late and F delists."""
    ticks = []
    for member, name in enumerate(NAMES):
        own = [tick | {"time": tick["time"] + 3600 * member} for tick in ticks_of(RETURNS[:, member], name)]
        ticks += {"B": [tick for t, tick in enumerate(own) if t % 10], "E": own[400:], "F": own[:600]}.get(
            name, own
        )
    return sorted(ticks, key=lambda tick: tick["time"])
