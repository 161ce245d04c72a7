"""Listening sockets."""

import socket

from lensq.errors import UnavailableError
from lensq_services.access import Address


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
