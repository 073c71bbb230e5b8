"""Which model, pinned parameters and annualisation the settings give an asset."""

from collections.abc import Collection
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from volkernels.models import get_model
from volkernels.models.base import Model, Params
from volstream import durations, limits
from volstream.engine import timetables
from volstream.settings import DAEMON_MODEL, DEFAULT_MODEL, LINEAR_MODEL, MEASURED_MODEL, AssetRule, Settings

_SHORTEST_BAR, _LONGEST_BAR = 10**6, 86_400 * 10**9


def as_special_case(model: Model, params: Params) -> Params:
    """All the parameters of `sv-t-leverage`, given for the linear model, switch its other features off."""
    if model.name == LINEAR_MODEL and params.keys() == set(get_model(DEFAULT_MODEL).names):
        return params | {"phi2": (params["phi"] - 1) / 2, "sigma_v2": 1e-3, "rho2": 0.0, "skew": 0.0}
    return params


def _first_with(pinned: Collection[str], models: Collection[str]) -> str:
    """The first of these models that has every pinned parameter, or "" if none has or none is pinned.

    A pinned value means something else beside a second factor or news, so it keeps the simpler model.
    """
    return next((name for name in models if pinned and set(pinned) <= set(get_model(name).names)), "")


class Rule(NamedTuple):
    """What the settings say about one asset."""

    model: Model
    fixed: Params
    periods_per_year: float
    is_default: bool = False
    """Whether nothing in the settings chose the model."""
    timetable: str = ""
    """The name of its calendar and zone."""
    bar: int = 0
    """In nanoseconds, like `lateness`. 0 means that prices are not sampled."""
    lateness: int = 0
    corrections: bool = False
    differences: bool = False
    measures: bool = True
    peers: str = ""

    def allows(self, model: Model) -> bool:
        """Whether an asset may run on this model. The default has the linear one and the measured one."""
        others = (LINEAR_MODEL, MEASURED_MODEL) if self.measures else (LINEAR_MODEL,)
        return model.name == self.model.name or (self.is_default and model.name in others)

    def model_of(self, names: Collection[str]) -> Model | None:
        """The allowed model, if any, of which these are all the parameters, or those of a special case."""
        for whole in (DAEMON_MODEL, MEASURED_MODEL, LINEAR_MODEL, DEFAULT_MODEL):
            name = LINEAR_MODEL if whole == DEFAULT_MODEL else whole
            if set(names) == set(get_model(whole).names) and self.allows(get_model(name)):
                return get_model(name)
        return None


def _timetable(calendar: str | None, timezone: str | None) -> str:
    name = timetables.name_of(calendar or "", timezone or "")
    timetables.installed(name)
    return name


def _feed_rules(settings: Settings, given: AssetRule | None = None) -> dict[str, Any]:
    """The fields of a rule that say how ticks are read. What the asset's rule leaves out, it inherits."""
    chosen = {
        name: getattr(settings if getattr(given, name, None) is None else given, name)
        for name in ("bar", "lateness", "corrections", "differences", "measures", "peers")
    }
    bar = durations.nanoseconds(chosen["bar"], "bar") if chosen["bar"] else 0
    lateness = durations.nanoseconds(chosen["lateness"], "lateness")
    if chosen["bar"] and not _SHORTEST_BAR <= bar <= _LONGEST_BAR:
        raise ValueError(f"bar must lie between 1ms and 1d, not {chosen['bar']}")
    if bar and lateness > limits.OPEN_BARS * bar:
        raise ValueError(f"lateness, which is {chosen['lateness']}, may be at most {limits.OPEN_BARS} bars")
    return chosen | {"bar": bar, "lateness": lateness}


class AssetRules:
    """Finds each asset's rule. Making it checks the settings' models, pinned values, calendars and zones."""

    def __init__(self, settings: Settings) -> None:
        chosen = settings.model or _first_with(settings.fix, (DEFAULT_MODEL, LINEAR_MODEL))
        model = get_model(chosen or DAEMON_MODEL)
        self._default = default = Rule(
            model=model,
            fixed=model.check_some(settings.fix),
            periods_per_year=settings.periods_per_year,
            is_default=not chosen,
            timetable=_timetable(settings.calendar, settings.timezone),
            **_feed_rules(settings),
        )
        self._by_pattern: list[tuple[str, Rule]] = []
        for given in settings.assets:
            name = given.model or chosen or _first_with(given.fix or {}, (LINEAR_MODEL,))
            model = get_model(name or DAEMON_MODEL)
            inherited = {name: value for name, value in settings.fix.items() if name in model.names}
            has_own_hours = given.calendar is not None or given.timezone is not None
            rule = Rule(
                model=model,
                fixed=model.check_some(inherited if given.fix is None else given.fix),
                periods_per_year=given.periods_per_year or settings.periods_per_year,
                is_default=not name,
                timetable=_timetable(given.calendar, given.timezone) if has_own_hours else default.timetable,
                **_feed_rules(settings, given),
            )
            self._by_pattern.append((given.pattern, rule))

    def for_asset(self, name: str) -> Rule:
        """That of the first pattern that matches."""
        return next((rule for pattern, rule in self._by_pattern if fnmatchcase(name, pattern)), self._default)

    def all(self) -> list[Rule]:
        """Every rule, the default first."""
        return [self._default, *(rule for _, rule in self._by_pattern)]

    def models(self) -> list[Model]:
        """Those that some rule gives, each once."""
        return list({rule.model.name: rule.model for rule in self.all()}.values())
