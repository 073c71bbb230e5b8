"""The daemon's settings. A flag overrides a VOLSTREAM_* variable, which overrides the TOML file."""

import difflib
import math
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from volstream import durations, limits

DEFAULT_MODEL = "sv-t-leverage"
"""Of fits and filters offline."""
DAEMON_MODEL = "sv2-skew-t-news"
MEASURED_MODEL = "sv2-skew-t-news-measure"
"""What a refit gives an asset of the daemon's model whose ticks bring a range or a realised variance."""
LINEAR_MODEL = "sv2-skew-t-leverage"
"""The daemon's model with linear leverage in place of news. Assets stored in formats 1 and 2 have it."""
DEFAULT_GRPC = "127.0.0.1:50051"
# Variables with the prefix that are not settings of the daemon.
_OTHER_VARIABLES = {"VOLSTREAM_CACHE_DIR", "VOLSTREAM_CONFIG", "VOLSTREAM_SERVER", "VOLSTREAM_TOKEN"}
# A flag would show these in the list of processes.
SECRETS = {"kafka_password", "read_tokens", "publish_tokens", "admin_tokens", "schema_registry_password"}
TABLES = {"assets", "baskets", "fields", "fix"}


class AssetRule(Struct, frozen=True, forbid_unknown_fields=True):
    """Applies to the assets whose name matches the shell-style pattern. The first match wins."""

    pattern: str
    model: str | None = None
    periods_per_year: Annotated[float, Meta(gt=0, le=1e12)] | None = None
    fix: dict[str, float] | None = None
    calendar: str | None = None
    timezone: str | None = None
    """A rule that sets either of these two inherits neither."""
    bar: str | None = None
    lateness: str | None = None
    corrections: bool | None = None
    differences: bool | None = None
    measures: bool | None = None
    peers: str | None = None


class Basket(Struct, frozen=True, forbid_unknown_fields=True):
    """Assets that are served together. With no weights, they are equal."""

    name: str
    members: tuple[str, ...]
    weights: tuple[float, ...] = ()
    period_seconds: float = 0.0

    def __post_init__(self) -> None:
        limits.check_name(self.name, "basket")
        if not 0 < len(self.members) <= limits.BASKET_MEMBERS:
            raise ValueError(f"basket {self.name!r} needs 1 to {limits.BASKET_MEMBERS} members")
        for member in self.members:
            limits.check_name(member)
        if len(set(self.members)) < len(self.members):
            raise ValueError(f"basket {self.name!r} lists a member twice")
        if self.weights and len(self.weights) != len(self.members):
            raise ValueError(
                f"basket {self.name!r} has {len(self.members)} members but {len(self.weights)} weights"
            )
        if self.weights and not 1e-30 < sum(map(abs, self.weights)) < 1e30:
            raise ValueError(f"the weights of basket {self.name!r} must be finite, and not all 0")
        if not (self.period_seconds == 0 or 1e-6 <= self.period_seconds <= 1e9):
            raise ValueError(f"period_seconds of basket {self.name!r} must be 0, or between 1e-6 and 1e9")

    def signed_weights(self) -> tuple[float, ...]:
        return self.weights or (1 / len(self.members),) * len(self.members)


Mark = str | int | bool


