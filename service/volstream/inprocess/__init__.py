"""The daemon's engine and queries in the caller's own process, with no event loop and no network."""
