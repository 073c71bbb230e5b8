"""The gRPC port: a thin translation of `queries`."""
