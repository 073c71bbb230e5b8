"""All that the settings say about how to read records."""

import functools
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase

from volstream.feeds import presets
from volstream.feeds.layout import Layout
from volstream.feeds.registry import Registry
from volstream.settings import FieldPaths, Settings


def _has_corrections(settings: Settings, asset: str) -> bool:
    own = next((rule.corrections for rule in settings.assets if fnmatchcase(asset, rule.pattern)), None)
    return settings.corrections if own is None else own


class Feed:
    """The layouts to try on a record, in order, and the registry that knows framed records' schemas.

    Plain ticks are read whatever the layouts are, so a feed with none reads only those.
    """

    def __init__(
        self,
        layouts: Sequence[FieldPaths] = (),
        registry: Registry | None = None,
        takes_unfinished: Callable[[str], bool] = lambda asset: False,
    ) -> None:
        bare = [Layout(given, "", takes_unfinished) for given in layouts]
        wrapped = [Layout(one, one.envelope + ".", takes_unfinished) for one in layouts if one.envelope]
        self.layouts, self.registry = bare + wrapped, registry

    @staticmethod
    def of(settings: Settings) -> "Feed":
        """Raises a ValueError that names the setting at fault."""
        registry = Registry(settings) if settings.schema_registry else None
        corrects = functools.partial(_has_corrections, settings)
        return Feed(presets.layouts(settings.feed, settings.fields), registry, corrects)
