"""Failures that a caller can act on. Each has its own gRPC status; a ValueError is INVALID_ARGUMENT."""


class NotFound(Exception):
    pass


class Unavailable(Exception):
    """A retry may succeed."""


class Exhausted(Exception):
    """A queue or the disk is full."""


class WrongState(Exception):
    pass


class CannotStart(Exception):
    """The daemon stops with this message."""
