"""A data directory: opening it, and recovering a shard from it."""

import contextlib
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import msgspec

from volstream.embedded.sqlite import LOG_FILE, STATE_FILE, Log, State, lock_directory
from volstream.engine.engine import Engine
from volstream.errors import CannotStart
from volstream.settings import Basket
from volstream.store.records import DamagedState, NotCommitted, Store, whole_snapshot
from volstream.store.shard import Shard


class DataDirectory:
    """Holds the directory's lock from the start, so that a second user is refused at once."""

    log: Log
    state: State

    def __init__(self, path: Path) -> None:
        self.path, self._files = path, contextlib.ExitStack()
        self._files.enter_context(lock_directory(path))

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, NotCommitted) as error:
            raise CannotStart(f"cannot open the data in {self.path}: {error}") from None
        except (DamagedState, sqlite3.DatabaseError, UnicodeError) as error:
            advice = "Restore the directory from a backup, or move it aside to start empty"
            raise CannotStart(f"the data in {self.path} is damaged: {error}. {advice}") from None

    def open(self) -> None:
        """Open both files, or create them. Raises CannotStart with the reason."""
        with self._explaining():
            self.log = self._files.enter_context(contextlib.closing(Log(self.path)))
            self.state = self._files.enter_context(contextlib.closing(State(self.path)))

    async def recover(self, new_shard: Callable[[int, Store, str], Shard]) -> tuple[Shard, list[Basket]]:
        """Load the snapshot into a new shard, and replay the log after it. Also gives the stored baskets."""
        with self._explaining():
            log, shard = self.log, new_shard(0, self.state, self.log.identity)
            stored = await self.state.load()
            is_new = not stored
            await shard.restore(stored, log.end)
            if not log.first <= shard.position <= log.end:
                held = f"{LOG_FILE} holds {log.first} to {log.end}"
                raise DamagedState(f"{STATE_FILE} is at record {shard.position}, but {held}")
            for record in log.read(shard.position):
                await shard.ingest([record], record.offset + 1)
            if shard.replaying:
                raise DamagedState(f"{LOG_FILE} ends before a change that {STATE_FILE} records")
            if is_new:
                await shard.checkpoint(force=True)  # ties the two files together
            return shard, [msgspec.msgpack.decode(encoded, type=Basket) for encoded in self.state.baskets()]

    async def replace(self, engine: Engine, baskets: Iterable[Basket]) -> None:
        """Store a whole engine in place of whatever the directory held, all or nothing."""
        with self._explaining():
            encoded = {basket.name: msgspec.msgpack.encode(basket) for basket in baskets}
            await self.state.replace(whole_snapshot(engine, self.log.identity, self.log.end), encoded)
            await self.log.trim(self.log.end)

    def close(self) -> None:
        """Close the files, and give up the lock."""
        self._files.close()
