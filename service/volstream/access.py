"""Who may call the daemon: its certificates, and the rights of its bearer tokens."""

import hashlib
import ipaddress
import ssl
from enum import StrEnum
from pathlib import Path

from volstream import limits
from volstream.errors import Failure
from volstream.settings import Settings, split_address
from volstream.throttle import Caller, Throttle


class Right(StrEnum):
    """What a token may do. No right includes another."""

    READ = "read"
    PUBLISH = "publish"
    ADMIN = "admin"


_READS = (
    *("GetVolatility", "ListAssets", "GetForecast", "GetHistory", "GetModel", "Watch"),
    *("GetBasket", "ListBaskets", "Find", "Page", "Returns"),
    *("GetRisk", "GetCovariance", "LookAhead"),
)
_RIGHTS = dict.fromkeys(_READS, Right.READ) | {"Publish": Right.PUBLISH}


def right_for(method: str) -> Right:
    """A call that is not listed needs the admin right, so a new one is never open by mistake."""
    return _RIGHTS.get(method, Right.ADMIN)


class Unauthenticated(Failure):
    """The caller has shown no credentials that the daemon knows."""

    code = "UNAUTHENTICATED"


class Denied(Failure):
    """The caller's token lacks the right."""

    code = "PERMISSION_DENIED"


def is_loopback(address: str) -> bool:
    """Whether only this machine can reach the address, which is HOST:PORT."""
    host = split_address(address)[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _read(settings: Settings, setting: str) -> bytes:
    path = getattr(settings, setting)
    try:
        return Path(path).read_bytes() if path else b""
    except OSError as error:
        # Without the path, which may be a secret given to the wrong setting.
        raise ValueError(f"setting {setting}: cannot read the file: {error.strerror}") from None


def _tokens(settings: Settings, right: Right) -> list[str]:
    inline, file = f"{right}_tokens", f"{right}_tokens_file"
    sources = {inline: getattr(settings, inline), file: _read(settings, file).decode("utf-8-sig", "replace")}
    found = []
    for setting, text in sources.items():
        tokens = text.replace(",", " ").split()
        if getattr(settings, setting) and not tokens:  # or an empty secret would leave the daemon open
            raise ValueError(f"setting {setting}: it holds no token")
        for token in tokens:
            fits = limits.SHORTEST_TOKEN <= len(token) <= limits.LONGEST_TOKEN
            if not (fits and token.isascii() and token.isprintable()):
                raise ValueError(
                    f"setting {setting}: a token must have {limits.SHORTEST_TOKEN} to "
                    f"{limits.LONGEST_TOKEN} printable ASCII characters. Try `openssl rand -hex 24`"
                )
        found += tokens
    return found


def _digest(token: str) -> bytes:
    """Tokens are looked up by hash, so the time of a look-up says nothing about them."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _no_password() -> str:
    raise ValueError("setting tls_cert_file: the private key is encrypted, and the daemon needs it plain")


def _trust(context: ssl.SSLContext, settings: Settings, setting: str) -> None:
    try:
        context.load_verify_locations(getattr(settings, setting))
    except ssl.SSLError:
        raise ValueError(f"setting {setting}: the file holds no PEM certificate") from None


def _http_tls(settings: Settings) -> ssl.SSLContext:
    """Also checks the files for gRPC, whose own errors name no cause."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(settings.tls_cert_file, settings.tls_key_file or None, _no_password)
    except ssl.SSLError:
        raise ValueError(
            "setting tls_cert_file: it needs a PEM certificate, and the matching private key "
            "in the same file or in tls_key_file"
        ) from None
    if settings.tls_client_ca_file:
        _trust(context, settings, "tls_client_ca_file")
        context.verify_mode = ssl.CERT_OPTIONAL  # probes have none; the other routes insist
    if settings.tls_peer_ca_file:
        _trust(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), settings, "tls_peer_ca_file")
    return context


class Access:
    """The daemon's certificates and tokens, and the check of each caller's right.

    It reads every secret once, and raises a ValueError that names the setting at fault.
    """

    def __init__(self, settings: Settings, throttle: Throttle | None = None) -> None:
        self._throttle = throttle or Throttle()
        self.certificate = _read(settings, "tls_cert_file")
        self.key = _read(settings, "tls_key_file") or self.certificate
        self.client_roots = _read(settings, "tls_client_ca_file")
        self.peer_roots = _read(settings, "tls_peer_ca_file") or self.client_roots
        self.http_tls = _http_tls(settings) if settings.tls_cert_file else None
        self._tokens = {right: _tokens(settings, right) for right in Right}
        self._rights: dict[bytes, set[Right]] = {}
        for right, tokens in self._tokens.items():
            for token in tokens:
                self._rights.setdefault(_digest(token), set()).add(right)
        self.exposed = [name for name in ("grpc", "http") if not is_loopback(getattr(settings, name))]
        if self.exposed and not (self.needs_token or self.client_roots or settings.allow_unauthenticated):
            raise ValueError(
                f"setting {self.exposed[0]}: {getattr(settings, self.exposed[0])} is beyond loopback, and "
                "nothing controls access. Set read_tokens_file and the like, or tls_client_ca_file, "
                "or else allow_unauthenticated"
            )

    @property
    def needs_token(self) -> bool:
        """Whether any token is configured. With none, every caller has every right."""
        return bool(self._rights)

    def check(self, token: str | None, right: Right) -> None:
        """Raise Unauthenticated or Denied unless a caller with this token has the right."""
        if not self._rights:
            return
        if not token:
            raise Unauthenticated(f"this needs a bearer token with the {right} right")
        if (rights := self._rights.get(_digest(token))) is None:
            raise Unauthenticated("the daemon does not know this token")
        if right not in rights:
            raise Denied(f"this token lacks the {right} right")

    async def admit(self, caller: Caller, token: str | None, right: Right) -> None:
        """`check`, within the rate limits. Past one it raises Exhausted.

        No failure counts against a good token, since many clients may share an address.
        """
        try:
            self.check(token, right)
        except Failure as refusal:
            self._throttle.note_call(caller, is_signed_in=False)
            if token and isinstance(refusal, Unauthenticated):
                await self._throttle.note_failure(caller)
            raise
        self._throttle.note_call(caller, is_signed_in=True)

    def own_token(self, right: Right) -> str | None:
        """What this instance shows to its peers."""
        return next(iter(self._tokens[right]), None)


def bearer(authorization: str) -> str | None:
    """The token in an Authorization header, or None if its scheme is not Bearer."""
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None
