"""Tokens for SASL/OAUTHBEARER: from a file that something else keeps fresh, or from an identity provider."""

import asyncio
import base64
import http.client
import math
import time
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import quote_plus, urlencode

import msgspec
from aiokafka.abc import AbstractTokenProvider

from volstream import limits
from volstream.settings import Settings

_USED_SHARE_OF_LIFE = 0.5
_REPLY_BYTES = 2**20


class _Grant(msgspec.Struct):
    """An identity provider's reply."""

    access_token: str
    expires_in: float = 60.0


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would take the secret to another host."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """Gives each new connection a token. `secret` is the client's, for the grant of client credentials."""

    def __init__(self, settings: Settings, secret: str) -> None:
        self._settings, self._secret = settings, secret
        self._token, self._renew_at, self._asking = "", -math.inf, asyncio.Lock()

    async def token(self) -> str:
        """Raises an OSError with the cause, which aiokafka takes for a failure to connect."""
        if path := self._settings.kafka_oauth_token_file:
            return Path(path).read_text(errors="replace").strip()
        async with self._asking:
            if (now := time.monotonic()) >= self._renew_at:
                grant = await asyncio.to_thread(self._ask_provider)
                self._token, self._renew_at = grant.access_token, now + _USED_SHARE_OF_LIFE * grant.expires_in
            return self._token

    def extensions(self) -> dict[str, str]:
        """What some clusters want beside the token."""
        pairs = (pair.partition("=") for pair in self._settings.kafka_oauth_extensions.split(",") if pair)
        return {key: value for key, _, value in pairs}

    def _ask_provider(self) -> _Grant:
        settings = self._settings
        form = {"grant_type": "client_credentials"}
        if settings.kafka_oauth_scope:
            form["scope"] = settings.kafka_oauth_scope
        login = base64.b64encode(f"{quote_plus(settings.kafka_username)}:{quote_plus(self._secret)}".encode())
        request = urllib.request.Request(
            settings.kafka_oauth_url, urlencode(form).encode(), {"Authorization": f"Basic {login.decode()}"}
        )
        try:
            with urllib.request.build_opener(_NoRedirects).open(request, None, limits.OAUTH_SECONDS) as reply:
                return msgspec.json.decode(reply.read(_REPLY_BYTES), type=_Grant, strict=False)
        except urllib.error.HTTPError as error:
            problem = f"status {error.code}: {error.read(300).decode(errors='replace')}"
        except (OSError, http.client.HTTPException, msgspec.DecodeError) as error:
            problem = str(error)
        raise OSError(f"kafka_oauth_url gives no token: {problem}")
