"""The process that holds the gRPC port, so that a trader's query never waits for ingestion.

It relays calls to the daemon, and keeps a mirror of the estimates that its callers read. It has no engine,
and stores nothing.
"""
