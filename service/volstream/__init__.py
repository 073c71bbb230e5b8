"""Live stochastic volatility. Each name is imported when first used, so the command line starts quickly."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from volkernels.likelihood.space import CannotFit as CannotFit
    from volstream.client.asynchronous import AsyncClient as AsyncClient
    from volstream.client.blocking import Client as Client
    from volstream.files.reader import read_returns as read_returns
    from volstream.inprocess.stream import Stream as Stream
    from volstream.offline.backtesting import backtest as backtest
    from volstream.offline.baskets import basket_volatility as basket_volatility
    from volstream.offline.baskets import portfolio_risk as portfolio_risk
    from volstream.offline.checking import compare as compare
    from volstream.offline.checking import diagnose as diagnose
    from volstream.offline.filtering import filter_volatility as filter_volatility
    from volstream.offline.filtering import smooth_volatility as smooth_volatility
    from volstream.offline.fitting import fit as fit
    from volstream.offline.forecasting import forecast as forecast
    from volstream.offline.panels import backtest_panel as backtest_panel
    from volstream.offline.simulating import simulate as simulate

_HOMES = {
    "Stream": "volstream.inprocess.stream",
    "AsyncClient": "volstream.client.asynchronous",
    "CannotFit": "volkernels.likelihood.space",
    "Client": "volstream.client.blocking",
    "backtest": "volstream.offline.backtesting",
    "backtest_panel": "volstream.offline.panels",
    "compare": "volstream.offline.checking",
    "diagnose": "volstream.offline.checking",
    "forecast": "volstream.offline.forecasting",
    "read_returns": "volstream.files.reader",
    "simulate": "volstream.offline.simulating",
    "smooth_volatility": "volstream.offline.filtering",
    "basket_volatility": "volstream.offline.baskets",
    "filter_volatility": "volstream.offline.filtering",
    "fit": "volstream.offline.fitting",
    "portfolio_risk": "volstream.offline.baskets",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'volstream' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*globals(), *_HOMES]
