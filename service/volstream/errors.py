"""Failures that a caller can act on. Each has the name of a gRPC status; a ValueError is INVALID_ARGUMENT."""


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
