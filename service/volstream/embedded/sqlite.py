"""The embedded store: a log of published records, and the snapshots, each in an SQLite file.

They are separate files so that writing a snapshot never delays a publisher.
"""

import asyncio
import fcntl
import sqlite3
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import IO, NamedTuple, TypeVar

from volstream import limits
from volstream.engine.snapshot import Write
from volstream.errors import CannotStart
from volstream.feeds.decode import Rejection
from volstream.store.records import FORMAT, DamagedState, NotCommitted, seal, unseal

LOG_FILE, STATE_FILE = "log.sqlite", "state.sqlite"
_LOG_TABLES = """
    CREATE TABLE log (offset INTEGER PRIMARY KEY, timestamp INTEGER NOT NULL, value BLOB NOT NULL);
    CREATE TABLE bounds (identity TEXT NOT NULL, first INTEGER NOT NULL, next INTEGER NOT NULL);
    INSERT INTO bounds VALUES ('{identity}', 0, 0);
"""
_STATE_TABLES = """
    CREATE TABLE state (key BLOB PRIMARY KEY, value BLOB NOT NULL);
    CREATE TABLE baskets (key BLOB PRIMARY KEY, value BLOB NOT NULL);
    CREATE TABLE rejected (
        id INTEGER PRIMARY KEY, reason TEXT, detail TEXT,
        offset INTEGER, timestamp INTEGER, key BLOB, payload BLOB
    );
"""
Result = TypeVar("Result")


class LogRecord(NamedTuple):
    """One call of `Publish`, with the fields of a Kafka record."""

    offset: int
    timestamp: int
    value: bytes
    key: None = None


