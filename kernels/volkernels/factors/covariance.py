"""A covariance matrix in factor form, so that everything but `dense` costs time linear in its size."""

import math
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats, Ints


class Covariance(NamedTuple):
    """The matrix  loadings loadings' + diag(specific). It is positive definite where `specific` is not 0."""

    loadings: Floats
    """Member by factor. The factors are independent, with variance 1."""
    specific: Floats
    """The variance that each member shares with no other."""

    def scaled(self, scales: Floats) -> "Covariance":
        """That of the members, each multiplied by its scale."""
        return Covariance(self.loadings * scales[:, None], self.specific * scales**2)

    def among(self, members: Ints) -> "Covariance":
        """That of these members, in this order."""
        return Covariance(self.loadings[members], self.specific[members])

    def times(self, vector: Floats) -> Floats:
        """The matrix times a vector."""
        return np.asarray(self.loadings @ (vector @ self.loadings) + self.specific * vector)

    def dense(self) -> Floats:
        """The whole matrix."""
        return np.asarray(self.loadings @ self.loadings.T + np.diag(self.specific))

    def marginals(self, weights: Floats) -> Floats:
        """The slope of the weighted sum's standard deviation in each weight.

        Times the weights, they sum to that standard deviation (Euler's theorem).
        """
        product = self.times(weights)
        return product / math.sqrt(max(float(weights @ product), 1e-300))

    def given(self, members: Ints, moves: Floats) -> Floats:
        """Every member's expected move, given the moves of some. It is the regression on those."""
        known = self.among(members)
        scaled = known.loadings.T / known.specific
        factors = np.linalg.solve(np.eye(len(scaled)) + scaled @ known.loadings, scaled @ moves)
        expected: Floats = self.loadings @ factors
        expected[members] = moves
        return expected
