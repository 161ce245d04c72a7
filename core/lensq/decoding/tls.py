"""The client's side of TLS, for the brokers and the schema registry."""

import ssl
from pathlib import Path

from lensq.errors import InvalidInputError

File = str | Path | None


def client_context(flag: str, ca: File, cert: File, key: File) -> ssl.SSLContext:
    """Errors name the flags that begin with `flag`, such as --kafka-ca."""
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
