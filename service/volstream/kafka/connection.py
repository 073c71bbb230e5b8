"""aiokafka clients with safe settings, that always close."""

import asyncio
import contextlib
import functools
import ssl
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import aiokafka.client
from aiokafka import AIOKafkaClient, AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError
from aiokafka.protocol.metadata import MetadataRequest

from volstream.settings import Settings

FAILURES = (KafkaError, OSError, TimeoutError)
"""What talking to a broker can raise."""
REQUEST_SECONDS = 15.0
_CLOSE_SECONDS = 2.0


def describe(error: BaseException) -> str:
    """An error's kind and text, for a log."""
    text = str(error)
    return text if type(error).__name__ in text else f"{type(error).__name__}: {text}".rstrip(": ")


async def _close(client: Any) -> None:
    """During an outage `stop` hangs, or raises CancelledError. Then its parts are stopped one by one."""
    stopping = asyncio.ensure_future(
        client.close() if isinstance(client, AIOKafkaAdminClient) else client.stop()
    )
    await asyncio.wait([stopping], timeout=_CLOSE_SECONDS)
    if stopping.done() and not stopping.cancelled() and stopping.exception() is None:
        return
    stopping.cancel()
    parts = [getattr(client, name, None) for name in ("_sender", "_coordinator", "_fetcher")]
    for value in (value for part in parts if part is not None for value in vars(part).values()):
        for task in value if isinstance(value, set) else [value]:
            if isinstance(task, asyncio.Task):
                task.cancel()
                task.add_done_callback(lambda done: done.cancelled() or done.exception())
    await asyncio.wait(
        [asyncio.ensure_future((getattr(client, "client", None) or client._client).close())], timeout=1
    )


@contextlib.asynccontextmanager
async def _started(client: Any) -> AsyncIterator[Any]:
    try:
        async with asyncio.timeout(REQUEST_SECONDS):
            await client.start()
        yield client
    finally:
        await asyncio.shield(_close(client))


@contextlib.asynccontextmanager
async def _bootstrapped(options: dict[str, Any]) -> AsyncIterator[Any]:
    client = AIOKafkaClient(**options)
    try:
        async with asyncio.timeout(REQUEST_SECONDS):
            await client.bootstrap()
        yield client
    finally:
        await asyncio.wait([asyncio.ensure_future(client.close())], timeout=1)


def forbid_topic_creation() -> None:
    """aiokafka's look-ups let a broker create the topic, with one partition, and it has no option against
    that.
    """
    aiokafka.client.MetadataRequest = functools.partial(MetadataRequest, allow_auto_topic_creation=False)


class Connections:
    """Makes clients from the settings. Each is a context manager that starts it and closes it."""

    def __init__(self, settings: Settings) -> None:
        protocol = ("SASL_" if settings.kafka_sasl else "") + ("SSL" if settings.kafka_tls else "PLAINTEXT")
        self._options: dict[str, Any] = {
            "bootstrap_servers": [broker.strip() for broker in settings.kafka.split(",")],
            "client_id": "volstream",
            "security_protocol": protocol,
            "request_timeout_ms": int(REQUEST_SECONDS * 1000),
        }
        if settings.kafka_tls:
            self._options["ssl_context"] = _tls(settings)
        if settings.kafka_sasl:
            password = settings.kafka_password or Path(settings.kafka_password_file).read_text().rstrip(
                "\r\n"
            )
            self._options |= {
                "sasl_mechanism": settings.kafka_sasl,
                "sasl_plain_username": settings.kafka_username,
                "sasl_plain_password": password,
            }

    def client(self) -> contextlib.AbstractAsyncContextManager[Any]:
        """A bare client, which sends whatever requests it is given."""
        return _bootstrapped(self._options)

    def admin(self) -> contextlib.AbstractAsyncContextManager[Any]:
        return _started(AIOKafkaAdminClient(**self._options))

    def producer(self, **options: Any) -> contextlib.AbstractAsyncContextManager[Any]:
        return _started(AIOKafkaProducer(acks="all", enable_idempotence=True, **self._options | options))

    def consumer(self, **options: Any) -> contextlib.AbstractAsyncContextManager[Any]:
        safe = {
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "isolation_level": "read_committed",
            # Other requests queue behind a fetch that waits.
            "fetch_max_wait_ms": 100,
        }
        return _started(AIOKafkaConsumer(**self._options | safe | options))


def _tls(settings: Settings) -> ssl.SSLContext:
    setting = "kafka_ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.kafka_ca_file or None)
        if settings.kafka_cert_file:
            setting = "kafka_cert_file"
            context.load_cert_chain(settings.kafka_cert_file)
    except OSError as error:
        raise ValueError(f"cannot use {setting} {getattr(settings, setting)}: {error}") from None
    return context
