"""Why the daemon is not ready, if it is not."""

from collections.abc import Mapping


class Readiness:
    """Each part of the daemon reports its own problem, and clears it. With none left, the daemon is ready."""

    def __init__(self) -> None:
        self._problems = {"start": "starting"}

    @property
    def problems(self) -> Mapping[str, str]:
        """By the part that reported each."""
        return self._problems

    def report(self, part: str, problem: str) -> bool:
        """Says whether that is news."""
        is_news, self._problems[part] = self._problems.get(part) != problem, problem
        return is_news

    def clear(self, part: str) -> bool:
        """Says whether the part had a problem."""
        return self._problems.pop(part, None) is not None
