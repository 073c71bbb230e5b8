"""`serve` and `settings`."""

import asyncio
import json
from argparse import Namespace

import msgspec

from volstream.access import Access
from volstream.errors import CannotStart
from volstream.settings import SECRETS, Settings, load_settings


def settings_of(options: Namespace) -> Settings:
    """The settings in force for a command: its flags over the environment, over the --config file."""
    flags = {
        key.removeprefix("setting."): value
        for key, value in vars(options).items()
        if key.startswith("setting.")
    }
    return load_settings(options.config, flags)


def serve_command(options: Namespace) -> None:
    """Run the daemon until a signal stops it."""
    settings = settings_of(options)
    from volstream import daemon
    from volstream.metrics import logs

    logs.configure(settings.log_level)
    try:
        asyncio.run(daemon.serve(settings))
    except CannotStart as error:
        raise ValueError(str(error)) from None


def _key(key: str) -> str:
    return key if key.isidentifier() and key.isascii() else json.dumps(key, ensure_ascii=False)


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return (
            "{"
            + ", ".join(f"{_key(key)} = {_toml(item)}" for key, item in value.items() if item is not None)
            + "}"
        )
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def settings_command(options: Namespace) -> None:
    """Check the settings as the daemon would, and print them as TOML, without the secrets."""
    from volstream.engine.rules import AssetRules
    from volstream.feeds.feed import Feed

    settings = settings_of(options)
    AssetRules(settings)
    Access(settings)
    Feed.of(settings)
    for name, value in msgspec.to_builtins(settings).items():
        print(f"# {name} is set" if name in SECRETS and value else f"{name} = {_toml(value)}")
