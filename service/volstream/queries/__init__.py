"""Every answer that the service gives, with no transport in it. gRPC, HTTP and `Stream` translate these."""
