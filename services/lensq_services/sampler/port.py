"""Keeps two samplers off one port.

Workers share a port through SO_REUSEPORT, and so would a second sampler started by mistake, taking half of
the calls without a word. Binding once without that option first makes the second one fail.
"""

import socket

from lensq.errors import UnavailableError
from lensq_services.access import Address


def vacant(address: Address) -> Address:
    """The address, with port 0 replaced by a free one. Raises if anything listens there."""
    with socket.socket(address.family) as probe:
        # The lingering connections of a server that has just stopped are no rival.
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((address.host, address.port))
        except OSError as error:
            raise UnavailableError(f"cannot listen on {address}: {error.strerror}") from None
        return Address(address.host, probe.getsockname()[1])
