"""Tokens and TLS files, checked in the same way at both ends of a connection."""

import re
import ssl
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from lensq.errors import InvalidInputError

File: TypeAlias = str | PathLike[str]

_TOKEN = re.compile(r"[!-~]{1,1024}")


def check_token(name: str, token: str) -> str:
    """A token travels in a header, so it must be fit for one. The error never repeats it."""
    if not _TOKEN.fullmatch(token):
        raise InvalidInputError(f"{name} must be 1 to 1024 printable ASCII characters, without spaces")
    return token


# gRPC reports a bad file only as a failed bind or handshake, so the standard library reads each one first.
# Neither reader's errors repeat a path, since a key is sometimes pasted where its path belongs.
def read_authority(path: File) -> bytes:
    """The PEM certificates that the other end's must be signed by."""
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
        return Path(path).read_bytes()
    except ssl.SSLError:
        raise InvalidInputError("the TLS CA file holds no PEM certificate") from None
    except OSError as error:
        raise InvalidInputError(f"cannot read the TLS CA file: {error.strerror}") from None


def read_identity(certificate: File | None, key: File | None) -> tuple[bytes, bytes]:
    """The PEM private key and certificate chain, in gRPC's order."""
    if certificate is None or key is None:
        raise InvalidInputError("TLS needs both a certificate and its key")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password=b"")
        return Path(key).read_bytes(), Path(certificate).read_bytes()
    except ssl.SSLError:
        raise InvalidInputError(
            "the TLS certificate and key must be a matching, unencrypted PEM pair"
        ) from None
    except OSError as error:
        raise InvalidInputError(f"cannot read the TLS certificate or key: {error.strerror}") from None


def client_context(flag: str, ca: File | None, cert: File | None, key: File | None) -> ssl.SSLContext:
    """For a broker or a registry. Errors name the flags that begin with `flag`, such as --kafka-ca."""
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise InvalidInputError(f"{flag}-ca {ca} cannot be used: {error.strerror}") from None
    if cert:
        try:
            # Without a password of its own, OpenSSL would prompt for an encrypted key's.
            context.load_cert_chain(cert, key, password="")
        except OSError as error:
            raise InvalidInputError(
                f"{flag}-cert and {flag}-key must be a PEM certificate and its unencrypted key: "
                f"{error.strerror}"
            ) from None
    return context
