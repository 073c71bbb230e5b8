"""Gaussian paths with a tridiagonal precision matrix, in time linear in their length."""

import math

from volkernels.arrays import Floats
from volkernels.jit import kernel


@kernel
def factor(diagonal: Floats, upper: Floats, slope: Floats, noise: Floats, variance: Floats) -> bool:
    """Write the path as a Markov chain. False if the precision is not positive definite.

    With x the deviation from the mean, x[t] = slope[t] x[t-1] + N(0, noise[t]), and variance[t] is
    the marginal variance. upper[t] is the precision's entry (t, t + 1).
    """
    last = len(diagonal) - 1
    pivot = diagonal[last]
    for t in range(last, -1, -1):
        if not 0.0 < pivot < math.inf:
            return False
        noise[t] = 1.0 / pivot
        slope[t] = -upper[t - 1] * noise[t] if t > 0 else 0.0
        pivot = diagonal[t - 1] + upper[t - 1] * slope[t]
    previous = 0.0
    for t in range(last + 1):
        previous = slope[t] * slope[t] * previous + noise[t]
        variance[t] = previous
    return True


@kernel
def solve(slope: Floats, noise: Floats, right: Floats, out: Floats) -> None:
    """out = precision^-1 right, from the chain that `factor` wrote."""
    carried = 0.0
    for t in range(len(right) - 1, -1, -1):
        value = right[t] + carried
        out[t] = value * noise[t]
        carried = slope[t] * value
    previous = 0.0
    for t in range(len(right)):
        previous = out[t] + slope[t] * previous
        out[t] = previous
