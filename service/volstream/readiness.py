"""Why the daemon is not ready, if it is not."""

from collections.abc import Mapping


class Readiness:
    """Each part of the daemon reports its own problem, and clears it. With none left, the daemon is ready."""

    def __init__(self) -> None:
        self._problems = {"start": "starting"}

    @property
    def problems(self) -> Mapping[str, str]:
        """A live view of the problems, by the part that reported each."""
        return self._problems

    def report(self, part: str, problem: str) -> bool:
        """Note a part's problem. Gives whether it is a new one, and so worth a line in the log."""
        is_news, self._problems[part] = self._problems.get(part) != problem, problem
        return is_news

    def clear(self, part: str) -> bool:
        """Note that a part works again. Gives whether it had a problem."""
        return self._problems.pop(part, None) is not None
