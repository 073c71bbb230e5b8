"""Pseudo-marginal Metropolis-Hastings (Andrieu and Roberts, 2009) on the likelihood engine.

The mean importance weight of whole paths is an unbiased estimate of the likelihood, so a chain that
uses it in place of the likelihood has the exact posterior as its law. So has the path picked by weight
from the accepted draws. With the path integrated out, only a few parameters are left, and most
proposals come independently from a t law fitted to their posterior during the warm-up.

With two factors that posterior is curved, and one t law fits it badly. If the chains have not mixed, their
draws become the centres of a mixture, and the chains run again with several steps between two draws.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from volkernels.arrays import Floats
from volkernels.bayes import convergence
from volkernels.bayes.priors import Prior
from volkernels.likelihood.maximise import climb
from volkernels.likelihood.space import CannotFit, Space
from volkernels.likelihood.surface import Surface
from volkernels.likelihood.twisted import TwistedFitter
from volkernels.likelihood.weights import PAIRS, draw_sheet
from volkernels.simd.counter import generator

_PROPOSAL_NU, _WALK_SHARE = 5, 0.2
# As phi nears 1 the posterior of sigma fans out. Some proposals are wider, so that no chain sticks there.
_WIDTHS, _WIDTH_SHARES = np.array([1.0, 3.0]), np.array([0.8, 0.2])
_WARM_UP_ROUNDS, _BURN_IN = 3, 20
_MOST_SHEETS, _NOISE_TARGET = 8, 0.7
_CENTRES, _NEIGHBOURS, _BANDWIDTH = 300, 0.04, 0.8
_WANTED_DRAWS, _LARGEST_R_HAT = 200, 1.03
"""The effective draws that count as mixed, or a tenth of all if that is less."""
_RUNS, _MOST_STEPS = 6, 24
_KEPT_PATH_VALUES = 20_000_000


class Draw(NamedTuple):
    """One state of a chain, in the unbounded space."""

    point: Floats
    log_posterior: float
    path: Floats | None


@dataclass(frozen=True)
class Posterior:
    """The chains' draws, and how far they can be trusted."""

    draws: dict[str, Floats]
    """Chain by draw, of the parameters that are not fixed."""
    volatility: Floats
    """Rows for the mean and the 5% and 95% quantiles."""
    acceptance: float


class _Target:
    def __init__(self, space: Space, prior: Prior, centre: Floats, rng: np.random.Generator) -> None:
        self._space, self._prior, self._rng, self._sheets = space, prior, rng, 1
        self.returns = space.series.size
        self._fitter = TwistedFitter(space.series.size, space.model.dimension)
        # Always starting here makes the importance density a function of the point alone.
        self._nodes, _ = self._fitter.fit(space.problem(centre))
        noise = np.var([self.evaluate(centre).log_posterior for _ in range(8)])
        self._sheets = (
            min(math.ceil(noise / _NOISE_TARGET**2 + 1e-9), _MOST_SHEETS) if np.isfinite(noise) else 1
        )

    def evaluate(self, point: Floats) -> Draw:
        if (prior := self._prior(point)) == -math.inf:
            return Draw(point, prior, None)
        problem, size = self._space.problem(point), self._space.series.size
        sampler = self._fitter.sampler(problem, self._nodes)
        paths = np.empty((self._sheets, size, 2 * PAIRS), np.float32)
        for sheet in paths:
            sampler.add(draw_sheet(self._rng, size * self._space.model.dimension), sheet)
        weights = np.concatenate([sheet.sum(axis=0) for sheet in sampler.sheets])
        value = sampler.constant + np.logaddexp.reduce(weights) - math.log(len(weights)) + prior
        if not math.isfinite(value):
            return Draw(point, -math.inf, None)
        sheet_number, column = divmod(
            int(np.argmax(weights + self._rng.gumbel(size=len(weights)))), 2 * PAIRS
        )
        return Draw(
            point,
            value,
            paths[sheet_number, :, column].astype(float) * (problem.scales * self._space.factors["sigma"]),
        )


