"""Models by name. Algorithms take a `Model` and never name one.

A name is a base, features with hyphens, and regressors with plus signs: `sv2-t-leverage+weekday`.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

from volkernels.models.additions import Jumping, Noisy
from volkernels.models.affine import affine
from volkernels.models.base import Model
from volkernels.models.errors import Errors, Normal, SkewedStudent, Student
from volkernels.models.logarithmic import logarithmic
from volkernels.models.measure import PARAMETERS as MEASURE_PARAMETERS
from volkernels.models.news import news
from volkernels.models.observations import InMean, Observation, SameDay, Scaled
from volkernels.models.processes import Autoregression, Factors, LongMemory, Process
from volkernels.models.regressors import Regressors

ERROR_LAWS: dict[str, Errors] = {
    "": Normal(),
    "t": Student(),
    "skew-t": SkewedStudent(),
}
"""The laws of errors, by their word in a model's name. A name without one has normal errors."""

_EXAMPLES = (
    *("sv", "sv-t", "sv-leverage", "sv-t-leverage", "sv-skew-t-leverage", "sv-jpr"),
    *("sv2", "sv2-leverage", "sv2-jpr", "sv2-hybrid"),
    *("sv-ar", "sv-noise", "sv-mean", "sv-log-mean", "sv-jump", "affine", "sv-long-memory"),
    *("sv-t-news", "sv2-skew-t-news", "sv-t-leverage-measure", "sv2-skew-t-news-measure"),
)


class Features(NamedTuple):
    """The words of a model's name, by kind. A kind that the name leaves out is empty."""

    base: str
    errors: str = ""
    timing: str = ""
    addition: str = ""
    memory: str = ""
    measure: str = ""


def _kinds_by_word() -> dict[str, str]:
    words = {
        "errors": [word for word in ERROR_LAWS if word],
        "timing": ["leverage", "jpr", "hybrid", "news"],
        "addition": ["mean", "log-mean", "noise", "jump"],
        "memory": ["ar", "ar2", "ar3", "ar4", "long-memory"],
        "measure": ["measure"],
    }
    return {word: kind for kind in words for word in words[kind]}


def features_of(name: str) -> Features:
    """Split a model's name into its words, and leave out its regressors.

    Raises ValueError for an unknown word, or for two words of one kind.
    """
    core = name.partition("+")[0]
    base, hyphen, rest = core.partition("-")
    kinds = _kinds_by_word()
    chosen: dict[str, str] = {}
    unread = f"{rest}-" if hyphen else ""
    while fitting := [word for word in kinds if unread.startswith(f"{word}-")]:
        word = max(fitting, key=len)  # one word may begin with another
        if kinds[word] in chosen:
            break
        chosen[kinds[word]] = word
        unread = unread.removeprefix(f"{word}-")
    if unread or base not in ("sv", "sv2", "affine"):
        raise ValueError(
            f"unknown model {core!r}; choose from {', '.join(MODEL_NAMES)}, or combine their features"
        )
    return Features(base, **chosen)


def _registered_names() -> tuple[str, ...]:
    shown = {features_of(name).errors for name in _EXAMPLES}
    return (*_EXAMPLES, *(f"sv-{word}" for word in ERROR_LAWS if word not in shown))


MODEL_NAMES = _registered_names()
"""The models that are listed to users, with one at least for each law of errors. Their features combine."""


def _check_combination(name: str, features: Features) -> None:
    base, errors, timing, addition, memory, measure = features
    for broken, reason in (
        (timing == "hybrid" and base != "sv2", "hybrid timing needs two factors"),
        (memory and base != "sv", "ar and long-memory replace the one factor of sv"),
        (timing == "news" and (addition or memory), "news combines with errors and regressors alone"),
        (measure and base == "affine", "a measure needs h to be the log variance"),
        (timing and base == "affine", "affine always has leverage"),
        (
            timing in ("jpr", "hybrid") and (errors or addition or memory),
            "same-day timing needs plain normal errors",
        ),
        (
            addition in ("noise", "jump") and (errors or timing or base == "affine"),
            "noise and jumps need normal errors and no leverage",
        ),
    ):
        if broken:
            raise ValueError(f"there is no model {name}: {reason}")


@functools.lru_cache(maxsize=256)
def get_model(name: str) -> Model:
    """Build the model with this name. Raises ValueError, with the reason, if there is none."""
    features = features_of(name)
    _check_combination(name.partition("+")[0], features)
    model = _of_returns(name, features)
    return replace(model, parameters=(*model.parameters, *MEASURE_PARAMETERS)) if features.measure else model


def _of_returns(name: str, features: Features) -> Model:
    """The model, but for the parameters of its measure."""
    base, law, timing, addition, memory, measure = features
    terms = name.split("+")[1:]
    errors = ERROR_LAWS[law]
    if addition in ("mean", "log-mean"):
        terms = ["lag", *terms]
    regressors = replace(Regressors.parse(terms), has_measure=bool(measure))
    factors = ("", "2") if base == "sv2" else ("",)
    if timing == "news":
        return news(name, len(factors), errors, regressors)
    same_day = {"jpr": factors, "hybrid": ("2",)}.get(timing, ())
    observations: dict[str, Observation] = {
        "": SameDay(same_day) if same_day else Scaled(errors),
        "mean": InMean(errors, linear=False),
        "log-mean": InMean(errors, linear=True),
        "noise": Noisy(),
        "jump": Jumping(),
    }
    if base == "affine":
        return affine(name, observations[addition], regressors)
    leverage = bool(timing)
    process: Process
    if memory == "long-memory":
        process = LongMemory(leverage)
    elif memory:
        process = Autoregression(int(memory.removeprefix("ar") or 2), leverage)
    else:
        process = Factors(factors, leverage, same_day)
    return logarithmic(name, process, observations[addition], regressors)
