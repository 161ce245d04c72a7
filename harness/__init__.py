"""Real servers and real lensq processes, for the tests, the benchmarks and the soak. Not in the wheel."""

import os

# Servers are started beside live gRPC clients, whose handlers for fork can crash the child before its exec.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
