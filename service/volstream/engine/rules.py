"""Which model, pinned parameters and annualisation the settings give an asset."""

from fnmatch import fnmatchcase
from typing import NamedTuple

from volkernels.models import get_model
from volkernels.models.base import Model, Params
from volstream.settings import Settings


class Rule(NamedTuple):
    model: Model
    fixed: Params
    periods_per_year: float


class Rules:
    def __init__(self, settings: Settings) -> None:
        model = get_model(settings.model)
        self._default = Rule(model, model.check_some(settings.fix), settings.periods_per_year)
        self._by_pattern: list[tuple[str, Rule]] = []
        for given in settings.assets:
            model = get_model(given.model or settings.model)
            inherited = {name: value for name, value in settings.fix.items() if name in model.names}
            fixed = model.check_some(inherited if given.fix is None else given.fix)
            periods = given.periods_per_year or settings.periods_per_year
            self._by_pattern.append((given.pattern, Rule(model, fixed, periods)))

    def for_asset(self, name: str) -> Rule:
        return next((rule for pattern, rule in self._by_pattern if fnmatchcase(name, pattern)), self._default)

    def models(self) -> list[Model]:
        rules = [self._default, *(rule for _, rule in self._by_pattern)]
        return list({rule.model.name: rule.model for rule in rules}.values())
