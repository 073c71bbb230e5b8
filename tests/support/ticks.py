"""Streams of ticks, and what an undisturbed engine makes of them."""

import json
from unittest.mock import ANY

import msgspec
import numpy as np

from tests.support.processes import eventually
from tests.support.simulate import simulate
from volstream.engine.engine import Engine
from volstream.engine.inputs import Bar, Tick
from volstream.queries import messages
from volstream.settings import Settings

TRUTH = {"mu": 0.0, "sigma": 0.01, "phi": 0.97, "sigma_v": 0.18, "rho": -0.4, "nu": 8.0}
START, DAY = 1_000_000_000 // 86_400 * 86_400, 86_400


def ticks_of(returns, asset="A", first=0, step=DAY):
    return [
        {"asset": asset, "time": START + step * (first + t), "return": float(y)}
        for t, y in enumerate(returns)
    ]


def market(assets, periods, seed=0):
    """JSON ticks, period by period."""
    columns = [ticks_of(simulate(TRUTH, periods, seed + k)[0], f"A{k}") for k in range(assets)]
    return [tick for row in zip(*columns, strict=True) for tick in row]


def records(ticks):
    return [{"key": tick["asset"], "value": json.dumps(tick)} for tick in ticks]


def engine_ticks(ticks):
    def one(tick):
        time = tick["time"] * 10**9 if "time" in tick else None
        bar = Bar(0.0, tick["realised_variance"]) if "realised_variance" in tick else None
        return Tick(tick["asset"], time, tick["return"], False, 2**62, bar=bar)

    return list(map(one, ticks))


def bits(estimates):
    fields = (
        "count",
        "time_unix_nanos",
        "volatility",
        "volatility_low",
        "next_volatility",
        "log_score",
        "pit",
    )
    return {estimate.asset: tuple(getattr(estimate, name) for name in fields) for estimate in estimates}


def undisturbed(ticks, **settings):
    engine = Engine(Settings(refit=False, **settings))
    engine.apply(engine_ticks(ticks), 0.0)
    found = bits(messages.estimate(asset, 0, False) for asset in engine.assets.values())
    if "time" not in ticks[-1]:  # then a daemon serves the time of arrival
        return {name: (count, ANY, *rest) for name, (count, _, *rest) in found.items()}
    return found


def settle(daemon, ticks):
    """Wait until the daemon serves the bits of an undisturbed run."""
    expected = undisturbed(ticks)
    eventually(lambda: bits(daemon.client.list_assets()) == expected, 90)


def fingerprint(engine):
    """Every bit that a later estimate or a query can depend on."""
    return {
        name: (
            asset.state.tobytes(),
            b"".join(map(np.ndarray.tobytes, asset.group.bank.particles(asset.slot)))
            if asset.state["size"]
            else b"",
            messages.estimate(asset, 0, False).SerializeToString(),
            asset.history().tobytes(),
            asset.group.feeds[asset.slot].tobytes() + asset.group.clocks[asset.slot].tobytes(),
            asset.suspects,
            asset.params,
            asset.versions,
            asset.last_time,
            asset.last_price,
            msgspec.msgpack.encode([asset.usual_gap, asset.parked, asset.sampler, asset.refusals]),
        )
        for name, asset in engine.assets.items()
    }
