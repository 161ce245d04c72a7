"""Who may read metrics and the dashboard."""

import base64
import ipaddress
from email.message import Message
from http import HTTPStatus
from urllib.parse import urlsplit

from lensq_services.access import Access, Grant, bearer_token
from lensq_services.monitor.server import Reply

_SIGN_IN = Reply(
    HTTPStatus.UNAUTHORIZED,
    "the read token is needed: as the password, with any user name, or as a bearer token\n",
    # A browser answers this with its own sign-in box, which keeps the token out of URLs and cookies.
    headers={"WWW-Authenticate": 'Basic realm="lensq: the password is the read token"'},
)
_WRONG_HOST = Reply(
    HTTPStatus.FORBIDDEN, "without a token, reach this server as localhost or by its IP address\n"
)


def refusal(access: Access, headers: Message) -> Reply | None:
    if access.has_token:
        return (
            _SIGN_IN if access.grant(_token(str(headers.get("Authorization", "")))) is Grant.NOTHING else None
        )
    # Any web page can point its own name at 127.0.0.1 and read what listens there (DNS rebinding).
    # It cannot change the name that the browser sends as Host.
    return None if access.insecure or _is_local(str(headers.get("Host", ""))) else _WRONG_HOST


def _token(authorization: str) -> str:
    scheme, _, encoded = authorization.partition(" ")
    if scheme.lower() != "basic":
        return bearer_token(authorization)
    try:
        return base64.b64decode(encoded).decode().partition(":")[2]
    except ValueError:
        return ""


def _is_local(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False
