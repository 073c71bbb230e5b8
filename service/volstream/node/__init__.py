"""One running instance: the partitions it serves, and what connects them to the adapters."""
