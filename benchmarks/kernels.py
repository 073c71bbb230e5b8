"""The filter, the likelihood and the fits, as ratios to peers in the same run."""

import math
import time

import numpy as np

import volstream
from benchmarks.common import cpu_seconds, garch_seconds, show
from tests.support.data import series
from tests.support.quadrature import exact_filter
from volkernels.filters import feed
from volkernels.filters.bank import FilterBank, filter_series
from volkernels.likelihood.maximise import maximise
from volkernels.models import MODEL_NAMES, get_model
from volstream.settings import DAEMON_MODEL


def particles_seconds(returns, params):
    import particles
    from particles import state_space_models as models

    model = models.StochVol(mu=2 * math.log(params["sigma"]), rho=params["phi"], sigma=params["sigma_v"])
    return cpu_seconds(
        lambda: particles.SMC(fk=models.Bootstrap(model, returns - params["mu"]), N=1024).run(), 2
    )


def filters(returns):
    peer, rows = particles_seconds(returns, volstream.fit(returns, "sv").params), []
    for name in ("sv", "sv-t", "sv-leverage", "sv-t-leverage", DAEMON_MODEL):
        params = volstream.fit(returns, name).params
        seconds = cpu_seconds(
            lambda name=name, params=params: filter_series(get_model(name), params, returns, 1)
        )
        rows.append((name, 1e6 * seconds / len(returns), peer / seconds))
    show("Filter", ("model", "µs a tick", "times faster than particles, 1,024"), rows)


def crash():
    returns, rows = series("sp500-1980-2002"), []
    for name in ("sv", "sv-t", "sv-leverage", "sv-t-leverage"):
        ours = volstream.filter_volatility(returns, name)
        exact = exact_filter(returns, ours.params)
        errors = np.abs(ours.volatility / exact["volatility"] - 1)
        rows.append(
            (
                name,
                np.sqrt(np.mean(errors**2)),
                errors.max(),
                np.abs(ours.log_score - exact["log_score"]).max(),
            )
        )
    show(
        "Against quadrature, S&P 500 of 1980-2002",
        ("model", "RMS error", "worst day", "worst log score"),
        rows,
    )


def fits(returns):
    garch, rows = garch_seconds(returns), []
    for name in (*MODEL_NAMES, DAEMON_MODEL):
        rows.append((f"fit {name}", cpu_seconds(lambda name=name: volstream.fit(returns, name), 1) / garch))
    model, fitted = get_model("sv-leverage"), volstream.fit(returns[:-250], "sv-leverage").params
    rows.append(
        (
            "warm refit of sv-leverage",
            cpu_seconds(lambda: volstream.fit(returns, model.name, start=fitted)) / garch,
        )
    )
    rows.append(
        (
            "its likelihood, to sd 0.1",
            cpu_seconds(lambda: maximise(model, returns, fixed=fitted, target_error=0.1)) / garch,
        )
    )
    volstream.fit(returns[:100], model.name, "mcmc", draws=80)
    started = time.process_time()
    checks = volstream.fit(returns, model.name, "mcmc").chain_checks.values()
    rows.append(
        (
            "one effective draw of its worst parameter",
            (time.process_time() - started) / min(c["ess"] for c in checks) / garch,
        )
    )
    show(f"In fits of GJR-GARCH-t, each {garch:.3f} s", ("job", "cost"), rows)


def growth():
    model, rng, rows = get_model(DAEMON_MODEL), np.random.default_rng(0), []
    for size in (100, 1000, 10_000, 100_000):
        bank, slots = FilterBank(model), np.arange(size)
        bank.reserve(size)
        for slot in range(size):
            bank.reset(slot, model.typical(), slot)
        seconds = cpu_seconds(
            lambda bank=bank, slots=slots: bank.advance(slots, feed.plain(rng.standard_normal(len(slots)))), 2
        )
        sample = volstream.simulate(size, "sv-leverage", {"rho": -0.5}).returns
        rows.append(
            (
                size,
                1e6 * seconds / size,
                cpu_seconds(lambda sample=sample: volstream.fit(sample, "sv-leverage"), 1),
            )
        )
    show("Growth", ("size", "µs a tick with that many assets", "s to fit that many returns"), rows)


def main():
    returns = series("arch-sp500")[:5000]
    filters(returns)
    crash()
    fits(returns)
    growth()


if __name__ == "__main__":
    main()
