"""The typed gRPC clients."""

from lensq.client.asynchronous import AsyncClient
from lensq.client.blocking import Client

__all__ = ["AsyncClient", "Client"]
