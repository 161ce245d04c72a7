"""The typed gRPC client."""

from lensq.client.client import Client

__all__ = ["Client"]
