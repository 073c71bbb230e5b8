"""The numbers of the daemon, computed on arrays."""
