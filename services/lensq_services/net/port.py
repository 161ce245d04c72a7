"""Addresses, and sockets that listen on them."""

import socket
from dataclasses import dataclass

from lensq.errors import InvalidInputError, UnavailableError


@dataclass(frozen=True)
class Address:
    """A numeric address to listen on. Port 0 asks the system for a free one."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Read HOST:PORT. A name is resolved once, here, so the address checked is the address bound."""
        host, _, port = text.rpartition(":")
        if not host or not (port.isascii() and port.isdigit()) or int(port) > 65535:
            raise InvalidInputError(f"an address must be HOST:PORT, as in 127.0.0.1:50051, not {text!r}")
        try:
            found = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            raise InvalidInputError(f"cannot resolve the host of {text!r}") from None
        ipv4_first = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return cls(str(ipv4_first[4][0]), int(port))

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def bind(address: Address, *, shared: bool = False) -> socket.socket:
    """A bound socket. The kernel deals a port's connections among all who bind it as `shared`."""
    bound = socket.socket(address.family)
    # The lingering connections of a server that has just stopped are no rival.
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if shared:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    try:
        bound.bind((address.host, address.port))
    except OSError as error:
        bound.close()
        raise UnavailableError(f"cannot listen on {address}: {error.strerror}") from None
    return bound


def vacant(address: Address) -> Address:
    """The address, with port 0 replaced by a free one. Raises if anything listens there.

    Workers share a port, and so would a second sampler started by mistake, taking half of the calls without
    a word. Binding once without sharing first makes the second one fail.
    """
    with bind(address) as probe:
        return Address(address.host, probe.getsockname()[1])
