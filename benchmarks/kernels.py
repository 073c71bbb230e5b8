"""The filter's accuracy, the cost of fits beside a GARCH fit in the same run, and how both costs grow."""

import time

import numpy as np

import volstream
from benchmarks.common import cpu_seconds, garch_seconds, show
from tests.support.data import series
from tests.support.quadrature import exact_filter
from volkernels.filters import feed
from volkernels.filters.bank import FilterBank
from volkernels.likelihood.maximise import maximise
from volkernels.models import MODEL_NAMES, get_model
from volstream.settings import DAEMON_MODEL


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


def fit_seconds(returns):
    for name in (name for name in MODEL_NAMES if not get_model(name).has_measure):
        yield f"fit {name}", cpu_seconds(lambda name=name: volstream.fit(returns, name), 2)
    model, fitted = get_model("sv-leverage"), volstream.fit(returns[:-250], "sv-leverage").params
    yield (
        "warm refit of sv-leverage",
        cpu_seconds(lambda: volstream.fit(returns, model.name, start=fitted), 30),
    )
    yield (
        "its likelihood, to sd 0.1",
        cpu_seconds(lambda: maximise(model, returns, fixed=fitted, target_error=0.1), 30),
    )
    volstream.fit(returns[:100], model.name, "mcmc", draws=80)
    started = time.process_time()
    checks = volstream.fit(returns, model.name, "mcmc").chain_checks.values()
    yield (
        "one effective draw of its worst parameter",
        (time.process_time() - started) / min(check["ess"] for check in checks),
    )


def fits(returns):
    """The yardstick is timed after every job, and its best counts, so a slow spell cannot flatter us."""
    timed = [(job, seconds, garch_seconds(returns)) for job, seconds in fit_seconds(returns)]
    garch = min(yardstick for _, _, yardstick in timed)
    rows = [(job, seconds / garch) for job, seconds, _ in timed]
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
    crash()
    fits(returns)
    growth()


if __name__ == "__main__":
    main()
