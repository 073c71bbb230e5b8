"""A backup: one zip file, which says what it is a backup of."""

import contextlib
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import msgspec

from volstream.store.records import FORMAT, DamagedState

_ABOUT = "volstream-backup.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, msgspec.DecodeError, DamagedState)


class About(msgspec.Struct, frozen=True):
    """What a backup holds."""

    kind: Literal["data directory", "Kafka group"]
    partitions: int
    topic: str = ""
    format: int = FORMAT


class Archive(zipfile.ZipFile):
    """An open backup."""

    def describe(self, about: About) -> None:
        """Note what it holds."""
        self.writestr(_ABOUT, msgspec.json.encode(about))

    def about(self, kind: str) -> About:
        """What it holds. Raises a ValueError unless that is of this kind, and whole."""
        if _ABOUT not in self.namelist():
            raise ValueError(f"{self.filename} is not a backup of volstream")
        about = msgspec.json.decode(self.read(_ABOUT), type=About)
        if about.kind != kind:
            raise ValueError(f"{self.filename} is a backup of a {about.kind}, and cannot go into a {kind}")
        if about.format > FORMAT:
            raise ValueError(
                f"{self.filename} has format {about.format}, and this release reads 1 to {FORMAT}"
            )
        if damaged := self.testzip():
            raise DamagedState(f"{damaged} fails its checksum")
        return about


def sync(path: Path) -> None:
    """Wait until a file, or a directory's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Archive]:
    """The file appears only once it is whole, and only its owner may read it."""
    if path.exists():
        raise ValueError(f"{path} exists already")
    if not path.parent.is_dir():
        raise ValueError(f"there is no directory {path.parent}")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".backup-") as folder:
        (draft := Path(folder, path.name)).touch(0o600)
        with Archive(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            yield archive
        sync(draft)
        draft.rename(path)
    sync(path.parent)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Archive]:
    """Damage, wherever it is found, becomes a ValueError."""
    try:
        with Archive(path) as archive:
            yield archive
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged, or not a backup: {error}") from None
