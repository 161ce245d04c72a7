"""What a view is given, and what it gives back."""

import re
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import urlencode

from multidict import MultiMapping

from lensq.admin import Admin
from lensq.engine import Sampler
from lensq.errors import AccessError, InvalidInputError
from lensq.store import Store
from lensq_services.console.reports import Reports
from lensq_services.monitor.ingest import RateRecorder


class Shop(NamedTuple):
    store: Store
    sampler: Sampler
    admin: Admin
    reports: Reports
    recorder: RateRecorder


class Visit(NamedTuple):
    """One request. `form` is empty for a GET. `read_only` says why the visitor may not change things."""

    shop: Shop
    query: MultiMapping[str]
    form: MultiMapping[str]
    read_only: str | None

    def changing(self) -> Admin:
        """The admin object, for a call that changes something. Views make such calls in no other way."""
        if self.read_only is not None:
            raise AccessError(self.read_only)
        return self.shop.admin

    def needed(self, name: str) -> str:
        if name not in self.query:
            raise InvalidInputError(f"this page's address lacks its {name}")
        return self.query[name]

    def whole(self, name: str) -> int:
        if not re.fullmatch("[0-9]{1,9}", self.form.get(name, "")):
            raise InvalidInputError(f"the form lacks its {name}")
        return int(self.form[name])

    @property
    def revision(self) -> int:
        """The revision that the visitor was looking at. A change to any newer one is refused."""
        return self.whole("revision")


class View(NamedTuple):
    template: str
    values: Mapping[str, Any]
    status: HTTPStatus = HTTPStatus.OK


class Redirect(NamedTuple):
    url: str


def url(path: str, **query: object) -> str:
    """Names and ids may hold any character, so they go into the query and never into the path."""
    given = {name: value for name, value in query.items() if value is not None}
    return f"{path}?{urlencode(given)}" if given else path


def question(text: str, consequences: list[str], verb: str, back: str, **hidden: object) -> View:
    """Asks before a step that cannot be taken back. The answer goes to the same address, with `hidden`."""
    values = {"question": text, "consequences": consequences, "verb": verb, "back": back, "hidden": hidden}
    return View("question.html", values)
