"""The tails of any portfolio, from its members' past standardised returns z (filtered historical simulation).

A scenario is what today's exposures e would have made in a past period s:  x_s = e . z_s.  Scenarios give the
shape of the law, and the covariance its scale, with one correction. When members surprise their forecasts
together, and above all when they fall together, more follows than each can tell alone. With m the members'
common move, of variance 1:

    heat_{t+1} = heat_t + gain (m_t^2 (1 - asymmetry sign(m_t)) - heat_t)
    lift       = 1 + strength share (heat - 1)

`lift` multiplies a portfolio's variance, of which m explains the `share`. So a hedged book is left alone.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from volkernels.arrays import Floats, Singles
from volkernels.jit import kernel

SMALLEST_LEVEL, LARGEST_LEVEL = 0.001, 0.5
_BLOCK, _BLOCKS = 125, 12
_GAIN, _ASYMMETRY, _STRENGTH = 0.1, 0.6, 0.5
_LARGEST_Z, _LARGEST_SQUARE = 12.0, 25.0
_SCALE_GAIN, _FIRST_SCALED = 0.005, 100
# The past is pooled with a t law worth this many periods. It carries the tails while the past is short.
_PRIOR_PERIODS, _PRIOR_NU, _PRIOR_POINTS = 250, 5, 2000
_TAIL_FADING = 0.2
"""A sum of n periods keeps n to the minus this of one period's excess over a normal tail."""


@functools.cache
def _prior() -> Floats:
    """The t law's mean in each of its equally likely slices, up to a little beyond the median."""
    nu, edges = _PRIOR_NU, special.stdtrit(_PRIOR_NU, np.arange(1, _PRIOR_POINTS // 2 + 10) / _PRIOR_POINTS)
    densities = (1 + edges**2 / nu) ** (-(nu + 1) / 2) / (math.sqrt(nu) * special.beta(0.5, nu / 2))
    below = -(nu + edges**2) / (nu - 1) * densities  # the integral of t times its density, up to each edge
    return np.asarray(np.diff(below, prepend=0) * _PRIOR_POINTS * math.sqrt(1 - 2 / nu))


@kernel
def _level_out(outcomes: Floats, variance: float) -> None:
    """Divide each by the size of those before it, since correlations have drifted over the years."""
    for s in range(len(outcomes)):
        outcomes[s] /= math.sqrt(variance)
        variance *= 1 + _SCALE_GAIN * (min(outcomes[s] ** 2, _LARGEST_SQUARE) - 1)


def _tails(outcomes: Floats, levels: Floats) -> Floats:
    """Value at risk and expected shortfall, level by level, of the outcomes pooled with the prior."""
    values, total = np.concatenate([np.sort(outcomes), _prior()]), len(outcomes) + _PRIOR_PERIODS
    order = np.argsort(values, kind="stable")  # of two sorted runs, so it only merges them
    values, masses = values[order], np.where(order < len(outcomes), 1.0, _PRIOR_PERIODS / _PRIOR_POINTS)
    below, wanted = masses.cumsum(), levels * total
    at_risk = np.interp(wanted, below - masses / 2, values)
    beyond = np.interp(wanted, np.append(0, below), np.append(0, (masses * values).cumsum())) / wanted
    return -np.column_stack([at_risk, np.minimum(beyond, at_risk)])


@dataclass(frozen=True)
class Scenarios:
    """The latest 1,375 to 1,500 periods. It never changes, so any thread may read it."""

    blocks: tuple[Singles, ...]
    """Of z, period by member, with 0 for a gap. In blocks, so that adding a period copies little."""
    heats: Floats
    """Before each of those periods, and then before the next."""

    @staticmethod
    def none() -> "Scenarios":
        """Those before any period."""
        return Scenarios((), np.ones(1))

    def __len__(self) -> int:
        return len(self.heats) - 1

    def after(self, z: Floats, common_move: float) -> "Scenarios":
        """With one more period."""
        row = np.clip(z, -_LARGEST_Z, _LARGEST_Z).astype(np.float32)[None]
        if self.blocks and len(self.blocks[-1]) < _BLOCK:
            blocks = (*self.blocks[:-1], np.concatenate([self.blocks[-1], row]))
        else:
            blocks = (*self.blocks[1 - _BLOCKS :], row)
        news = min(common_move**2, _LARGEST_SQUARE) * (1 - math.copysign(_ASYMMETRY, common_move))
        heats = np.append(self.heats, self.heats[-1] + _GAIN * (news - self.heats[-1]))
        return Scenarios(blocks, heats[-1 - sum(map(len, blocks)) :])

    def _outcomes(self, exposures: Floats, share: float, depth: int) -> Floats:
        """The latest `depth` scenarios, scaled to a variance of about 1."""
        if not (self.blocks and depth and exposures.any()):
            return np.empty(0)
        unit = (exposures / np.abs(exposures).max()).astype(np.float32)
        made = np.concatenate([block @ unit for block in self.blocks])
        scaled: Floats = made / np.sqrt(1 + _STRENGTH * share * (self.heats[:-1] - 1))
        outcomes: Floats = scaled[-depth:][scaled[-depth:] != 0]
        if len(outcomes):
            _level_out(outcomes, float(np.mean(outcomes[:_FIRST_SCALED] ** 2)))
        return outcomes

    def multiples(
        self, exposures: Floats, share: float, depth: int, levels: Sequence[float], periods: float = 1.0
    ) -> Floats:
        """A row for each level: the value at risk and the expected shortfall, over the volatility.

        Args:
            exposures: Each member's weight times its volatility.
            share: Of the portfolio's variance, the part that the common move explains.
            depth: How many of the latest periods to use.
            levels: Tail probabilities, from SMALLEST_LEVEL to LARGEST_LEVEL.
            periods: Over how many the return is summed. Heat fades over them, and tails grow thinner.
        """
        wanted = np.array(levels, float)
        tails = _tails(self._outcomes(exposures, share, depth), wanted)
        if periods > 1:
            edges = -special.ndtri(wanted)
            normal = np.column_stack([edges, np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi) / wanted])
            tails = normal + (tails - normal) * periods**-_TAIL_FADING
        lasting = (1 - (1 - _GAIN) ** periods) / (_GAIN * periods)
        return tails * math.sqrt(1 + _STRENGTH * share * lasting * (self.heats[-1] - 1))
