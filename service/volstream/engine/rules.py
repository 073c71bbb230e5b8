"""Which model, pinned parameters and annualisation the settings give an asset."""

from fnmatch import fnmatchcase
from typing import NamedTuple

from volkernels.models import get_model
from volkernels.models.base import Model, Params
from volstream.settings import DAEMON_MODEL, DEFAULT_MODEL, Settings


def as_special_case(model: Model, params: Params) -> Params:
    """All the parameters of `sv-t-leverage`, given for the daemon's model, switch its other features off."""
    if model.name == DAEMON_MODEL and params.keys() == set(get_model(DEFAULT_MODEL).names):
        return params | {"phi2": (params["phi"] - 1) / 2, "sigma_v2": 1e-3, "rho2": 0.0, "skew": 0.0}
    return params


class Rule(NamedTuple):
    model: Model
    fixed: Params
    periods_per_year: float


class Rules:
    def __init__(self, settings: Settings) -> None:
        # Pinned values of one factor mean something else beside a second factor.
        is_basic = settings.fix and settings.fix.keys() <= set(get_model(DEFAULT_MODEL).names)
        default = settings.model or (DEFAULT_MODEL if is_basic else DAEMON_MODEL)
        model = get_model(default)
        self._default = Rule(model, model.check_some(settings.fix), settings.periods_per_year)
        self._by_pattern: list[tuple[str, Rule]] = []
        for given in settings.assets:
            model = get_model(given.model or default)
            inherited = {name: value for name, value in settings.fix.items() if name in model.names}
            fixed = model.check_some(inherited if given.fix is None else given.fix)
            periods = given.periods_per_year or settings.periods_per_year
            self._by_pattern.append((given.pattern, Rule(model, fixed, periods)))

    def for_asset(self, name: str) -> Rule:
        return next((rule for pattern, rule in self._by_pattern if fnmatchcase(name, pattern)), self._default)

    def models(self) -> list[Model]:
        rules = [self._default, *(rule for _, rule in self._by_pattern)]
        return list({rule.model.name: rule.model for rule in rules}.values())
