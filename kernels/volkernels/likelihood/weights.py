"""From importance weights to a log-likelihood.

A path's weight is a product over time, so the variance of the plain average grows exponentially
with length. But the weights of blocks that are not neighbours are all but independent, since the
smoothed path forgets within some tens of ticks. With w_b the weight of block b,

    log E[prod w_b] = sum log E[w_b w_{b+1}] - sum over inner blocks of log E[w_b]

and the variance of this estimate grows only linearly. A series of at most two blocks gets the plain average.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from volkernels.arrays import Floats, Singles

PAIRS = 32
"""Antithetic pairs in one sheet of normal draws."""


def draw_sheet(rng: np.random.Generator, rows: int, pairs: int = PAIRS) -> Singles:
    """Standard normals, a column for each pair.

    Reusing a sheet makes the likelihood smooth in the parameters.
    """
    return rng.standard_normal((rows, pairs), np.float32)


class Weights(ABC):
    """Collects the importance weights of drawn paths, and estimates the log-likelihood from them.

    Paths are added a sheet at a time: one matrix of normal draws, as `draw_sheet` makes it.
    """

    def __init__(self, constant: float) -> None:
        self.constant = constant
        self.sheets: list[Floats] = []
        """Log weights, block by draw, less the constant."""

    @abstractmethod
    def add(self, sheet: Singles) -> None:
        """Weigh the paths that this sheet of normals yields."""

    def estimate(self) -> tuple[float, float]:
        """The log-likelihood and its Monte Carlo standard deviation, from all sheets so far."""
        blocks = np.concatenate([sheet.reshape(len(sheet), 2, -1) for sheet in self.sheets], axis=2)
        joint, joint_excess = _log_means(blocks[:-1] + blocks[1:] if len(blocks) > 1 else blocks)
        inner, inner_excess = _log_means(blocks[1:-1])
        pairs = blocks.shape[2]
        variance = float((joint_excess.sum(axis=0) - inner_excess.sum(axis=0)).var(ddof=1)) / pairs
        # The log of a mean is too low by half the mean's relative variance.
        bias = 0.5 * float((joint_excess**2).sum() - (inner_excess**2).sum()) / (pairs * (pairs - 1))
        return joint - inner + bias + self.constant, math.sqrt(variance)


def _log_means(log_weights: Floats) -> tuple[float, Floats]:
    """The sum over rows of the log mean weight, and each pair's weight relative to its row's mean."""
    peak = log_weights.max(axis=(1, 2), keepdims=True, initial=-np.inf)
    weights = np.exp(log_weights - peak).mean(axis=1)
    means = weights.mean(axis=1, keepdims=True)
    return float(peak.sum() + np.log(means).sum()), weights / means - 1
