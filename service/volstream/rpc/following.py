"""Keeps the gateway's mirror current."""

from collections.abc import Collection

from volstream.engine.rules import AssetRules
from volstream.gateway.link import Estimates, Link
from volstream.queries.context import Context


class Following:
    """Sends each change of the assets that one gateway follows. The others' changes cost a look-up."""

    def __init__(self, link: Link, context: Context) -> None:
        self._link, self._context, self._rules = link, context, AssetRules(context.settings)
        self._has_peers: dict[str, bool] = {}
        """Of each followed asset."""

    def follow(self, names: list[str]) -> None:
        """Send these assets' estimates, now and after each change."""
        self._has_peers.update((name, bool(self._rules.for_asset(name).peers)) for name in names)
        self._send(names, absent=b"", answers_follow=True)

    def unfollow(self, names: list[str]) -> None:
        """Send no more of these."""
        for name in names:
            del self._has_peers[name]

    def note_change(self, names: Collection[str], deleted: bool) -> None:
        """It sends at once, so that no reply and no metric can tell of a change before the mirror has it."""
        if self._has_peers and (followed := list(filter(self._has_peers.__contains__, names))):
            self._send(followed, absent=None if deleted else b"", answers_follow=False)

    def _send(self, names: list[str], absent: bytes | None, answers_follow: bool) -> None:
        encoded, splits = self._context.local.encoded, self._context.partitions.splits
        by_name = {name: encoded(name) or absent for name in names}
        unsettled = [name for name in names if self._has_peers[name] or name in splits]
        self._link.send(Estimates(by_name, unsettled, answers_follow))
