"""aiokafka clients with safe settings, that always close."""

import asyncio
import contextlib
import functools
import logging
import re
import ssl
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import aiokafka.client
import aiokafka.conn
from aiokafka import AIOKafkaClient, AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.protocol.metadata import MetadataRequest

from volstream.errors import Failure
from volstream.kafka.oauth import Tokens
from volstream.settings import Settings

FAILURES = (errors.KafkaError, OSError, TimeoutError)
"""What talking to a broker can raise."""
REQUEST_SECONDS = 15.0
ANSWER_SECONDS = 5.0
"""For a question that a broker answers at once, and that can be put to another."""
_CLOSE_SECONDS = 2.0


class InvalidRecordError(errors.BrokerResponseError):  # type: ignore[misc]
    """One of the broker's errors that aiokafka calls UnknownError."""

    errno, message = 87, "INVALID_RECORD"
    description = "The record breaks a rule of its topic, such as that a compacted topic's records have keys."


class _OAuth(aiokafka.conn.OAuthAuthenticator):  # type: ignore[misc]
    """aiokafka's takes the broker's refusal of a token for success."""

    async def step(self, payload: bytes | None) -> Any:
        if payload:
            refusal = payload.decode(errors="replace")
            raise errors.SaslAuthenticationFailed(f"the broker refused the token: {refusal}")
        return await super().step(payload)


def _mend_aiokafka() -> None:
    """It has no options for these."""
    # Its look-ups would let a broker create the topic, with one partition.
    aiokafka.client.MetadataRequest = functools.partial(MetadataRequest, allow_auto_topic_creation=False)
    aiokafka.conn.OAuthAuthenticator = _OAuth
    errors.kafka_errors.setdefault(InvalidRecordError.errno, InvalidRecordError)


def describe(error: BaseException) -> str:
    """An error's kind and text, for a log."""
    text = re.sub(r"\('([^']*)', (\d+), <AddressFamily[^>]*>\)", r"\1:\2", str(error))  # aiokafka's addresses
    text = text if type(error).__name__ in text else f"{type(error).__name__}: {text}".rstrip(": ")
    # Without words of its own, a broker's error is explained by what its code means.
    return text if error.args else f"{text} {getattr(error, 'description', '')}".strip()


def explain(error: BaseException) -> str:
    """Describe a failure, or the first of a group. One that was not foreseen is logged with its traceback."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if not isinstance(error, (*FAILURES, Failure)):
        logging.getLogger("volstream").error("an unforeseen failure", exc_info=error)
    return describe(error)


async def ask_any_broker(admin: Any, request: Any) -> Any:
    """The first reply. One broker that is down or frozen is no outage."""
    client, failure = admin._client, Exception()
    brokers = [broker.nodeId for broker in client.cluster.brokers()]
    for broker in brokers:
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                return await client.send(broker, request)
        except FAILURES as error:
            client.force_metadata_update()
            failure = error
    raise errors.KafkaConnectionError(f"none of {len(brokers)} brokers answers: {describe(failure)}")


async def _close(client: Any) -> None:
    """During an outage `stop` hangs, or raises CancelledError. Then its parts are stopped one by one."""
    stopping = asyncio.ensure_future(
        client.close() if isinstance(client, AIOKafkaAdminClient) else client.stop()
    )
    await asyncio.wait([stopping], timeout=_CLOSE_SECONDS)
    if stopping.done() and not stopping.cancelled() and stopping.exception() is None:
        return
    stopping.cancel()
    for value in vars(client._sender).values() if isinstance(client, AIOKafkaProducer) else ():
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


class Connections:
    """Makes clients from the settings. Each is a context manager that starts it and closes it."""

    def __init__(self, settings: Settings) -> None:
        _mend_aiokafka()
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
            password = settings.kafka_password
            if settings.kafka_password_file and not password:
                password = Path(settings.kafka_password_file).read_text().rstrip("\r\n")
            self._options |= {
                "sasl_mechanism": settings.kafka_sasl,
                "sasl_plain_username": settings.kafka_username,
                "sasl_plain_password": password,
                "sasl_oauth_token_provider": Tokens(settings, password),
            }

    def client(self) -> contextlib.AbstractAsyncContextManager[Any]:
        """A bare client, which sends whatever requests it is given."""
        return _bootstrapped(self._options)

    def admin(self) -> contextlib.AbstractAsyncContextManager[Any]:
        """A client for topics and groups."""
        return _started(AIOKafkaAdminClient(**self._options))

    def producer(self, **options: Any) -> contextlib.AbstractAsyncContextManager[Any]:
        """A producer whose records are on every replica that is in step before they count as sent."""
        return _started(AIOKafkaProducer(acks="all", enable_idempotence=True, **self._options | options))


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
