"""Routes a request to its view, once it has passed the guards."""

import asyncio
from collections.abc import Callable
from functools import cache
from http import HTTPStatus
from importlib.resources import files
from urllib.parse import parse_qsl

from aiohttp import web
from multidict import MultiDict

from lensq.admin import Admin
from lensq.engine import Sampler
from lensq.errors import AccessError, ConflictError, InvalidInputError, LensqError, NotFoundError
from lensq.store import Store
from lensq_services.access import Grant
from lensq_services.console import guard
from lensq_services.console.rendering import render
from lensq_services.console.reports import Reports
from lensq_services.console.views import (
    catalogue,
    customers,
    editor,
    experiments,
    operations,
    overview,
    saved,
)
from lensq_services.console.visits import Redirect, Shop, View, Visit
from lensq_services.monitor.auth import challenge, offered_token, refusal
from lensq_services.monitor.ingest import RateRecorder
from lensq_services.net.http import Respond, read_body, reply
from lensq_services.net.thread_pool import ThreadPool
from lensq_services.settings import SamplerSettings

Route = Callable[[Visit], View | Redirect]

# For each path, what answers a GET and what answers a POST.
ROUTES: dict[str, tuple[Route, Route | None]] = {
    "/": (overview.show, None),
    "/placements": (saved.listing, None),
    "/placements/edit": (editor.open_placement, editor.change_placement),
    "/placements/delete": (saved.ask_to_delete, saved.delete),
    "/rules": (editor.open_rules, editor.change_rules),
    "/revisions": (saved.revisions, saved.restore),
    "/catalogue": (catalogue.search, None),
    "/catalogue/item": (catalogue.item, None),
    "/catalogue/suggestions": (catalogue.suggestions, None),
    "/customers": (customers.show, None),
    "/experiments": (experiments.listing, None),
    "/experiments/report": (experiments.report, experiments.set_traffic),
    "/experiments/stop": (experiments.ask_to_stop, experiments.stop),
    "/experiments/keep": (experiments.ask_to_keep, experiments.keep),
    "/operations": (operations.show, None),
}
_ASSETS = {"/console.css": "text/css; charset=utf-8", "/console.js": "text/javascript; charset=utf-8"}
_SIGN_IN = "/sign-in"
_HEADERS = {
    # Pictures come from wherever the catalogue says. Nothing else comes from anywhere but here.
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; "
        "img-src https: http: data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Frame-Options": "DENY",
    # With no-referrer, a browser would send our own forms with the origin "null".
    "Referrer-Policy": "same-origin",
}
_STATUSES = {
    NotFoundError: HTTPStatus.NOT_FOUND,
    ConflictError: HTTPStatus.CONFLICT,
    AccessError: HTTPStatus.FORBIDDEN,
    InvalidInputError: HTTPStatus.BAD_REQUEST,
}
_FORM_BYTES = 2_000_000
_FORM_FIELDS = 50_000
_PAGES_AT_ONCE = 2


class Console:
    """Answers the console's paths, and leaves every other path to `others`."""

    def __init__(self, settings: SamplerSettings, others: Respond) -> None:
        self._settings = settings
        self._others = others
        self._shop: Shop | None = None
        # Threads of its own, so that a page never takes an answer's place in a queue.
        self._pool = ThreadPool("console", _PAGES_AT_ONCE)

    def open(self, store: Store, sampler: Sampler) -> None:
        admin = Admin(store, sampler)
        self._shop = Shop(store, sampler, admin, Reports(store, sampler, admin), RateRecorder(store))

    def close(self) -> None:
        self._pool.close()
        if self._shop is not None:
            self._shop.recorder.close()

    async def respond(self, request: web.BaseRequest) -> web.Response:
        access, path = self._settings.access, request.path
        if path not in ROUTES and path not in _ASSETS and path != _SIGN_IN:
            return await self._others(request)
        if (refused := refusal(access, request.headers)) is not None:
            return refused
        if path in _ASSETS:
            return reply(HTTPStatus.OK, _asset(path), _ASSETS[path])
        if path == _SIGN_IN:
            # Only a refusal makes a browser ask for another password.
            is_admin = access.grant(offered_token(request.headers)) is Grant.ADMIN
            return _response(Redirect("/")) if is_admin else challenge("the admin token")
        if self._shop is None:
            return reply(HTTPStatus.SERVICE_UNAVAILABLE, "waiting for the database\n")

        on_get, on_post = ROUTES[path]
        if request.method in ("GET", "HEAD"):
            route, body = on_get, b""
        elif request.method != "POST" or on_post is None:
            allowed = {"Allow": "GET, POST" if on_post else "GET"}
            return reply(
                HTTPStatus.METHOD_NOT_ALLOWED, "this page does not take that method\n", headers=allowed
            )
        elif not guard.is_from_console(request):
            return reply(HTTPStatus.FORBIDDEN, "only the console's own pages may send a form here\n")
        else:
            try:
                async with asyncio.timeout(self._settings.timers.keepalive):
                    route, body = on_post, bytes(await read_body(request, _FORM_BYTES))
            except (InvalidInputError, TimeoutError) as error:
                return reply(HTTPStatus.BAD_REQUEST, f"the form could not be read: {error}\n")
        read_only = guard.why_read_only(request, access, self._settings.proxy_networks())
        visit = Visit(self._shop, request.query, MultiDict(), read_only)
        around = {"path": path, "read_only": read_only, "has_admin_token": access.admin_token is not None}
        return await self._pool.run(lambda _: _response(_answer(route, visit, body), **around))


def _answer(route: Route, visit: Visit, body: bytes) -> View | Redirect:
    try:
        return route(visit._replace(form=_form(body)))
    except LensqError as error:
        statuses = (status for kind, status in _STATUSES.items() if isinstance(error, kind))
        status = next(statuses, HTTPStatus.SERVICE_UNAVAILABLE)
        return View("failure.html", {"error": error, "status": status}, status)


def _form(body: bytes) -> MultiDict[str]:
    try:
        pairs = parse_qsl(body.decode(), keep_blank_values=True, max_num_fields=_FORM_FIELDS)
    except ValueError as error:
        raise InvalidInputError(f"the form could not be read: {error}") from None
    # Browsers send every line break as CR LF.
    return MultiDict((name, value.replace("\r\n", "\n")) for name, value in pairs)


def _response(answer: View | Redirect, **around: object) -> web.Response:
    if isinstance(answer, Redirect):
        return reply(HTTPStatus.SEE_OTHER, "", headers={"Location": answer.url})
    page = render(answer.template, {**around, **answer.values})
    return reply(answer.status, page, "text/html; charset=utf-8", _HEADERS)


@cache
def _asset(path: str) -> bytes:
    return (files("lensq_services.console") / "static" / path.removeprefix("/")).read_bytes()
