"""Forwards requests for the metrics and the probes to the first worker, which alone knows them all."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http import HTTPStatus

import aiohttp
from aiohttp import web

from lensq_services.net.http import Respond, reply, serve_http
from lensq_services.net.port import Address, bind
from lensq_services.settings import Timers

_LOOPBACK = "127.0.0.1"
_ASKED_WITH = ("Host", "Authorization")
_OF_ONE_HOP = ("Connection", "Content-Length", "Date")
_TIMEOUT = aiohttp.ClientTimeout(total=60)


@asynccontextmanager
async def relay_from(pages: Respond) -> AsyncIterator[int]:
    """Serve `pages` on loopback, at the port that this gives."""
    bound = bind(Address(_LOOPBACK, 0))
    async with serve_http(bound, pages, Timers()):
        yield bound.getsockname()[1]


@asynccontextmanager
async def relay_to(port: int) -> AsyncIterator[Respond]:
    connector = aiohttp.TCPConnector(force_close=True)
    async with aiohttp.ClientSession(connector=connector, timeout=_TIMEOUT) as session:

        async def pages(request: web.BaseRequest) -> web.Response:
            method = "GET" if request.method == "HEAD" else request.method
            url = f"http://{_LOOPBACK}:{port}/{request.rel_url.raw_path_qs.removeprefix('/')}"
            headers = {header: request.headers.get(header, "") for header in _ASKED_WITH}
            try:
                async with session.request(method, url, headers=headers) as answer:
                    kept = {key: value for key, value in answer.headers.items() if key not in _OF_ONE_HOP}
                    return reply(answer.status, await answer.read(), headers=kept)
            except (aiohttp.ClientError, TimeoutError, ValueError):
                return reply(HTTPStatus.SERVICE_UNAVAILABLE, "the first worker does not answer\n")

        yield pages