class _Proposal:
    """An equal mixture of t laws, one at each row of `centres`. `roots` has each one's root of its scale."""

    def __init__(self, centres: Floats, roots: Floats) -> None:
        self.centres, self.roots, self._inverses = centres, roots, np.linalg.inv(roots)
        self._log_volumes = np.linalg.slogdet(roots)[1]

    def draw(self, rng: np.random.Generator) -> Floats:
        width = rng.choice(_WIDTHS, p=_WIDTH_SHARES) * math.sqrt(_PROPOSAL_NU / rng.chisquare(_PROPOSAL_NU))
        k = rng.integers(len(self.centres)) if len(self.centres) > 1 else 0
        return np.asarray(self.centres[k] + width * self.roots[k] @ rng.standard_normal(len(self.roots[k])))

    def log_density(self, point: Floats) -> float:
        distances = (np.einsum("kab,kb->ka", self._inverses, point - self.centres) ** 2).sum(axis=1)
        logs = -0.5 * (_PROPOSAL_NU + len(point)) * np.log1p(distances[:, None] / _WIDTHS**2 / _PROPOSAL_NU)
        logs += np.log(_WIDTH_SHARES / _WIDTHS ** len(point)) - self._log_volumes[:, None]
        return float(np.logaddexp.reduce(logs, axis=None))


def _mixture_of(points: Floats, rng: np.random.Generator) -> _Proposal:
    """One t law for the neighbourhood of each of some draws, so that the mixture bends with the posterior."""
    points = np.unique(points, axis=0)
    spread = np.atleast_2d(np.cov(points.T)) + 1e-6 * np.eye(points.shape[1])
    standardised = points / np.sqrt(np.diag(spread))
    neighbours = max(int(_NEIGHBOURS * len(points)), 8 * points.shape[1])
    centres, roots = [], []
    for chosen in rng.choice(len(points), _CENTRES):
        near = np.argsort(((standardised - standardised[chosen]) ** 2).sum(axis=1))[:neighbours]
        centres.append((points[near].mean(axis=0) + points[chosen]) / 2)
        roots.append(np.linalg.cholesky(np.atleast_2d(np.cov(points[near].T)) + 0.01 * spread))
    return _Proposal(np.array(centres), _BANDWIDTH * np.array(roots))


def _first_proposal(space: Space, prior: Prior, key: int) -> _Proposal:
    """Around the peak of the likelihood's lower bound, with that bound's curvature."""
    surface = Surface(space, key, with_prior=True)
    peak = climb(surface, None)
    steps = np.diag(np.minimum(0.5 * space.rough_errors, 0.2))
    curvature = np.array(
        [(surface.lower_bound(peak - s)[1] - surface.lower_bound(peak + s)[1]) / (2 * s.sum()) for s in steps]
    )
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature + curvature.T) / 2)
    root = np.linalg.cholesky(vectors / np.maximum(values, 1.0) @ vectors.T)
    return _Proposal(prior.a_supported_point(peak)[None], root[None])


def _adapt(
    proposal: _Proposal, target: _Target, size: int, rng: np.random.Generator
) -> tuple[_Proposal, Draw, float]:
    """One round of importance sampling. Gives a better proposal, the best draw, and the effective share."""
    draws = [target.evaluate(proposal.draw(rng))._replace(path=None) for _ in range(size)]
    logs = np.array([draw.log_posterior - proposal.log_density(draw.point) for draw in draws])
    if not np.isfinite(logs).any():
        return _Proposal(proposal.centres, proposal.roots / 3), draws[0], 0.0
    share = 1 / (special.softmax(logs) ** 2).sum() / size
    # Weights that a few draws dominate are flattened, which moves the proposal only part of the way.
    while 1 / ((weights := special.softmax(logs)) ** 2).sum() < min(size / 8, np.isfinite(logs).sum() / 2):
        logs = logs * 0.7
    points = np.array([draw.point for draw in draws])
    mean, effective = weights @ points, 1 / (weights**2).sum()
    trust = effective / (effective + 2 * len(mean))
    covariance = (
        trust * (weights * (points - mean).T) @ (points - mean)
        + (1 - trust) * proposal.roots[0] @ proposal.roots[0].T
    )
    return (
        _Proposal(mean[None], np.linalg.cholesky(covariance)[None]),
        max(draws, key=lambda draw: draw.log_posterior),
        share,
    )


