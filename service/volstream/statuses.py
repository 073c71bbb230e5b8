"""What a caller is told of an error."""

import logging

from volstream.errors import Failure


def status_of(method: str, error: Exception) -> tuple[str, str]:
    """The status code's name, and what to tell the caller. An unforeseen error is logged, and not shown."""
    if isinstance(error, Failure | ValueError):
        return error.code if isinstance(error, Failure) else "INVALID_ARGUMENT", str(error)[:1000]
    logging.getLogger("volstream").error(
        "a call failed", exc_info=error, extra={"fields": {"method": method}}
    )
    return "INTERNAL", "internal error; the daemon's log has the details"
