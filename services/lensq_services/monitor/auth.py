"""Decides who may read the metrics and the console."""

import base64
import ipaddress
from collections.abc import Mapping
from http import HTTPStatus
from urllib.parse import urlsplit

from aiohttp import web

from lensq_services.access import Access, Grant, bearer_token
from lensq_services.net.http import reply

WRONG_HOST = "without a token, reach this server as localhost or by its IP address"


def refusal(access: Access, headers: Mapping[str, str]) -> web.Response | None:
    if is_rebound(access, headers):
        return reply(HTTPStatus.FORBIDDEN, f"{WRONG_HOST}\n")
    return challenge("the read token") if access.grant(offered_token(headers)) is Grant.NOTHING else None


def challenge(token: str) -> web.Response:
    return reply(
        HTTPStatus.UNAUTHORIZED,
        f"{token} is needed: as the password, with any user name, or as a bearer token\n",
        # A browser answers this with its own sign-in box, which keeps the token out of URLs and cookies.
        headers={"WWW-Authenticate": 'Basic realm="lensq: the password is your token"'},
    )


def is_rebound(access: Access, headers: Mapping[str, str]) -> bool:
    """Any web page can point its own name at 127.0.0.1 and reach what listens there (DNS rebinding).

    It cannot change the name that the browser sends as Host.
    """
    return not (access.has_token or access.insecure or _is_local(headers.get("Host", "")))


def offered_token(headers: Mapping[str, str]) -> str:
    authorization = headers.get("Authorization", "")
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
