"""The order in which assets are refitted."""

from collections import OrderedDict
from typing import Generic, TypeVar

Key = TypeVar("Key")


class RefitQueue(Generic[Key]):
    """Holds an asset once, however often it is added. Two first-come lanes take turns, so none starves."""

    def __init__(self) -> None:
        self._urgent: OrderedDict[Key, None] = OrderedDict()
        self._routine: OrderedDict[Key, None] = OrderedDict()
        self._urgent_turn = True

    def __len__(self) -> int:
        return len(self._urgent.keys() | self._routine.keys())

    def __bool__(self) -> bool:
        return bool(self._urgent or self._routine)

    def __contains__(self, key: Key) -> bool:
        return key in self._urgent or key in self._routine

    def add(self, key: Key, *, urgent: bool) -> None:
        # An asset that turns urgent also keeps its place in the routine lane.
        (self._urgent if urgent else self._routine).setdefault(key)

    def discard(self, key: Key) -> None:
        self._urgent.pop(key, None)
        self._routine.pop(key, None)

    def pop(self) -> Key:
        lane = self._urgent if self._urgent and (self._urgent_turn or not self._routine) else self._routine
        self._urgent_turn = lane is self._routine
        key = next(iter(lane))
        self.discard(key)
        return key
