"""The registry of models. Algorithms take a `Model` and never name one."""

from volkernels.models.base import Model
from volkernels.models.normal import Normal
from volkernels.models.one_factor import one_factor
from volkernels.models.student import Student

MODELS: dict[str, Model] = {
    model.name: model
    for model in (
        one_factor("sv", Normal, leverage=False),
        one_factor("sv-t", Student, leverage=False),
        one_factor("sv-leverage", Normal, leverage=True),
        one_factor("sv-t-leverage", Student, leverage=True),
    )
}


def get_model(name: str) -> Model:
    if name not in MODELS:
        raise ValueError(f"unknown model {name!r}; choose from {', '.join(MODELS)}")
    return MODELS[name]