def _step(current: Draw, proposal: _Proposal, target: _Target, rng: np.random.Generator) -> Draw:
    if rng.random() < _WALK_SHARE:  # frees a chain from a tail that the proposal seldom visits
        size, root = len(current.point), proposal.roots[rng.integers(len(proposal.roots))]
        step = 1.7 / math.sqrt(size) * root @ rng.standard_normal(size)
        trial, correction = target.evaluate(current.point + step), 0.0
    else:
        trial = target.evaluate(proposal.draw(rng))
        correction = proposal.log_density(current.point) - proposal.log_density(trial.point)
    return trial if -rng.exponential() < trial.log_posterior - current.log_posterior + correction else current


class _Run(NamedTuple):
    points: Floats
    """Chain by draw by coordinate."""
    volatility: Floats
    acceptance: float


def _run_chains(
    target: _Target,
    proposal: _Proposal,
    shape: tuple[int, int],
    steps: int,
    rng: np.random.Generator,
    progress: Callable[[float], None] | None,
) -> _Run:
    """`shape` is the number of chains and of draws in each, and `steps` that of steps between two draws."""
    (chains, length), size = shape, target.returns
    every = math.ceil(chains * length / min(max(_KEPT_PATH_VALUES // size, 50), 1000))
    points, paths, total, moves = [], [], np.zeros(size), 0
    for _ in range(chains):
        while (current := target.evaluate(proposal.draw(rng))).path is None:
            pass
        for index in range(-_BURN_IN, length):
            for _ in range(steps):
                previous, current = current, _step(current, proposal, target, rng)
                moves += index >= 0 and current is not previous
            if index >= 0 and current.path is not None:
                points.append(current.point)
                total += current.path
                if len(points) % every == 0:
                    paths.append(current.path.astype(np.float32))
                if progress:
                    progress(len(points) / (chains * length))
    volatility = np.vstack([total / len(points), np.quantile(paths, [0.05, 0.95], axis=0)])
    return _Run(np.reshape(points, (chains, length, -1)), volatility, moves / (steps * len(points)))


def _shortfall(draws: dict[str, Floats]) -> float:
    """How many times more mixing the chains need. At most 1 if they have mixed."""
    wanted = min(_WANTED_DRAWS, next(iter(draws.values())).size / 10)
    fewest = min(convergence.effective_size(one) for one in draws.values())
    apart = max(convergence.r_hat(one) for one in draws.values())
    shortfall = wanted / fewest if fewest > 0 else math.inf
    return max(shortfall, 1.5) if wanted == _WANTED_DRAWS and not apart < _LARGEST_R_HAT else shortfall


def sample(
    space: Space,
    prior: Prior,
    key: int,
    chains: int,
    length: int,
    progress: Callable[[float], None] | None = None,
) -> Posterior:
    """Run this many chains of `length` draws each. `progress` is told the share of the present run."""
    rng, proposal = generator(key, 1), _first_proposal(space, prior, key)
    with np.errstate(all="ignore"):
        target, good_rounds, steps = _Target(space, prior, proposal.centres[0], rng), 0, 1
        for _ in range(5 * _WARM_UP_ROUNDS):
            proposal, best, share = _adapt(proposal, target, 60 * len(space.free), rng)
            if (good_rounds := good_rounds + (share > 0.08)) == _WARM_UP_ROUNDS:
                break
        if best.log_posterior == -math.inf:
            raise CannotFit("no parameters were found at which both the prior and the likelihood are above 0")
        visited = []
        for _ in range(_RUNS):
            run = _run_chains(target, proposal, (chains, length), steps, rng, progress)
            points = run.points.reshape(chains * length, -1)
            values = [space.params(point) for point in points]
            draws = {
                p.name: np.reshape([one[p.name] for one in values], (chains, length)) for p in space.free
            }
            if (shortfall := _shortfall(draws)) <= 1:
                break
            visited.append(points)
            proposal = _mixture_of(np.concatenate(visited), rng)
            steps = min(math.ceil(steps * min(1.3 * shortfall, 3)), _MOST_STEPS)
    return Posterior(draws, run.volatility, run.acceptance)
