"""Other particle filters for `sv`, and a plot of error against cost beside ours."""

import argparse
import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import particles
import smcx
from matplotlib.figure import Figure
from particles import collectors, state_space_models

import volstream
from benchmarks.common import cpu_seconds, show
from tests.support.data import series
from tests.support.quadrature import exact_filter
from volkernels.filters.bank import filter_series
from volkernels.models import get_model
from volstream.settings import DAEMON_MODEL, LINEAR_MODEL

SIZES = 64, 256, 1024, 4096


class Particles:
    """Each peer's `run` does the least that it can, and only `volatility` works out the estimates."""

    name = "particles"

    def __init__(self, returns, params, size):
        model = state_space_models.StochVol(
            mu=2 * math.log(params["sigma"]), rho=params["phi"], sigma=params["sigma_v"]
        )
        self._options = {"fk": state_space_models.Bootstrap(model, returns - params["mu"]), "N": size}

    def run(self):
        particles.SMC(**self._options).run()

    def volatility(self):
        np.random.seed(0)
        mean = collectors.Moments(mom_func=lambda weights, h: weights @ np.exp(h / 2))
        smc = particles.SMC(**self._options, collect=[mean])
        smc.run()
        return np.array(smc.summaries.moments)


class Smcx:
    """In float32, compiled as a whole."""

    name = "smcx"

    def __init__(self, returns, params, size):
        self._sigma, phi, sigma_v = params["sigma"], params["phi"], params["sigma_v"]
        self._z = jnp.asarray((returns - params["mu"]) / self._sigma, jnp.float32)

        def bootstrap(key, z, store_history):
            return smcx.bootstrap_filter(
                key,
                lambda key, count: sigma_v / math.sqrt(1 - phi**2) * jax.random.normal(key, (count, 1)),
                lambda key, h: phi * h + sigma_v * jax.random.normal(key, h.shape),
                lambda z, h: -0.5 * (h[0] + z[0] ** 2 * jnp.exp(-h[0])),
                z,
                size,
                store_history=store_history,
            )

        self._filter = jax.jit(bootstrap, static_argnums=2)

    def run(self):
        jax.block_until_ready(self._filter(jax.random.key(0), self._z, False))

    def volatility(self):
        found = self._filter(jax.random.key(0), self._z, True)
        terms = jnp.exp(found.filtered_log_weights + found.filtered_particles[..., 0] / 2)
        return self._sigma * np.asarray(terms.sum(axis=1))


class Ours:
    name = "volstream"

    def __init__(self, returns, params, model="sv"):
        self._arguments = get_model(model), params, returns, 1

    def run(self):
        return filter_series(*self._arguments)

    def volatility(self):
        return self.run()["volatility"]


def speed():
    returns, rows = series("arch-sp500")[:5000], []
    params = volstream.fit(returns, "sv").params
    peers = [cpu_seconds(peer(returns, params, 1024).run) for peer in (Particles, Smcx)]
    for name in ("sv", "sv-t", "sv-leverage", "sv-t-leverage", LINEAR_MODEL, DAEMON_MODEL):
        seconds = cpu_seconds(Ours(returns, volstream.fit(returns, name).params, name).run)
        rows.append((name, 1e6 * seconds / len(returns), *(peer / seconds for peer in peers)))
    show(
        "Filter; the peers have 1,024 particles",
        ("model", "µs a tick", "times particles", "times smcx"),
        rows,
    )


def error_and_cost():
    returns, rows = series("sp500-1980-2002"), []
    params = volstream.fit(returns, "sv").params
    exact = exact_filter(returns, params)["volatility"]
    peers = [(peer(returns, params, size), f"{size:,}") for peer in (Particles, Smcx) for size in SIZES]
    for one, size in [(Ours(returns, params), ""), *peers]:
        errors, cost = 100 * np.abs(one.volatility() / exact - 1), cpu_seconds(one.run, 2) / len(returns)
        rows.append((one.name, size, 1e6 * cost, np.sqrt(np.mean(errors**2)), errors.max()))
    header = "filter", "particles", "µs a tick", "RMS error, %", "worst day, %"
    show("Volatility against quadrature, S&P 500 of 1980-2002", header, rows)
    return rows


def plot(rows, path):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for column, (axes, title) in enumerate(zip(figure.subplots(1, 2), ("RMS", "Worst day"), strict=True), 3):
        for name, marker in zip((Ours.name, Particles.name, Smcx.name), "Dos", strict=True):
            own = [row for row in rows if row[0] == name]
            axes.loglog([row[2] for row in own], [row[column] for row in own], marker=marker, label=name)
        axes.set(title=title, xlabel="CPU time a tick, µs", ylabel="Error of volatility, %")
        axes.margins(0.1)
        axes.grid(alpha=0.3)
    axes.legend(loc="lower right", title=f"Peers: {SIZES[0]} to {SIZES[-1]:,} particles", title_fontsize=8)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--plot", default=Path(__file__).parents[1] / "docs/filters.png")
    path = parser.parse_args().plot
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})  # or JAX spends CPU time on handing work between its threads
    speed()
    plot(error_and_cost(), path)
    os.sched_setaffinity(0, cores)


if __name__ == "__main__":
    main()
