"""Clients of a running daemon. They import no numerics, so they load quickly."""
