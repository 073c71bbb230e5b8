"""The baskets that are defined."""

from collections.abc import Iterable, Mapping

from volstream.settings import Basket


class Catalogue:
    """The baskets of the settings, which cannot be changed, and those that were stored at run time."""

    def __init__(self, configured: Iterable[Basket]) -> None:
        self.configured: Mapping[str, Basket] = {basket.name: basket for basket in configured}
        self._stored: dict[str, Basket] = {}
        self._all = dict(self.configured)
        self.stored: Mapping[str, Basket] = self._stored
        self.all: Mapping[str, Basket] = self._all
        """By name. The settings win over a stored basket of the same name."""

    def put(self, name: str, basket: Basket | None) -> None:
        """Note a change that is durable already. None deletes."""
        for baskets in (self._stored,) if name in self.configured else (self._stored, self._all):
            if basket is None:
                baskets.pop(name, None)
            else:
                baskets[name] = basket
