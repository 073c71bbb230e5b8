"""Durable state: the record format, the commit order, and the embedded backend."""
