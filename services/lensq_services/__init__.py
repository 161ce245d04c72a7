"""The refitter, the gRPC sampler, the console and the command line."""
