"""Simulation of any model, many paths at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats, f32
from volkernels.jit import vector_kernel
from volkernels.models.base import LARGEST_Z, Equations, Model, Params
from volkernels.simd.instructions import maximum, minimum

_LARGEST_H = 50.0


class Step(NamedTuple):
    """One simulated period. Each array has a value for each path, in units of sigma and about mu."""

    z: Floats
    volatility: Floats
    mean: Floats
    """Of z given the path so far."""


@vector_kernel
def _respond(model: Equations, z: Floats, h: Floats, bound: float, out: Floats) -> None:
    limit = f32(min(bound * model.idle_sd(), 1e30))
    for k in range(len(z)):
        value, level = f32(min(max(z[k], -LARGEST_Z), LARGEST_Z)), f32(h[k])
        idle = model.idle_mean(level)
        out[0, k] = idle + minimum(maximum(model.step_mean(value, level) - idle, -limit), limit)
        out[1, k], out[2, k] = model.volatility(value, level), model.mean(level)
        out[3, k] = model.hidden_step(value, level)


def stationary_states(model: Model, params: Params, paths: int, rng: np.random.Generator) -> Floats:
    """Draw an element-by-path array of states from the model's stationary law."""
    return model.prepare(params)[1].initial_noise @ rng.standard_normal((model.dimension, paths))


def steps(
    model: Model, params: Params, states: Floats, rng: np.random.Generator, bound: float = 1e9
) -> Iterator[Step]:
    """Simulate period after period, without end, from an element-by-path array of states.

    A return moves h by at most `bound` standard deviations of its shock.
    """
    row, dynamics = model.prepare(params)
    equations, noise = model.equations.load(row), dynamics.noise[:, dynamics.noise.any(axis=0)]
    while True:
        h, out = np.clip(states[0], -_LARGEST_H, _LARGEST_H), np.empty((4, states.shape[1]))
        z = model.draw(params, h, rng)
        _respond(equations, z, h, bound, out)
        step_means, volatilities, means, hidden_steps = out
        yield Step(z, volatilities, means)
        shocks = noise @ rng.standard_normal((noise.shape[1], len(z)))
        states = dynamics.transition @ states + dynamics.loading[:, None] * step_means + shocks
        if model.dimension > 1:
            states[1] += hidden_steps
