"""Every limit that is not a setting. docs/settings.md lists them."""

NAME_LENGTH = 128
"""Characters in the name of an asset or a basket."""
LARGEST_RETURN = 1e9
LEAP_INTO_FUTURE_DAYS = 90
"""A tick is refused if it lies this far beyond both its arrival and its asset's last tick."""
SHORTEST_LEAP_SECONDS = 60
"""A tick that lies less far ahead is never set aside."""
OPEN_BARS = 100
"""Of one asset: `lateness` may be this many bars long."""
MESSAGE_BYTES = 4 * 1024 * 1024
"""A gRPC request, or a Kafka record after decompression."""
BATCH_BYTES = 128 * 1024 * 1024
"""A Kafka batch after decompression."""
OAUTH_SECONDS = 10
"""For each step of a request for a token."""
TICKS_PER_PUBLISH = 20_000
TICKS_PER_RECORD = 100_000
"""In a list within a mapped record."""
PATH_DEPTH = 16
"""Keys in a path of `fields`."""
PREVIEWED_RECORDS = 10_000
"""Of a topic."""
SCHEMAS = 1_000
"""Of the schema registry, remembered for each partition."""
REGISTRY_SECONDS = 10
"""For each step of a request to the schema registry."""
QUEUED_PUBLISHES = 64
NAMES_PER_REQUEST = 5_000
PAGE_SIZE = 5_000
ESTIMATES_PER_MESSAGE = 1_000
HORIZON = 10_000
"""In periods."""
HORIZONS = 16
"""Of one term structure."""
GRID_POINTS = 2_001
FORECAST_LEVELS = 100
SMALLEST_LEVEL = 1e-6
QUEUED_COMPUTATIONS = 64
"""Forecasts and basket estimates that wait for a thread."""
TICKS_PER_FETCH = 250_000
"""Of basket members' histories, between two turns of the event loop."""
BASKETS = 1_000
BASKET_MEMBERS = 5_000
METRIC_BASKETS = 100
"""Those with series of their own: the settings' first, and then by name."""
POSITIONS = 5_000
"""Assets in one question about risk or covariance."""
LARGEST_AMOUNT = 1e18
DENSE_COVARIANCE = 500
"""Assets up to which the whole matrix is sent."""
RISK_SETS = 64
RISK_SET_MEMBERS = 20_000
"""Sets of assets whose estimates are kept for further questions, and their assets in all."""
NEW_RISK_SETS = 16
"""Those that wait for a first estimate."""
CLOCKS_PER_FETCH = 250
PARAMETER_VERSIONS = 16
"""Kept for each asset."""
SUSPECTS = 64
"""Listed for each asset."""
REGRESSORS_PER_TICK = 64
REJECTED_PAYLOAD_BYTES = 64 * 1024
UNSAVED_TICKS = 2_000_000
UNSAVED_REJECTIONS = 20_000
UNSAVED_REJECTION_BYTES = 16 * 1024 * 1024
"""Past any of the three, ingestion waits for a snapshot to save them."""
STORED_REJECTIONS = 10_000
"""Rows of the embedded table of rejected records."""
HTTP_CONNECTIONS = 256
HTTP_HEADER_BYTES = 16 * 1024
HTTP_SECONDS = 10
"""For a handshake, for a request to arrive, and for a reply to be read."""
HTTP_HEADERS = 64
HTTP_ANSWER_SECONDS = 60
"""For working out a reply, and for an event to be read."""
HTTP_STREAMS = 128
PAGE_REQUESTS = 32
"""For the live page's data, in progress at once."""
TABLE_ROWS = 500
"""In one reply to the live page."""
FORWARDED_WATCHES = 10_000
"""Streams that other instances hold open here for their own subscribers."""
FAILED_SIGN_INS_PER_MINUTE = 20
CONNECTIONS_PER_SECOND = 200
CONNECTION_BURST = 1_000
"""These three hold for each client address, over both ports."""
PAUSED_SIGN_INS = 1_000
"""Refusals that are held back at once."""
THROTTLED_CLIENTS = 10_000
"""Addresses, and connections, that are remembered."""
GRPC_HANDSHAKE_SECONDS = 10
RELAYED_BYTES = 256 * 1024 * 1024
"""Of gRPC requests that the daemon has not yet taken from its gateway."""
MIRROR_SECONDS = 60
"""For which the gateway keeps an asset's estimate current after a query."""
SILENT_DAEMON_SECONDS = 2
"""After these, the gateway answers nothing itself, and its health service says so."""
SILENT_GATEWAY_SECONDS = 10
"""After these, the daemon replaces its gateway."""
SHORTEST_TOKEN = 16
LONGEST_TOKEN = 1_024


def check_name(name: str, kind: str = "asset") -> None:
    """Raise a ValueError unless this may name an asset or a basket."""
    if not name or len(name) > NAME_LENGTH or not name.isprintable() or name != name.strip():
        raise ValueError(
            f"the {kind} name {name[: NAME_LENGTH + 1]!r} must have 1 to {NAME_LENGTH} printable "
            "characters, and no space at either end"
        )


def check_count(count: int, most: int, what: str) -> None:
    """Raise a ValueError if a call holds too many of something."""
    if count > most:
        raise ValueError(f"one call may hold at most {most} {what}, not {count}")
