"""The dashboard: one page that carries its own style and script, and may load nothing else."""

import base64
import hashlib
from http import HTTPStatus
from importlib.resources import files
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element, tostring

from aiohttp import web

from lensq.errors import LensqError
from lensq.store import Store
from lensq_services.monitor import experiments, panels
from lensq_services.monitor.ingest import RateRecorder, read_lag
from lensq_services.monitor.markup import tag
from lensq_services.net.http import reply

if TYPE_CHECKING:
    from lensq.engine import Sampler

_DEAD_LETTERS = 5


class Dashboard:
    def __init__(self, store: Store, sampler: "Sampler") -> None:
        self._store = store
        self._sampler = sampler
        self._recorder = RateRecorder(store)
        self._experiments = experiments.Experiments(store)
        self._style, self._script = (_asset(name) for name in ("dashboard.css", "dashboard.js"))
        policy = (
            f"default-src 'none'; style-src {_hash(self._style)}; script-src {_hash(self._script)}; "
            "connect-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
        )
        self._headers = {"Content-Security-Policy": policy, "Referrer-Policy": "no-referrer"}

    def page(self, user: str | None) -> web.Response:
        try:
            main = self._main(user)
        except LensqError as error:
            return reply(HTTPStatus.SERVICE_UNAVAILABLE, f"{error}\n")
        head = tag(
            "head",
            tag("meta", charset="utf-8"),
            tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
            tag("title", "lensq"),
            tag("link", rel="icon", href="data:,"),
            tag("style", self._style),
        )
        header = tag("header", tag("h1", tag("span", "ℓ²"), "lensq"), tag("p", id="pulse"))
        html = tag("html", head, tag("body", header, main, tag("script", self._script)), lang="en")
        text = "<!doctype html>" + tostring(html, encoding="unicode", method="html")
        return reply(HTTPStatus.OK, text, "text/html; charset=utf-8", self._headers)

    def close(self) -> None:
        self._recorder.close()

    def _main(self, user: str | None) -> Element:
        status, rates = self._store.status(), self._recorder.rates()
        letters = [letter for _, letter in self._store.dead_letters(_DEAD_LETTERS)]
        stored = self._store.descriptions()
        plots = panels.ingest(status, rates), panels.quality(stored), panels.spectrum(self._sampler)
        return tag(
            "main",
            panels.figures(status, rates, read_lag(self._store)),
            tag("div", *plots, id="plots"),
            experiments.panel(self._experiments.reports()),
            panels.user_box(self._sampler, user),
            tag(
                "div",
                panels.descriptions(stored, status),
                panels.dead_letters(letters, status),
                class_="pair",
            ),
        )


def _asset(name: str) -> str:
    return files("lensq_services.monitor").joinpath(name).read_text(encoding="utf-8")


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
