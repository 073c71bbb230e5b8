"""`backup` and `restore`, of a data directory or with --kafka of a group."""

import asyncio
import logging
from argparse import Namespace
from collections.abc import Coroutine
from pathlib import Path
from typing import Any

from volstream.cli.serve import settings_of
from volstream.embedded import backup as directories
from volstream.kafka import backup as groups
from volstream.kafka.connection import FAILURES, describe
from volstream.kafka.topics import TopicsMissing
from volstream.settings import Settings
from volstream.store import archive
from volstream.store.records import StoreLost


def _on_kafka(settings: Settings, work: Coroutine[Any, Any, archive.About]) -> str:
    """Gives words for what it worked on."""
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    try:
        about = asyncio.run(work)
    except (*FAILURES, TopicsMissing, StoreLost) as error:
        raise ValueError(f"the group {settings.group_id} at {settings.kafka}: {describe(error)}") from None
    return f"the group {settings.group_id} ({about.partitions} partitions)"


def backup_command(options: Namespace) -> None:
    """Write the state to one file. Daemons may be running."""
    settings = settings_of(options)
    with archive.writing(Path(options.file)) as file:
        if settings.kafka:
            source = _on_kafka(settings, groups.back_up(settings, file))
        else:
            directories.back_up(Path(source := settings.data_dir), file)
    print(f"Backed up {source} to {options.file}.")


def restore_command(options: Namespace) -> None:
    """Put a backup into a data directory or a group that has no state."""
    settings = settings_of(options)
    with archive.reading(Path(options.file)) as file:
        if settings.kafka:
            target = _on_kafka(settings, groups.restore(file, settings))
        else:
            directories.restore(file, Path(target := settings.data_dir))
    print(f"Restored {options.file} into {target}.")