class FieldPaths(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Where a record holds each part of a tick, as dotted paths. Empty means nowhere."""

    asset: str = ""
    time: str = ""
    price: str = ""
    log_return: str = msgspec.field(default="", name="return")
    bid: str = ""
    ask: str = ""
    high: str = ""
    low: str = ""
    realised_variance: str = ""
    finished: str = ""
    """A flag that is false while a bar is open."""
    envelope: str = ""
    """A path under which the whole record may lie."""
    only: dict[str, Mark | tuple[Mark, ...]] = {}
    """Paths, and the value or values that a tick has there. Other records are passed over."""
    time_shift: str = ""
    """A duration to add to the time: the length of a bar that is stamped with its start."""
    time_round_up: str = ""
    """A duration to whose next multiple the time moves, for a bar that is stamped with its last instant."""

    def __post_init__(self) -> None:
        for name, text in msgspec.structs.asdict(self).items():
            if text and name.startswith("time_"):
                durations.nanoseconds(text, name)
            elif text:
                for path in self.only if name == "only" else [text]:
                    if not all(keys := path.split(".")) or len(keys) > limits.PATH_DEPTH:
                        raise ValueError(f"{path!r} must be 1 to {limits.PATH_DEPTH} keys with dots between")
        if bool(self.bid) != bool(self.ask):
            raise ValueError("bid and ask go together")
        if not all(self.conditions().values()):
            raise ValueError("each path in only needs a value")

    def conditions(self) -> dict[str, tuple[Mark, ...]]:
        """`only`, with a tuple for each path."""
        return {path: one if isinstance(one, tuple) else (one,) for path, one in self.only.items()}


def _about(description: str, **bounds: Any) -> Meta:
    return Meta(description=description, **bounds)


class Settings(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """Every setting, with its meaning, bounds and default. The flags and variables follow from these."""

    grpc: Annotated[str, _about("HOST:PORT of the gRPC server")] = DEFAULT_GRPC
    http: Annotated[str, _about("HOST:PORT of the live page, metrics and health checks")] = "127.0.0.1:9464"
    data_dir: Annotated[str, _about("holds the embedded log and its state; unused with Kafka")] = (
        "volstream-data"
    )

    model: Annotated[
        str,
        _about(
            f"of assets that no rule matches; empty means {DAEMON_MODEL}, "
            f"or {DEFAULT_MODEL} or {LINEAR_MODEL} if fix pins only their parameters"
        ),
    ] = ""
    fix: Annotated[dict[str, float], _about("parameters pinned for those assets")] = {}
    periods_per_year: Annotated[float, _about("annualises those assets; 0 does not", ge=0, le=1e12)] = 0.0
    calendar: Annotated[str, _about("their exchange's MIC, such as XNYS, for holidays and half days")] = ""
    timezone: Annotated[str, _about("their IANA zone, such as Asia/Tokyo; empty means the calendar's")] = ""
    assets: Annotated[tuple[AssetRule, ...], _about("rules by name pattern")] = ()
    baskets: Annotated[
        tuple[Basket, ...], _about("baskets that always exist", max_length=limits.BASKETS)
    ] = ()
    seed: Annotated[int, _about("keys the randomness of new assets")] = 0
    window: Annotated[int, _about("ticks kept per asset, for refits and history", ge=500, le=50_000)] = 2000
    max_assets: Annotated[int, _about("most assets in one partition", ge=1)] = 100_000
    stale_after: Annotated[float, _about("least seconds of silence that make an asset stale", gt=0)] = 300.0

    bar: Annotated[str, _about("sample prices into bars of this length, such as 1m; empty does not")] = ""
    lateness: Annotated[str, _about("how long past its end a bar waits for prices that come late")] = "1s"
    corrections: Annotated[
        bool, _about("a tick may replace the one with its time, or go before the last")
    ] = False
    differences: Annotated[bool, _about("returns are differences of prices, which may then be 0 or less")] = (
        False
    )

    zero_run: Annotated[
        int,
        _about("zeros in a row that never count as a stale feed; 0 takes zeros as they come", ge=0, le=10**6),
    ] = 4
    suspect_size: Annotated[
        float, _about("forecast standard deviations that make a return suspect; 0 means none", ge=0, le=1e9)
    ] = 12.0
    level_changes: Annotated[bool, _about("start again when returns change scale for good")] = True
    daily_pattern: Annotated[
        bool, _about("learn the time of day's effect, and that of nights and weekends")
    ] = True

    measures: Annotated[bool, _about("let the default model use ticks' ranges and realised variances")] = True

    peers: Annotated[str, _about("a basket whose members then inform each other's forecasts")] = ""

    refit: Annotated[bool, _about("re-estimate parameters in the background")] = True
    refit_every: Annotated[int, _about("ticks between scheduled refits", ge=10, le=10**9)] = 250
    refit_timeout: Annotated[float, _about("seconds after which a worker counts as hung", gt=0)] = 60.0
    workers: Annotated[
        int,
        _about(
            "refit processes; 0 means one per spare core within a container's CPU limit, at most 4",
            ge=0,
            le=256,
        ),
    ] = 0
    worker_priority: Annotated[
        Literal["low", "idle"], _about("idle, on Linux, gives workers only the time that nothing else wants")
    ] = "low"

    snapshot_interval: Annotated[float, _about("seconds between snapshots", gt=0, le=3600)] = 5.0
    max_subscribers: Annotated[int, _about("most open Watch streams", ge=0)] = 1000
    metric_assets: Annotated[tuple[str, ...], _about("assets with series of their own", max_length=1000)] = ()
    log_level: Annotated[Literal["debug", "info", "warning", "error"], _about("least level logged")] = "info"

    tls_cert_file: Annotated[str, _about("PEM certificate chain; turns on TLS for both ports")] = ""
    tls_key_file: Annotated[str, _about("its PEM private key; empty means it is in tls_cert_file")] = ""
    tls_client_ca_file: Annotated[str, _about("PEM authorities of clients; turns on mutual TLS")] = ""
    tls_peer_ca_file: Annotated[
        str, _about("PEM authorities of other instances; empty means those of clients, or else public ones")
    ] = ""
    tls_peer_name: Annotated[
        str, _about("the name in other instances' certificates; empty means the host they advertise")
    ] = ""
    read_tokens: Annotated[str, _about("tokens that may read, with commas; it has no flag")] = ""
    publish_tokens: Annotated[str, _about("tokens that may publish, with commas; it has no flag")] = ""
    admin_tokens: Annotated[str, _about("tokens that may administer, with commas; it has no flag")] = ""
    read_tokens_file: Annotated[str, _about("a file of tokens that may read, one a line")] = ""
    publish_tokens_file: Annotated[str, _about("a file of tokens that may publish, one a line")] = ""
    admin_tokens_file: Annotated[str, _about("a file of tokens that may administer, one a line")] = ""
    allowed_origins: Annotated[
        tuple[str, ...], _about("web origins whose pages may read the HTTP API, or *", max_length=100)
    ] = ()
    allow_unauthenticated: Annotated[
        bool, _about("listen beyond loopback with neither tokens nor mutual TLS")
    ] = False

    feed: Annotated[str, _about("a vendor's layout of records, such as binance-trade")] = ""
    fields: Annotated[
        FieldPaths, _about("dotted paths to a record's asset, time, price and so on; they amend feed")
    ] = FieldPaths()
    schema_registry: Annotated[str, _about("URL of a Confluent Schema Registry, for Avro and JSON")] = ""
    schema_registry_ca_file: Annotated[str, _about("PEM certificates to trust; empty means the system's")] = (
        ""
    )
    schema_registry_username: Annotated[str, _about("the registry's user, for basic authentication")] = ""
    schema_registry_password: Annotated[str, _about("that user's password; it has no flag")] = ""
    schema_registry_password_file: Annotated[str, _about("a file that holds that password")] = ""

    kafka: Annotated[str, _about("HOST:PORT of brokers, with commas; empty means the embedded log")] = ""
    topic: Annotated[str, _about("the topic of ticks")] = "returns"
    group: Annotated[str, _about("the consumer group; empty means volstream-TOPIC")] = ""
    advertise: Annotated[
        str, _about("HOST:PORT at which other instances reach gRPC; empty means as bound")
    ] = ""
    output_topic: Annotated[str, _about("a topic to publish estimates to")] = ""
    session_timeout: Annotated[
        float, _about("seconds until a silent instance is replaced", ge=1, le=1800)
    ] = 10.0
    kafka_tls: Annotated[bool, _about("connect to brokers over TLS")] = False
    kafka_ca_file: Annotated[str, _about("PEM certificates to trust; empty means the system's")] = ""
    kafka_cert_file: Annotated[str, _about("PEM client certificate and key, for mutual TLS")] = ""
    kafka_sasl: Annotated[
        Literal["", "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"], _about("SASL mechanism")
    ] = ""
    kafka_username: Annotated[str, _about("SASL user")] = ""
    kafka_password: Annotated[str, _about("SASL password; it has no flag")] = ""
    kafka_password_file: Annotated[str, _about("a file that holds the SASL password")] = ""
    kafka_oauth_token_file: Annotated[str, _about("a file that holds a current OAUTHBEARER token")] = ""
    kafka_oauth_url: Annotated[str, _about("or a URL that gives tokens to the SASL user and password")] = ""
    kafka_oauth_scope: Annotated[str, _about("the scope to ask that URL for")] = ""
    kafka_oauth_extensions: Annotated[str, _about("KEY=VALUE pairs to send with a token, with commas")] = ""
    kafka_replicas: Annotated[
        int, _about("of topics that the daemon creates; 0 means 3, or all of a smaller cluster", ge=0, le=100)
    ] = 0

    def __post_init__(self) -> None:
        for name in ("grpc", "http", *(["advertise"] if self.advertise else [])):
            split_address(getattr(self, name), name)
        for broker in self.kafka.split(",") if self.kafka else []:
            split_address(broker, "kafka")
        for name in ("topic", "group", "output_topic"):
            if not re.fullmatch(
                r"[\w.-]{1,200}" if name == "topic" else r"[\w.-]{0,200}", getattr(self, name), re.ASCII
            ):
                raise ValueError(f"{name} must have up to 200 letters, digits, '.', '_' or '-'")
        for name in ("stale_after", "refit_timeout"):
            if not math.isfinite(getattr(self, name)):
                raise ValueError(f"{name} must be finite")
        for origin in self.allowed_origins:
            if not re.fullmatch(r"\*|[a-z][a-z0-9+.-]*://[\w.:\[\]-]+", origin, re.ASCII):
                raise ValueError(
                    f"allowed_origins must be * or like https://host:port, with no path: {origin!r}"
                )
        if 0 < self.suspect_size < 5:
            raise ValueError("suspect_size must be 0, or at least 5")
        if self.output_topic and (not self.kafka or self.output_topic == self.topic):
            raise ValueError("output_topic needs kafka, and must differ from topic")
        for name in ("tls_key_file", "tls_client_ca_file", "tls_peer_ca_file", "tls_peer_name"):
            if getattr(self, name) and not self.tls_cert_file:
                raise ValueError(f"{name} needs tls_cert_file")
        if (self.kafka_ca_file or self.kafka_cert_file) and not self.kafka_tls:
            raise ValueError("kafka_ca_file and kafka_cert_file need kafka_tls")
        token_sources = bool(self.kafka_oauth_token_file) + bool(self.kafka_oauth_url)
        if token_sources != (1 if self.kafka_sasl == "OAUTHBEARER" else 0):
            raise ValueError(
                "kafka_sasl OAUTHBEARER goes with either kafka_oauth_token_file or kafka_oauth_url"
            )
        if not re.fullmatch(r"(https?://[^\s@/]+(/\S*)?)?", self.kafka_oauth_url, re.ASCII):
            raise ValueError("kafka_oauth_url must be an http:// or https:// URL, with no user")
        if not re.fullmatch(r"([A-Za-z]+=[!-+\--~]+(,|$))*", self.kafka_oauth_extensions):
            raise ValueError("kafka_oauth_extensions must be like logicalCluster=abc,identityPoolId=def")
        has_login = self.kafka_username and (self.kafka_password or self.kafka_password_file)
        if self.kafka_sasl and not (has_login or self.kafka_oauth_token_file):
            raise ValueError("kafka_sasl needs kafka_username, and kafka_password or kafka_password_file")
        if self.schema_registry and not re.fullmatch(
            r"https?://([\w.-]+|\[[\da-fA-F:]+\])(:\d{1,5})?(/[\w./~%-]*)?", self.schema_registry, re.ASCII
        ):
            raise ValueError("schema_registry must be http://HOST:PORT or https://HOST:PORT, with no user")
        if self.schema_registry_username and not (
            self.schema_registry_password or self.schema_registry_password_file
        ):
            raise ValueError("schema_registry_username needs schema_registry_password, or its file")
        if len({basket.name for basket in self.baskets}) < len(self.baskets):
            raise ValueError("two baskets have the same name")

    @property
    def group_id(self) -> str:
        return self.group or f"volstream-{self.topic}"


def split_address(address: str, setting: str = "an address") -> tuple[str, int]:
    """The host and the port. Raises a ValueError that names `setting`."""
    host, _, port = address.strip().rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise ValueError(f"{setting} must be HOST:PORT, not {address!r}")
    return host, int(port)


def parse_pairs(text: str) -> dict[str, float]:
    """`phi=0.98,nu=8` as a dictionary."""
    pairs = {}
    for pair in filter(None, map(str.strip, text.split(","))):
        name, _, value = pair.partition("=")
        try:
            pairs[name.strip()] = float(value)
        except ValueError:
            raise ValueError(f"expected NAME=NUMBER, not {pair!r}") from None
    return pairs


def _from_text(name: str, text: Any) -> Any:
    """A flag's or a variable's value. Numbers and booleans are left to msgspec."""
    if name in ("metric_assets", "allowed_origins"):
        return [part for part in text.split(",") if part]
    if name == "fix":
        return parse_pairs(text)
    if name == "fields" and not text.lstrip().startswith("{"):
        pairs = (pair.partition("=") for pair in text.split(",") if pair.strip())
        return {key.strip(): path.strip() or key.strip() for key, _, path in pairs}
    if name in TABLES:
        try:
            return msgspec.json.decode(text)
        except msgspec.DecodeError as error:
            raise ValueError(f"{name} must be given as JSON: {error}") from None
    return text


def _check_known(name: str, spelling: str) -> None:
    if name not in Settings.__struct_fields__:
        close = difflib.get_close_matches(name, Settings.__struct_fields__, n=1)
        raise ValueError(f"unknown setting {spelling}" + (f"; did you mean {close[0]}?" if close else ""))


def load_settings(
    config: str | None = None,
    flags: Mapping[str, Any] | None = None,
    environment: Mapping[str, str] = os.environ,
    values: Mapping[str, Any] | None = None,
) -> Settings:
    """Flags and variables are text. `values` are typed, like a file's, and everything else overrides them."""
    values = dict(values or {})
    for name in values:
        _check_known(name, repr(name))
    if config := config or environment.get("VOLSTREAM_CONFIG"):
        try:
            document = tomllib.loads(Path(config).read_text("utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise ValueError(f"{config} is not TOML in UTF-8: {error}") from None
        for key, value in document.items():
            _check_known(key.replace("-", "_"), f"{key!r} in {config}")
            values[key.replace("-", "_")] = value
    for variable, text in environment.items():
        if variable.startswith("VOLSTREAM_") and variable not in _OTHER_VARIABLES:
            name = variable.removeprefix("VOLSTREAM_").lower()
            # Kubernetes adds such variables for any service whose name starts with volstream.
            if name not in Settings.__struct_fields__ and re.search(
                r"(^|_)(service_(host|port)|port)(_|$)", name
            ):
                continue
            _check_known(name, variable)
            values[name] = _from_text(name, text)
    values |= {name: _from_text(name, text) for name, text in (flags or {}).items()}
    try:
        return msgspec.convert(values, Settings, strict=False)
    except msgspec.ValidationError as error:
        problem, _, place = str(error).partition(" - at `$.")
        raise ValueError(f"setting {place.rstrip('`')}: {problem}" if place else problem) from None
