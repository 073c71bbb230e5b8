"""Live stochastic volatility. Each name is imported when first used, so the command line starts quickly."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from volkernels.likelihood.maximise import CannotFit as CannotFit
    from volstream.client.asynchronous import AsyncClient as AsyncClient
    from volstream.client.blocking import Client as Client
    from volstream.offline.baskets import basket_volatility as basket_volatility
    from volstream.offline.baskets import portfolio_risk as portfolio_risk
    from volstream.offline.filtering import filter_volatility as filter_volatility
    from volstream.offline.fitting import fit as fit

_HOMES = {
    "AsyncClient": "volstream.client.asynchronous",
    "CannotFit": "volkernels.likelihood.maximise",
    "Client": "volstream.client.blocking",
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
