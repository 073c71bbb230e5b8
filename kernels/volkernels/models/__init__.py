"""Models by name. Algorithms take a `Model` and never name one.

A name is a base, features with hyphens, and regressors with plus signs: `sv2-t-leverage+weekday`.
"""

import functools
import re

from volkernels.models.additions import Jumping, Noisy
from volkernels.models.affine import affine
from volkernels.models.base import Model
from volkernels.models.errors import Errors, Normal, SkewedStudent, Student
from volkernels.models.logarithmic import logarithmic
from volkernels.models.news import news
from volkernels.models.observations import InMean, Observation, SameDay, Scaled
from volkernels.models.processes import Autoregression, Factors, LongMemory, Process
from volkernels.models.regressors import Regressors

MODEL_NAMES = (
    *("sv", "sv-t", "sv-leverage", "sv-t-leverage", "sv-skew-t-leverage", "sv-jpr"),
    *("sv2", "sv2-leverage", "sv2-jpr", "sv2-hybrid"),
    *("sv-ar", "sv-noise", "sv-mean", "sv-log-mean", "sv-jump", "affine", "sv-long-memory"),
    *("sv-t-news", "sv2-skew-t-news"),
)
"""The registered models. Other combinations of their features work too."""

_FEATURES = {
    "errors": "t|skew-t",
    "timing": "leverage|jpr|hybrid|news",
    "addition": "mean|log-mean|noise|jump",
    "memory": "ar[2-4]?|long-memory",
}
_ERRORS: dict[str, Errors] = {"": Normal(), "t": Student(), "skew-t": SkewedStudent()}


def _features(name: str) -> tuple[str, dict[str, str]]:
    base, _, rest = name.partition("-")
    chosen = dict.fromkeys(_FEATURES, "")
    pattern = re.compile(
        "(?:" + "|".join(f"(?P<{kind}>{words})" for kind, words in _FEATURES.items()) + ")(?:-|$)"
    )
    while (found := pattern.match(rest)) and found.lastgroup and not chosen[found.lastgroup]:
        chosen[found.lastgroup], rest = found[found.lastgroup], rest[found.end() :]
    if rest or name.endswith("-") or base not in ("sv", "sv2", "affine"):
        raise ValueError(
            f"unknown model {name!r}; choose from {', '.join(MODEL_NAMES)}, or combine their features"
        )
    return base, chosen


def _check(name: str, base: str, errors: str, timing: str, addition: str, memory: str) -> None:
    for broken, reason in (
        (timing == "hybrid" and base != "sv2", "hybrid timing needs two factors"),
        (memory and base != "sv", "ar and long-memory replace the one factor of sv"),
        (timing == "news" and (addition or memory), "news combines with errors and regressors alone"),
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
    core, *terms = name.split("+")
    base, features = _features(core)
    _check(core, base, **features)
    errors, timing, addition, memory = features.values()
    regressors = Regressors.parse(["lag"] * addition.endswith("mean") + terms)
    factors = ("", "2") if base == "sv2" else ("",)
    if timing == "news":
        return news(name, len(factors), _ERRORS[errors], regressors)
    same_day = {"jpr": factors, "hybrid": ("2",)}.get(timing, ())
    observations: dict[str, Observation] = {
        "": SameDay(same_day) if same_day else Scaled(_ERRORS[errors]),
        "mean": InMean(_ERRORS[errors], linear=False),
        "log-mean": InMean(_ERRORS[errors], linear=True),
        "noise": Noisy(),
        "jump": Jumping(),
    }
    if base == "affine":
        return affine(name, observations[addition], regressors)
    process: Process = Factors(factors, bool(timing), same_day)
    if memory:
        process = (
            LongMemory(bool(timing))
            if memory == "long-memory"
            else Autoregression(int(memory[2:] or 2), bool(timing))
        )
    return logarithmic(name, process, observations[addition], regressors)
