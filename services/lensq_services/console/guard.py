"""Decides whether a request to the console may change anything.

A browser attaches a password to every request by itself, so the password alone does not show that its
owner meant the request.
"""

from collections.abc import Sequence
from ipaddress import IPv4Network, IPv6Network, ip_address
from urllib.parse import urlsplit

from aiohttp import web

from lensq_services.access import Access, Grant
from lensq_services.monitor.auth import offered_token


def is_from_console(request: web.BaseRequest) -> bool:
    """Whether one of the console's own pages sent this. No page can forge either header."""
    # This one holds behind a proxy that rewrites Host, but browsers send it only over TLS and loopback.
    if (site := request.headers.get("Sec-Fetch-Site")) is not None:
        return site == "same-origin"
    try:
        origin = urlsplit(request.headers.get("Origin", "")).netloc
    except ValueError:
        return False
    return bool(origin) and origin == request.headers.get("Host")


def why_read_only(
    request: web.BaseRequest, access: Access, proxies: Sequence[IPv4Network | IPv6Network]
) -> str | None:
    """What keeps this visitor from changing things, in a sentence. None if nothing does."""
    if access.admin_token is None and access.grant("") is not Grant.ADMIN:
        return "Changes need an admin token. Start the sampler with LENSQ_ADMIN_TOKEN set."
    if not (request.secure or _is_near(request.remote, proxies)):
        return "Changes need https. Give the sampler --tls-cert, or name your TLS proxy with --trusted-proxy."
    if access.grant(offered_token(request.headers)) is not Grant.ADMIN:
        return "Changes need the admin token."
    return None


def _is_near(peer: str | None, proxies: Sequence[IPv4Network | IPv6Network]) -> bool:
    if not peer:
        return False
    address = ip_address(peer)
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or any(address in network for network in proxies)