def lock_directory(directory: Path) -> IO[bytes]:
    """Held until the file is closed or the process ends."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock = (directory / "lock").open("ab")
    except OSError as error:
        raise CannotStart(f"cannot write to the data directory {directory}: {error.strerror}") from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise CannotStart(f"another daemon is using the data directory {directory}") from None
    return lock


class _Database:
    """One file, used from one thread of its own."""

    def __init__(self, path: Path, tables: str) -> None:
        self._name = path.name
        self._thread = ThreadPoolExecutor(1, thread_name_prefix=path.stem)
        self._db = sqlite3.connect(path, check_same_thread=False)
        try:
            version = self._db.execute("PRAGMA user_version").fetchone()[0]
            if not 0 <= version <= FORMAT:
                raise DamagedState(f"{path.name} has format {version}, and this release reads 1 to {FORMAT}")
            for pragma in ("journal_mode = WAL", "synchronous = FULL", "journal_size_limit = 16000000"):
                self._db.execute(f"PRAGMA {pragma}")
            if version == 0:
                self._db.executescript(f"BEGIN; {tables} PRAGMA user_version = {FORMAT}; COMMIT;")
            elif version < FORMAT:  # the tables are the same, and each record names its own format
                self._db.execute(f"PRAGMA user_version = {FORMAT}")
        except BaseException:
            self._db.close()
            raise

    async def _run(self, work: Callable[[], Result]) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    async def _transact(self, work: Callable[[], object]) -> None:
        def transaction() -> None:
            try:
                with self._db:
                    work()
            except sqlite3.OperationalError as error:
                raise NotCommitted(f"cannot write {self._name}: {error}") from None

        await self._run(transaction)

    def close(self) -> None:
        self._thread.shutdown()
        self._db.close()


class Log(_Database):
    """The input of a daemon without Kafka."""

    def __init__(self, directory: Path) -> None:
        super().__init__(directory / LOG_FILE, _LOG_TABLES.format(identity=uuid.uuid4()))
        identity, first, end = self._db.execute("SELECT * FROM bounds").fetchone()
        self.identity, self.first, self.end = f"log {identity}", int(first), int(end)

    async def append(self, values: list[bytes], timestamp: int) -> list[LogRecord]:
        """Returns once the records are on disk. One call at a time."""
        records = [LogRecord(self.end + index, timestamp, value) for index, value in enumerate(values)]

        def insert() -> None:
            rows = (
                (r.offset, r.timestamp, seal(b"%d/%d" % (r.offset, r.timestamp), r.value)) for r in records
            )
            self._db.executemany("INSERT OR REPLACE INTO log VALUES (?, ?, ?)", rows)
            self._db.execute("UPDATE bounds SET next = ?", (self.end + len(records),))

        await self._transact(insert)
        self.end += len(records)
        return records

    def read(self, first: int) -> Iterator[LogRecord]:
        rows = self._db.execute("SELECT * FROM log WHERE offset >= ? ORDER BY offset", (first,))
        for expected in range(first, self.end):
            offset, timestamp, sealed = rows.fetchone() or (None, 0, b"")
            if offset != expected:
                raise DamagedState(f"record {expected} is missing from {LOG_FILE}")
            yield LogRecord(offset, timestamp, bytes(unseal(b"%d/%d" % (offset, timestamp), sealed)))
        rows.close()

    async def probe(self) -> None:
        """Raises NotCommitted if the file still cannot be written."""
        await self._transact(lambda: self._db.execute(f"PRAGMA user_version = {FORMAT}"))

    async def trim(self, first: int) -> None:
        def delete() -> None:
            self._db.execute("DELETE FROM log WHERE offset < ?", (first,))
            self._db.execute("UPDATE bounds SET first = ?", (first,))

        if first > self.first:
            await self._transact(delete)
            self.first = first


class State(_Database):
    """Snapshots, the journal, baskets and rejected records."""

    def __init__(self, directory: Path) -> None:
        super().__init__(directory / STATE_FILE, _STATE_TABLES)

    async def load(self) -> dict[bytes, bytes]:
        return await self._run(lambda: dict(self._db.execute("SELECT key, value FROM state")))

    def _write(self, table: str, writes: list[Write]) -> None:
        self._db.executemany(f"DELETE FROM {table} WHERE key = ?", ((k,) for k, v in writes if v is None))
        self._db.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?)", (w for w in writes if w[1]))

    async def commit(self, writes: list[Write], rejections: list[Rejection], position: int) -> None:
        def write() -> None:
            self._write("state", writes)
            if rejections:
                latest = rejections[-limits.STORED_REJECTIONS :]
                rows = ((r.reason, r.detail, r.offset, r.timestamp, r.key, r.payload) for r in latest)
                self._db.executemany("INSERT INTO rejected VALUES (NULL, ?, ?, ?, ?, ?, ?)", rows)
                newest = "(SELECT max(id) FROM rejected)"
                self._db.execute(
                    f"DELETE FROM rejected WHERE id <= {newest} - ?", (limits.STORED_REJECTIONS,)
                )

        await self._transact(write)

    async def replace(self, writes: list[Write], baskets: dict[str, bytes]) -> None:
        """Hold these records and encoded baskets, and no others."""

        def write() -> None:
            self._db.execute("DELETE FROM state")
            self._db.execute("DELETE FROM baskets")
            self._write("state", writes)
            self._write("baskets", [(name.encode(), seal(name.encode(), b)) for name, b in baskets.items()])

        await self._transact(write)

    def baskets(self) -> list[memoryview]:
        return [unseal(key, value) for key, value in self._db.execute("SELECT key, value FROM baskets")]

    async def save_basket(self, name: str, encoded: bytes | None) -> None:
        key = name.encode()
        await self._transact(lambda: self._write("baskets", [(key, encoded and seal(key, encoded))]))


def read_rejections(directory: Path, limit: int) -> list[Rejection]:
    """The latest rejections, oldest first. Safe while a daemon runs."""
    path = directory.resolve() / STATE_FILE
    if not path.exists():
        raise ValueError(f"{directory} is not a data directory: it has no {STATE_FILE}")
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
            rows = db.execute("SELECT * FROM rejected ORDER BY id DESC LIMIT ?", (limit,)).fetchall()
    except sqlite3.DatabaseError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return [Rejection(*row[1:]) for row in reversed(rows)]
