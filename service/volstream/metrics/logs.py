"""Logs as one JSON object a line."""

import json
import logging
import sys
import time
from typing import Any

from volstream.feeds.times import to_text

_logger = logging.getLogger("volstream")
_LINES_PER_EVENT, _PERIOD_SECONDS = 20, 10.0


def event(level: int, message: str, **fields: Any) -> None:
    """Log one line. `message` is a constant: whatever varies, and all users' text, goes in the fields."""
    _logger.log(level, message, extra={"fields": fields})


class _Json(logging.Formatter):
    """Formats a record, with the fields that `event` gave it, as one line of JSON."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": to_text(int(record.created * 1000) * 10**6),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if suppressed := getattr(record, "suppressed", 0):
            line["suppressed"] = suppressed
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


class _RateLimit(logging.Filter):
    """Lets through a few lines of each kind in a period. The next one says how many were dropped."""

    def __init__(self) -> None:
        super().__init__()
        self._kinds: dict[tuple[str, object], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        ours = record.name == _logger.name
        kind = (record.name, record.msg if ours else record.lineno)
        allowed = _LINES_PER_EVENT if ours else 1
        now = time.monotonic()
        since, seen = self._kinds.get(kind, (now, 0))
        if now - since > _PERIOD_SECONDS:
            record.suppressed = max(seen - allowed, 0)
            since, seen = now, 0
        self._kinds[kind] = since, seen + 1
        return seen < allowed


def configure(level: str) -> None:
    """Send all logs to standard error as JSON: ours from `level` up, and only the errors of libraries."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Json())
    handler.addFilter(_RateLimit())
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    logging.captureWarnings(True)
    _logger.setLevel(level.upper())
