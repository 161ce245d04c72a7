"""The refitter, the gRPC sampler, the dashboard and the command line."""
