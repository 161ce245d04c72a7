"""Decides on which addresses a service may listen, and which tokens it accepts."""

import hashlib
import hmac
import ipaddress
import socket
from dataclasses import dataclass, field
from enum import IntEnum

from lensq.errors import AccessError, InvalidInputError
from lensq.v1.credentials import check_token


class Grant(IntEnum):
    """What a caller may do. Each level includes those below it."""

    NOTHING = 0
    READ = 1
    WRITE = 2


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


@dataclass(frozen=True)
class Access:
    """With no token, every caller may do everything. With either token, every caller needs one.

    The write token also reads. A read token alone makes a service that nobody can write to.
    """

    read_token: str | None = field(default=None, repr=False)
    write_token: str | None = field(default=None, repr=False)
    insecure: bool = False

    def __post_init__(self) -> None:
        for flag, token in (("--read-token", self.read_token), ("--write-token", self.write_token)):
            if token is not None:
                check_token(flag, token)
        if self.read_token is not None and self.read_token == self.write_token:
            raise InvalidInputError(
                "the read and write tokens must differ; for one token, give only --write-token"
            )

    @property
    def has_token(self) -> bool:
        return self.read_token is not None or self.write_token is not None

    def permit(self, listen: str) -> Address:
        """The address to bind for HOST:PORT, unless that would open the service to strangers unasked."""
        address = Address.parse(listen)
        if not (self.has_token or self.insecure or ipaddress.ip_address(address.host).is_loopback):
            raise AccessError(
                f"other machines can reach {listen}: give --read-token or --write-token, "
                "or --insecure to let anyone in"
            )
        return address

    def grant(self, token: str) -> Grant:
        if not self.has_token:
            return Grant.WRITE
        reads, writes = _same(token, self.read_token), _same(token, self.write_token)
        return Grant.WRITE if writes else Grant.READ if reads else Grant.NOTHING


def bearer_token(authorization: str) -> str:
    """The token in an authorization header, or "" if the header is of another kind."""
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def _same(offered: str, token: str | None) -> bool:
    # Digests have one length, so the time taken reveals neither the token's characters nor its length.
    return token is not None and hmac.compare_digest(_digest(offered), _digest(token))


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode(errors="surrogatepass")).digest()
