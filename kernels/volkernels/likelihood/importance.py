"""The importance density: the Gaussian path closest to p(h | y).

Repeating the regressions is natural-gradient ascent on E_q[log p(y, h) - log q(h)], a lower bound
on the log-likelihood. Watching that bound makes the iteration safe where the density is not
log-concave: a step that lowers it, or loses positive definiteness, is halved.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from volkernels.arrays import Floats, Singles
from volkernels.likelihood import banded, regression
from volkernels.likelihood.problem import Problem

_MAX_ITERATIONS = 100
_SMALLEST_STEP = 1e-4
_TOLERANCE = 4e-3  # on the last change in the mean and the standard deviation of h
_WIDEST_VARIANCE = 400.0


@dataclass(frozen=True)
class GaussianPath:
    """A normal law of the whole path of h. Each vector has a value for each tick.

    `diagonal` and `upper` are its tridiagonal precision. `slope` and `noise` are the same law as a Markov
    chain (see `banded.factor`), and `moments` is what `regression.project` reads.
    """

    mean: Floats
    diagonal: Floats
    upper: Floats
    slope: Floats
    noise: Floats
    moments: Singles
    log_determinant: float
    """Of the covariance."""


def _path(mean: Floats, diagonal: Floats, upper: Floats, push: Floats | None = None) -> GaussianPath | None:
    """The path with this precision, its mean moved by precision^-1 push. None if there is none."""
    slope, noise, variance, move = np.empty((4, len(mean)))
    if not banded.factor(diagonal, upper, slope, noise, variance) or variance.max() > _WIDEST_VARIANCE:
        return None
    if push is not None:
        banded.solve(slope, noise, push, move)
        mean = mean + move
    if not np.abs(mean).max() < 80:
        return None
    moments = np.zeros((6, len(mean)), np.float32)
    regression.describe(mean, slope, noise, variance, moments)
    return GaussianPath(mean, diagonal, upper, slope, noise, moments, float(np.log(noise).sum()))


def local_level(problem: Problem) -> Floats:
    """A first guess of h. Follows the local mean square, as far as h can move under these parameters."""
    weights = ndimage.gaussian_filter1d(problem.series.seen.astype(float), 8.0)
    squares = ndimage.gaussian_filter1d(problem.z.astype(float) ** 2, 8.0)
    return np.asarray(np.log((squares + 1e-3) / (weights + 1e-3)) / (1 + 0.1 * problem.initial_precision))


def _first_guess(problem: Problem) -> GaussianPath:
    stiffness = problem.step_precision.astype(float)
    diagonal = 0.5 + stiffness + np.concatenate([[problem.initial_precision], stiffness[:-1]])
    path = _path(local_level(problem), diagonal * (1 + 1e-9), -stiffness)
    assert path is not None, "a diagonally dominant matrix is positive definite"
    return path


class ImportanceFitter:
    """Fits importance densities to one series, with scratch memory that it reuses."""

    def __init__(self, size: int) -> None:
        self.terms = np.zeros((len(regression.TERMS), size), np.float32)
        self._work = regression.workspace()

    def lower_bound(self, problem: Problem, path: GaussianPath) -> float:
        """E_q[log p(y, h) - log q(h)] for this path's law q. It leaves the regressions in `terms`."""
        moments = path.moments
        moments[regression.STEP_PRECISION] = problem.step_precision
        observed = problem.z, problem.series.seen, problem.measures
        regression.project(problem.equations, *observed, moments, self.terms, self._work)
        initial = -0.5 * problem.initial_precision * (path.mean[0] ** 2 + path.noise[0])
        entropy = 0.5 * (path.log_determinant + problem.series.size)
        bound = self.terms[regression.VALUE].sum(dtype=float) + initial + problem.constant + entropy
        return float(bound) if math.isfinite(bound) else -math.inf

    def fit(self, problem: Problem, start: GaussianPath | None = None) -> tuple[GaussianPath, float]:
        """The best density and its lower bound. `terms` then holds its regressions."""
        path = start or _first_guess(problem)
        bound = self.lower_bound(problem, path)
        rounding = 1e-6 * (problem.series.size + abs(bound))
        step = 1.0
        diagonal, upper, gradient = np.empty((3, problem.series.size))
        for _ in range(_MAX_ITERATIONS):
            regression.assemble(
                path.moments, self.terms, problem.initial_precision, diagonal, upper, gradient
            )
            while True:
                trial = _path(
                    path.mean,
                    path.diagonal + step * (diagonal - path.diagonal),
                    path.upper + step * (upper - path.upper),
                    step * gradient,
                )
                if trial is not None and (trial_bound := self.lower_bound(problem, trial)) > bound - rounding:
                    break
                step /= 2
                if step < _SMALLEST_STEP:
                    if start is not None:
                        return self.fit(problem)
                    return path, self.lower_bound(problem, path)
            rows = slice(regression.MEAN, regression.SD + 1)
            change = float(np.abs(trial.moments[rows] - path.moments[rows]).max())
            # A gain within rounding while the mean still moves is an oscillation: damp it.
            gained = trial_bound > bound + rounding
            path, bound = trial, trial_bound
            if change < _TOLERANCE * step:
                break
            step = min(2 * step, 1.0) if gained else max(0.8 * step, 0.25)
        return path, bound
