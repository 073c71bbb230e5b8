"""Failures that a caller can act on. Each has the name of a gRPC status; a ValueError is INVALID_ARGUMENT."""

import logging


class Failure(Exception):
    """A failure whose message may be shown to the caller."""

    code = "INTERNAL"


class NotFound(Failure):
    """There is no such asset or basket."""

    code = "NOT_FOUND"


class Unavailable(Failure):
    """A retry may succeed."""

    code = "UNAVAILABLE"


class Exhausted(Failure):
    """A queue or the disk is full."""

    code = "RESOURCE_EXHAUSTED"


class WrongState(Failure):
    """The request is not possible as things stand."""

    code = "FAILED_PRECONDITION"


class CannotStart(Exception):
    """The daemon stops with this message."""


def status_of(method: str, error: Exception) -> tuple[str, str]:
    """The status code's name, and what to tell the caller. An unforeseen error is logged, and not shown."""
    if isinstance(error, Failure | ValueError):
        return error.code if isinstance(error, Failure) else "INVALID_ARGUMENT", str(error)[:1000]
    logging.getLogger("volstream").error(
        "a call failed", exc_info=error, extra={"fields": {"method": method}}
    )
    return "INTERNAL", "internal error; the daemon's log has the details"
