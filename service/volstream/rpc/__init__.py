"""The daemon's side of the gRPC port: a thin translation of `queries`, for the gateway."""
