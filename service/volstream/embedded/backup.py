"""Backing up a data directory, whether or not a daemon is using it, and restoring one."""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from volstream.embedded.sqlite import LOG_FILE, STATE_FILE, Log, lock_directory
from volstream.errors import CannotStart
from volstream.store.archive import About, Archive, sync
from volstream.store.records import MANIFEST, DamagedState, Inventory

_FILES = (LOG_FILE, STATE_FILE)
_ATTEMPTS = 100


def _reader(path: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True, isolation_level=None))


def _manifest(state: sqlite3.Connection) -> list[tuple[bytes]]:
    return state.execute("SELECT value FROM state WHERE key = ?", (MANIFEST,)).fetchall()


def _copy_at_one_moment(directory: Path, target: Path) -> bool:
    """Says whether it could. A transaction holds each file as it was at the transaction's first read."""
    with _reader(directory / STATE_FILE) as state, _reader(directory / LOG_FILE) as log:
        state.execute("BEGIN")
        manifest = _manifest(state)
        log.execute("BEGIN")
        log.execute("SELECT * FROM bounds").fetchall()
        with _reader(directory / STATE_FILE) as later:
            if _manifest(later) != manifest:  # then the log may have been trimmed past our snapshot
                return False
        for source, name in ((log, LOG_FILE), (state, STATE_FILE)):
            with closing(sqlite3.connect(target / name)) as copy:
                source.backup(copy)
    return True


def _check(directory: Path) -> None:
    """Raise DamagedState unless the snapshot is whole, and the log goes on from it."""
    with closing(Log(directory)) as log, closing(sqlite3.connect(directory / STATE_FILE)) as state:
        inventory = Inventory(log.identity)
        inventory.open(dict(state.execute("SELECT key, value FROM state")))
        if not log.first <= inventory.manifest.position <= log.end:
            raise DamagedState(f"{LOG_FILE} does not go on from {STATE_FILE}")
        for _ in log.read(inventory.manifest.position):
            pass


def back_up(directory: Path, archive: Archive) -> About:
    """It holds every tick whose `Publish` had returned when it began."""
    if missing := [name for name in _FILES if not (directory / name).exists()]:
        raise ValueError(f"{directory} is not a data directory: it has no {missing[0]}")
    with tempfile.TemporaryDirectory(dir=Path(str(archive.filename)).parent) as folder:
        try:
            if not any(_copy_at_one_moment(directory, Path(folder)) for _ in range(_ATTEMPTS)):
                raise ValueError(f"the daemon commits to {directory} without a pause; try again")
            _check(Path(folder))
        except (sqlite3.DatabaseError, DamagedState) as error:
            raise ValueError(f"cannot back up {directory}: {error}") from None
        for name in _FILES:
            archive.write(Path(folder, name), name)
    archive.describe(about := About("data directory", partitions=1))
    return about


def restore(archive: Archive, directory: Path) -> About:
    """Into a directory that holds no data."""
    about = archive.about("data directory")
    try:
        lock = lock_directory(directory)
    except CannotStart as error:
        raise ValueError(str(error)) from None
    with lock, tempfile.TemporaryDirectory(dir=directory) as folder:
        if any(path.name.startswith(_FILES) for path in directory.iterdir()):
            raise ValueError(f"{directory} holds data already. Move it aside, or choose another --data-dir")
        try:
            archive.extractall(folder, _FILES)
            _check(Path(folder))
        except (KeyError, sqlite3.DatabaseError) as error:
            raise DamagedState(str(error)) from None
        # The state first: if this is cut short, a daemon refuses a state without its log.
        for name in (STATE_FILE, LOG_FILE):
            sync(Path(folder, name))
            Path(folder, name).rename(directory / name)
        sync(directory)
    return about
